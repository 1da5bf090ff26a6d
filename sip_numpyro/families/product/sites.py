"""A product's sites, which are those of all its factors."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from ...numerics.shapes import SlotMask
from ...system.arguments import namespace_of
from ...tables.table import Table
from ...tables.units import Units
from ..components import Shared, Values, union
from ..sites import Program, SiteInfo, Sites
from .factors import Factors

# Beside other types, the continuous and rounded columns have dimensions of their own.
MEASURED = {"column": "measure", "column_2": "measure_2"}


def _joined_units(units: list[Units]) -> Units:
    xp = namespace_of(*jax.tree.leaves(units))
    return Units(xp.concatenate([own.center for own in units]), xp.concatenate([own.scale for own in units]))


class _Renaming(NamedTuple):
    program: Program
    sites: Sites

    def sample(self, name: str, fn: Distribution, dims: Sequence[str] = ()) -> Any:
        return self.program.sample(name, fn, self.sites.dims(name, len(dims)))

    def derive(self, name: str, value: Any, dims: Sequence[str] = ()) -> None:
        self.program.derive(name, value, self.sites.dims(name, len(dims)))


class ProductSites(Sites):
    family: Factors

    def _each(self, *sequences: Any) -> Iterator[Any]:
        """Each factor's sites, with its columns."""
        return ((factor.sites, *rest) for factor, *rest in self.family.each(*sequences))

    @property
    def declared(self) -> dict[str, SiteInfo]:
        renamed = MEASURED if len(self.family.factors) > 1 else {}
        return {
            name: site._replace(dims=tuple(renamed.get(dim, dim) for dim in site.dims))
            for name, site in union(factor.declared for factor, _ in self._each()).items()
        }

    def sample(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        program = _Renaming(program, self)
        return union(factor.sample(program, live, units.select(group)) for factor, group in self._each())

    def from_params(self, params: Float[Array, "K params"], shared: Shared) -> dict[str, Array]:
        return union(
            f.from_params(own, shared) for f, _, own in self._each(self.family.divide_params(params))
        )

    def to_params(self, values: Values) -> Float[Array, "K params"]:
        return self.family.join_params(factor.to_params(values) for factor, _ in self._each())

    def from_locations(self, locations: Float[Array, "K D"]) -> dict[str, Array]:
        return union(
            f.from_locations(own) for f, _, own in self._each(self.family.divide_locations(locations))
        )

    def to_shared(self, values: Values) -> Shared:
        return union(factor.to_shared(values) for factor, _ in self._each())

    def axis_names(self, y: Table) -> dict[str, tuple[str, ...]]:
        each = []
        for factor, group in self._each():
            own = y.select(list(group))
            each.append(
                factor.axis_names(own) or dict.fromkeys([*MEASURED.values(), "location"], own.columns)
            )
        return {**union(each), "location": tuple(name for names in each for name in names["location"])}

    def choose_units(self, matrix: Float[Any, "rows columns"]) -> Units:
        each = [factor.choose_units(matrix[:, np.array(group)]) for factor, group in self._each()]
        return _joined_units(each).select(self.family.order)

    def location_units(self, units: Units) -> Units:
        return _joined_units([factor.location_units(units.select(group)) for factor, group in self._each()])

    def unit_factors(self, units: Units) -> dict[str, Any]:
        return union(factor.unit_factors(units.select(group)) for factor, group in self._each())

    def log_jacobian(self, units: Units, size: Any) -> Any:
        return sum(factor.log_jacobian(units.select(group), size) for factor, group in self._each())
