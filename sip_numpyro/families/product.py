"""A product of families over groups of columns, which are independent within a cluster.

The location joins the factors' locations, and the parameters join theirs as one flat vector. Each coordinate
of the locations repels alone, so given the allocations each factor is a mixture in its own right.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from ..distributions.hyperprior import Hyperprior
from ..numerics.random_numbers import RandomNumbers
from ..numerics.rows import Rows
from ..numerics.shapes import Block, InBlock, Matrix, PerRow, PerSlot, RandomKey, Scalar, SlotMask
from ..system.arguments import namespace_of
from ..tables.columns import Columns
from ..tables.table import Table
from ..tables.units import Units
from .components import Atom, Params, Shared
from .options import Options
from .protocol import ComponentFamily, Program, Row, SiteInfo, Sites
from .updates import Allocated, Update

STATIC = {"static": True}
Group = tuple[int, ...]
# Beside other types, the continuous and rounded columns have dimensions of their own.
MEASURED = {"column": "measure", "column_2": "measure_2"}
# A kernel must name its fields before it knows the types of the columns, so these are always there.
USUAL_FIELDS = ("accept_means", "failed_covariances", "accept_cov_scale")


def select(x: Array, columns: Group, axis: int) -> Array:
    """Some columns, as joined slices, which unlike a gather fuse into the loops over rows."""
    runs = (
        [column for _, column in run]
        for _, run in itertools.groupby(enumerate(columns), lambda c: c[1] - c[0])
    )
    return jnp.concatenate([jax.lax.slice_in_dim(x, run[0], run[-1] + 1, axis=axis) for run in runs], axis)


def _own_rows(rows: Rows, group: Group) -> Rows:
    return rows.with_blocks(select(rows.blocks, group, -2))


def _total(terms: Iterator[Any]) -> Any:
    return sum(terms, next(terms))


def _union(mappings: Iterable[dict]) -> dict:
    return {name: value for mapping in mappings for name, value in mapping.items()}


def _flat(params: Array, factor: ComponentFamily) -> Float[Array, "... params"]:
    blank = factor.blank_params
    return params.reshape(*params.shape[: params.ndim - blank.ndim], blank.size)


def _joined_units(units: list[Units]) -> Units:
    xp = namespace_of(*jax.tree.leaves(units))
    return Units(xp.concatenate([own.center for own in units]), xp.concatenate([own.scale for own in units]))


class _Renaming(NamedTuple):
    program: Program
    family: ComponentFamily

    def sample(self, name: str, fn: Distribution, dims: Sequence[str] = ()) -> Any:
        return self.program.sample(name, fn, self.family.site_dims(name, len(dims)))

    def derive(self, name: str, value: Any, dims: Sequence[str] = ()) -> None:
        self.program.derive(name, value, self.family.site_dims(name, len(dims)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Predictives:
    """The product of the factors' sequential predictives."""

    factors: tuple[Any, ...]
    groups: tuple[Group, ...] = dataclasses.field(metadata=STATIC)

    def _own(self, cells: Array) -> list[Array]:
        return [select(cells, group, 0) for group in self.groups]

    def statistics(self, block: Block, weights: InBlock, near: Row) -> tuple:
        each = zip(self.factors, self._own(block), self._own(near), strict=True)
        return tuple(factor.statistics(block, weights, near) for factor, block, near in each)

    def log_density(self, sums: tuple, near: Row, block: Block) -> InBlock:
        each = zip(self.factors, sums, self._own(near), self._own(block), strict=True)
        return _total(factor.log_density(sums, near, block) for factor, sums, near, block in each)

    def log_evidence(self, sums: tuple) -> Scalar:
        return _total(factor.log_evidence(own) for factor, own in zip(self.factors, sums, strict=True))

    def location(self, sums: tuple, near: Row) -> Float[Array, " D"]:
        each = zip(self.factors, sums, self._own(near), strict=True)
        return jnp.concatenate([factor.location(sums, near) for factor, sums, near in each])


class Flows(NamedTuple):
    """The factors' flows, with their coordinates in one flat vector."""

    family: "Product"
    factors: list[Any]

    @property
    def scales(self) -> Float[Array, " coordinates"]:
        return jnp.concatenate([flow.scales.ravel() for flow in self.factors])

    def _each(self, atoms: Atom, others: Iterable[Any]) -> Iterator[Any]:
        return zip(self.factors, self.family.divide(atoms), others, strict=True)

    def statistics(self, atom: Atom, weights: InBlock, block: Block) -> list[Any]:
        each = self._each(atom, self.family.groups)
        return [flow.statistics(own, weights, select(block, group, 0)) for flow, own, group in each]

    def gradient(self, atoms: Atom, sizes: PerSlot, statistics: list[Any]) -> Float[Array, "K coordinates"]:
        gradients = [flow.gradient(own, sizes, sums) for flow, own, sums in self._each(atoms, statistics)]
        return jnp.concatenate([gradient.reshape(len(sizes), -1) for gradient in gradients], 1)

    def moved(self, atoms: Atom, velocity: Float[Array, "K coordinates"]) -> Atom:
        pieces = jnp.split(velocity, np.cumsum([flow.scales.size for flow in self.factors])[:-1], 1)
        each = self._each(atoms, pieces)
        return self.family.join([flow.moved(own, x.reshape(-1, *flow.scales.shape)) for flow, own, x in each])

    def log_volume(self, atoms: Atom) -> PerSlot:
        return _total(flow.log_volume(own) for flow, own, _ in self._each(atoms, self.factors))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Product(ComponentFamily):
    """The first factor is that of the continuous and rounded columns, if there are any."""

    factors: tuple[ComponentFamily, ...]
    groups: tuple[Group, ...] = dataclasses.field(metadata=STATIC)  # the columns of each factor

    @classmethod
    def build(cls, options: Options, columns: Columns) -> Self:
        raise TypeError("A product is made from its factors.")

    def _each(self, *sequences: Any) -> Iterator[Any]:
        return zip(self.factors, self.groups, *sequences, strict=True)

    def _divide_locations(self, location: Float[Array, "... D"]) -> list[Array]:
        return jnp.split(location, np.cumsum([factor.location_size for factor in self.factors])[:-1], -1)

    def _divide_params(self, params: Float[Array, "... params"]) -> list[Array]:
        shapes = [factor.blank_params.shape for factor in self.factors]
        pieces = jnp.split(params, np.cumsum([math.prod(shape) for shape in shapes])[:-1], -1)
        return [x.reshape(*x.shape[:-1], *shape) for x, shape in zip(pieces, shapes, strict=True)]

    def divide(self, atom: Atom) -> list[Atom]:
        return list(map(Atom, self._divide_locations(atom.location), self._divide_params(atom.params)))

    def _join_params(self, params: Iterable[Array]) -> Float[Array, "... params"]:
        return jnp.concatenate(list(map(_flat, params, self.factors)), -1)

    def join(self, atoms: list[Atom]) -> Atom:
        locations, params = zip(*atoms, strict=True)
        return Atom(jnp.concatenate(locations, -1), self._join_params(params))

    @property
    def _order(self) -> Group:
        """What takes the factors' columns, one after another, to the order of the table."""
        return tuple(np.argsort(np.concatenate(self.groups)).tolist())

    def _join_cells(self, cells: list[Array], axis: int) -> Array:
        return select(jnp.concatenate(cells, axis), self._order, axis)

    @property
    def form(self) -> str:
        return " ".join(f"{factor.form}{group}" for factor, group in self._each())

    @property
    def location_size(self) -> int:
        return sum(factor.location_size for factor in self.factors)

    @property
    def num_columns(self) -> int:
        return len(self._order)

    @property
    def blank_params(self) -> Params:
        return self._join_params(factor.blank_params for factor in self.factors)

    # What the components share

    @property
    def hyperpriors(self) -> dict[str, Hyperprior]:
        return _union(factor.hyperpriors for factor in self.factors)

    @property
    def hyperparameter_sites(self) -> list[str]:
        return [name for factor in self.factors for name in factor.hyperparameter_sites]

    def start_shared(self, hyperparameters: Shared) -> Shared:
        return _union(factor.start_shared(hyperparameters) for factor in self.factors)

    def given(self, shared: Shared) -> Self:
        return dataclasses.replace(self, factors=tuple(factor.given(shared) for factor in self.factors))

    def log_shared_prior(self, shared: Shared) -> Scalar:
        return _total(factor.log_shared_prior(shared) for factor in self.factors)

    # Densities and draws

    def draw_params(self, rng: RandomNumbers, count: int) -> Float[Array, "count params"]:
        return self._join_params(factor.draw_params(rng, count) for factor in self.factors)

    def log_prior(self, params: Params) -> Scalar:
        return _total(factor.log_prior(own) for factor, _, own in self._each(self._divide_params(params)))

    def _sum(self, method: str, atom: Atom, cells: Array) -> Array:
        """A density of cells whose first axis is that of the columns."""
        each = self._each(self.divide(atom))
        return _total(getattr(factor, method)(own, select(cells, group, 0)) for factor, group, own in each)

    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        return self._sum("log_likelihood", atom, block)

    def log_density_with_missing(self, atom: Atom, row: Row) -> Scalar:
        return self._sum("log_density_with_missing", atom, row)

    def log_observed_density(self, atom: Atom, row: Row) -> Scalar:
        return self._sum("log_observed_density", atom, row)

    def draw_row(self, key: RandomKey, atom: Atom, covariates: Array) -> Row:
        each = self._each(self.divide(atom), jax.random.split(key, len(self.factors)))
        return self._join_cells([factor.draw_row(key, own, covariates) for factor, _, own, key in each], 0)

    def impute(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix:
        each = self._each(self.divide(own), jax.random.split(key, len(self.factors)))
        cells = [factor.impute(key, atoms, select(matrix, group, 1)) for factor, group, atoms, key in each]
        return self._join_cells(cells, 1)

    @property
    def is_censored(self) -> bool:
        return any(factor.is_censored for factor in self.factors)

    def within_bounds(self, exact: Rows, observed: Rows) -> Rows:
        each = (
            f.within_bounds(_own_rows(exact, group), _own_rows(observed, group)) for f, group in self._each()
        )
        return observed.with_blocks(self._join_cells([rows.blocks for rows in each], -2))

    # Sampling

    def _on_factor(
        self, index: int, step: Any, rng: RandomNumbers, state: Allocated
    ) -> tuple[Allocated, Any]:
        """One factor's step, on its own columns. Statistics pass on to the next step of the same factor."""
        atoms, group = self.divide(state.atoms), self.groups[index]
        own = state._replace(
            atoms=atoms[index],
            rows=_own_rows(state.rows, group),
            observed=state.observed and _own_rows(state.observed, group),
        )
        moved, value = step(rng, own, self.factors[index])
        atoms[index], rows = moved.atoms, state.rows
        if moved.rows is not own.rows:
            cells = [moved.rows.blocks if g == group else select(rows.blocks, g, -2) for g in self.groups]
            rows = rows.with_blocks(self._join_cells(cells, -2))
        return moved._replace(atoms=self.join(atoms), rows=rows, observed=state.observed), value

    @property
    def updates(self) -> list[Update]:
        def lifted(index: int, step: Any, rng: RandomNumbers, state: Allocated, family: Product) -> Any:
            return family._on_factor(index, step, rng, state)

        return [
            Update(partial(lifted, index, step), field)
            for index, factor in enumerate(self.factors)
            for step, field in factor.updates
        ]

    @property
    def fields(self) -> list[str]:
        return [*USUAL_FIELDS, *super().fields]

    def estimate(self, rng: RandomNumbers, state: Allocated) -> Allocated:
        for index in range(len(self.factors)):
            state, _ = self._on_factor(index, lambda n, own, f: (f.estimate(n, own), None), rng, state)
        return state

    @property
    def rows_to_fit(self) -> int:
        return max(factor.rows_to_fit for factor in self.factors)

    @property
    def may_share_spread(self) -> bool:
        return any(factor.may_share_spread for factor in self.factors)

    # Fitted proposals: a fit is a tuple of the factors' fits

    @property
    def has_statistics(self) -> bool:
        return all(factor.has_statistics for factor in self.factors)

    def features(self, blocks: Float[Array, "... columns length"]) -> Float[Array, "... features length"]:
        return jnp.concatenate([f.features(select(blocks, group, -2)) for f, group in self._each()], -2)

    def statistics(self, block: Block, weights: InBlock, near: Row) -> tuple:
        return tuple(
            factor.statistics(select(block, group, 0), weights, select(near, group, 0))
            for factor, group in self._each()
        )

    def fit(self, statistics: tuple, near: Row) -> tuple:
        return tuple(factor.fit(own, select(near, group, 0)) for factor, group, own in self._each(statistics))

    def refine(self, fit: tuple, rows: Rows, weights: PerRow) -> tuple:
        return tuple(f.refine(own, _own_rows(rows, group), weights) for f, group, own in self._each(fit))

    def fit_rows(self, rows: Rows, weights: PerRow) -> tuple:
        if self.has_statistics:  # then the factors share their passes over the rows
            return super().fit_rows(rows, weights)
        return tuple(factor.fit_rows(_own_rows(rows, group), weights) for factor, group in self._each())

    def scores(self, fit: tuple, block: Block) -> Float[Array, "D length"]:
        return jnp.concatenate([f.scores(own, select(block, group, 0)) for f, group, own in self._each(fit)])

    def typical(self, fit: tuple) -> Atom:
        return self.join([factor.typical(own) for factor, _, own in self._each(fit)])

    def propose(self, rng: RandomNumbers, fits: tuple) -> Atom:
        return self.join([factor.propose(rng, own) for factor, _, own in self._each(fits)])

    def log_proposal(self, atom: Atom, fit: tuple) -> Scalar:
        each = self._each(self.divide(atom), fit)
        return _total(factor.log_proposal(own, own_fit) for factor, _, own, own_fit in each)

    def sequential_predictive(self) -> Predictives:
        return Predictives(tuple(factor.sequential_predictive() for factor in self.factors), self.groups)

    @property
    def has_close_predictive(self) -> bool:
        return self.has_statistics and all(factor.has_close_predictive for factor in self.factors)

    def flow(self) -> Flows | None:
        flows = [factor.flow() for factor in self.factors]
        return None if any(flow is None for flow in flows) else Flows(self, flows)

    # Sites

    @property
    def sites(self) -> dict[str, SiteInfo]:
        renamed = MEASURED if len(self.factors) > 1 else {}
        return {
            name: site._replace(dims=tuple(renamed.get(dim, dim) for dim in site.dims))
            for name, site in _union(factor.sites for factor in self.factors).items()
        }

    def sample_sites(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        program = _Renaming(program, self)
        return _union(
            factor.sample_sites(program, live, units.select(group)) for factor, group in self._each()
        )

    def to_sites(self, params: Float[Array, "K params"], shared: Shared) -> dict[str, Array]:
        return _union(f.to_sites(own, shared) for f, _, own in self._each(self._divide_params(params)))

    def params_from_sites(self, sites: Sites) -> Float[Array, "K params"]:
        return self._join_params(factor.params_from_sites(sites) for factor in self.factors)

    def location_sites(self, locations: Float[Array, "K D"]) -> dict[str, Array]:
        return _union(f.location_sites(own) for f, _, own in self._each(self._divide_locations(locations)))

    def shared_from_sites(self, sites: Sites) -> Shared:
        return _union(factor.shared_from_sites(sites) for factor in self.factors)

    # Units

    def choose_units(self, matrix: Float[Any, "rows columns"]) -> Units:
        each = [factor.choose_units(matrix[:, np.array(group)]) for factor, group in self._each()]
        return _joined_units(each).select(self._order)

    def in_units(self, units: Units) -> Self:
        factors = tuple(factor.in_units(units.select(group)) for factor, group in self._each())
        return dataclasses.replace(self, factors=factors)

    def location_units(self, units: Units) -> Units:
        return _joined_units([factor.location_units(units.select(group)) for factor, group in self._each()])

    def unit_factors(self, units: Units) -> dict[str, Any]:
        return _union(factor.unit_factors(units.select(group)) for factor, group in self._each())

    def log_unit_jacobian(self, units: Units, size: Any) -> Any:
        return sum(factor.log_unit_jacobian(units.select(group), size) for factor, group in self._each())

    # Summaries and plots

    @property
    def is_normal(self) -> bool:
        return self.factors[0].is_normal

    def axis_names(self, y: Table) -> dict[str, tuple[str, ...]]:
        each = []
        for factor, group in self._each():
            own = y.select(list(group))
            each.append(
                factor.axis_names(own) or dict.fromkeys([*MEASURED.values(), "location"], own.columns)
            )
        return {**_union(each), "location": tuple(name for names in each for name in names["location"])}

    def outline(self, estimates: Sites, pair: list[int], prob: float) -> Float[np.ndarray, "points 2"] | None:
        measured = self.groups[0]
        if not set(pair) <= set(measured):
            return None
        return self.factors[0].outline(estimates, [measured.index(column) for column in pair], prob)

    def quantiles(self, sites: Sites, place: int, scores: np.ndarray) -> Float[np.ndarray, "draws scores"]:
        return self.factors[0].quantiles(sites, place, scores)
