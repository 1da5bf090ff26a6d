"""The family of parts as the model sees it: its settings, checks, sites, units and names."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from ...numerics.shapes import SlotMask
from ...tables import checks
from ...tables.columns import Columns
from ...tables.table import Table
from ...tables.units import Units
from ..components import Shared
from ..gaussian.base import SITE_DIMS as GAUSSIAN_DIMS
from ..protocol import Options, Program, Sites
from .categories import Categories
from .counts import Counts
from .options import core_class, parts_of
from .proposals import Proposals

SITE_DIMS = {
    **GAUSSIAN_DIMS,
    "tail_df": [],
    "skews": ["component", "column"],
    "skew_powers": ["column"],
    "rates": ["component", "count_column"],
    "dispersions": ["component", "count_column"],
    "probabilities": ["component", "level"],
}
# Beside other types, the continuous and rounded columns have dimensions of their own.
MEASURED = {"column": "measure", "column_2": "measure_2"}


class _Renaming(NamedTuple):
    program: Program
    family: "Mixed"

    def sample(self, name: str, fn: Distribution, dims: Sequence[str] = ()) -> Any:
        return self.program.sample(name, fn, self.family.site_dims(name, len(dims)))


def _joined(units: list[Units]) -> Units:
    xp: Any = np if all(isinstance(x, np.ndarray) for x in jax.tree.leaves(units)) else jnp
    return Units(*(xp.concatenate(pieces) for pieces in zip(*units, strict=True)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mixed(Proposals):
    @classmethod
    def complete(cls, options: Options) -> Options:
        return core_class(options).complete(options)

    @classmethod
    def build(cls, options: Options, columns: Columns, num_covariates: int) -> Self:
        if num_covariates:
            raise ValueError("The built-in families ignore covariates. Write a sip.Family that uses them.")
        return cls(parts_of(options, columns))

    def check_data(self, y: Table, standardize: bool) -> None:
        checks.check_spread(y, standardize)
        if measures := self.measures:
            checks.check_orientation(y.select(list(measures.columns)), measures.core.correlated)
            if continuous := [
                c for c, step in zip(measures.columns, measures.steps, strict=True) if not step
            ]:
                checks.warn_of_awkward_columns(y.select(continuous), standardize)

    @property
    def rows_to_fit(self) -> int:
        return self.measures.core.rows_to_fit if self.measures else 4

    # Sites

    @property
    def required_sites(self) -> list[str]:
        return [name for part in self.parts for name in part.required_sites]

    @property
    def optional_sites(self) -> set[str]:
        return {*super().optional_sites, "rates"}

    def to_sites(self, params: Float[Array, "K params"], shared: Shared) -> dict[str, Array]:
        pairs = zip(self.parts, self.divide_params(params), strict=True)
        return {name: value for part, own in pairs for name, value in part.to_sites(own, shared).items()}

    def location_sites(self, locations: Float[Array, "K D"]) -> dict[str, Array]:
        pairs = zip(self.parts, self.divide_locations(locations), strict=True)
        return {name: value for part, own in pairs for name, value in part.location_sites(own).items()}

    def params_from_sites(self, sites: Sites) -> Float[Array, "K params"]:
        return jnp.hstack([part.params_from_sites(sites) for part in self.parts])

    def shared_from_sites(self, sites: Sites) -> Shared:
        shapes = [name for name in self.required_sites if SITE_DIMS[name][:1] != ["component"]]
        return {
            **super().shared_from_sites(sites),
            **{name: jnp.asarray(sites[name], float) for name in shapes},
        }

    def site_dims(self, name: str, ndim: int) -> list[str]:
        return [MEASURED.get(dim, dim) if len(self.parts) > 1 else dim for dim in SITE_DIMS[name]]

    def sample_sites(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        sites = [
            part.sample_sites(_Renaming(program, self), live, units.select(part.columns))
            for part in self.parts
        ]
        return {name: value for own in sites for name, value in own.items()}

    # Units

    def choose_units(self, matrix: Float[Any, "rows columns"]) -> Units:
        units = _joined([part.choose_units(matrix[:, np.array(part.columns)]) for part in self.parts])
        return units.select(tuple(np.argsort(np.concatenate([part.columns for part in self.parts]))))

    def in_units(self, units: Units) -> Self:
        return dataclasses.replace(self, parts=tuple(p.in_units(units.select(p.columns)) for p in self.parts))

    def location_units(self, units: Units) -> Units:
        return _joined([part.location_units(units.select(part.columns)) for part in self.parts])

    def _rescaled(self, sites: Sites, units: Units, power: int) -> dict[str, Any]:
        return {
            name: sites[name] * factor
            for part in self.parts
            for name, factor in part.unit_factors(units.select(part.columns).scale ** power).items()
            if name in sites
        }

    def restore_sites(self, sites: Sites, units: Units) -> dict[str, Any]:
        means = self.location_units(units).restore(sites["means"])
        return {**sites, "means": means, **self._rescaled(sites, units, 1)}

    def standardize_sites(self, sites: Sites, units: Units) -> dict[str, Any]:
        means = self.location_units(units).standardize(sites["means"])
        return {**sites, "means": means, **self._rescaled(sites, units, -1)}

    def log_unit_jacobian(self, units: Units, size: Any) -> Any:
        return sum(part.log_unit_jacobian(units.select(part.columns), size) for part in self.parts)

    # Summaries and plots

    def axis_names(self, y: Table) -> dict[str, tuple[str, ...]]:
        names: dict[str, tuple[str, ...]] = {"location": ()}
        for part in self.parts:
            own = tuple(y.columns[column] for column in part.columns)
            if isinstance(part, Categories):
                names["level"] = tuple(
                    f"{y.columns[c]}={level}" for c in part.columns for level in y.levels[c]
                )
            elif isinstance(part, Counts):
                names |= {"count_column": own, "location": (*names["location"], *(f"log({n})" for n in own))}
            else:
                names |= dict.fromkeys([*MEASURED.values(), "location"], own)
        return names

    def outline(self, estimates: Sites, pair: list[int], prob: float) -> Float[np.ndarray, "points 2"] | None:
        measures = self.measures
        if measures is None or not set(pair) <= set(measures.columns):
            return None
        return measures.outline(estimates, [measures.columns.index(column) for column in pair], prob)

    def quantiles(self, sites: Sites, place: int, scores: np.ndarray) -> Float[np.ndarray, "draws scores"]:
        assert self.measures is not None
        spread = np.asarray(sites[self.measures.core.site], float)
        scales = np.sqrt(spread[:, place, place] if self.measures.core.correlated else spread[:, place])
        standard = self.measures.standard_quantiles(sites, place, scores)
        return sites["means"][:, place, None] + scales[:, None] * standard
