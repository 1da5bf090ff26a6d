"""The factors of a product, and its densities."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...numerics.random_numbers import RandomNumbers
from ...numerics.rows import STATIC, Rows
from ...numerics.shapes import Block, InBlock, Matrix, RandomKey, Scalar
from ...tables.units import Units
from ..components import Atom, Params, Row, Shared, part
from ..protocol import ComponentFamily
from ..shared_prior import Independent, SharedPrior
from ..updates import Allocated

Group = tuple[int, ...]


def select(x: Array, columns: Group, axis: int) -> Array:
    """Some columns, as joined slices, which unlike a gather fuse into the loops over rows."""
    runs = (
        [column for _, column in run]
        for _, run in itertools.groupby(enumerate(columns), lambda c: c[1] - c[0])
    )
    return jnp.concatenate([jax.lax.slice_in_dim(x, run[0], run[-1] + 1, axis=axis) for run in runs], axis)


def own_rows(rows: Rows, group: Group) -> Rows:
    return rows.with_blocks(select(rows.blocks, group, -2))


def total(terms: Iterator[Any]) -> Any:
    return sum(terms, next(terms))


def _flat(params: Array, factor: ComponentFamily) -> Float[Array, "... params"]:
    blank = factor.blank_params
    return params.reshape(*params.shape[: params.ndim - blank.ndim], blank.size)


@dataclasses.dataclass(frozen=True)
class Factors(ComponentFamily):
    """The first factor is that of the continuous and rounded columns, if there are any."""

    factors: tuple[ComponentFamily, ...]
    groups: tuple[Group, ...] = dataclasses.field(metadata=STATIC)  # the columns of each factor

    def each(self, *sequences: Any) -> Iterator[Any]:
        return zip(self.factors, self.groups, *sequences, strict=True)

    def divide_locations(self, location: Float[Array, "... D"]) -> list[Array]:
        return jnp.split(location, np.cumsum([factor.location_size for factor in self.factors])[:-1], -1)

    def divide_params(self, params: Float[Array, "... params"]) -> list[Array]:
        shapes = [factor.blank_params.shape for factor in self.factors]
        pieces = jnp.split(params, np.cumsum([math.prod(shape) for shape in shapes])[:-1], -1)
        return [x.reshape(*x.shape[:-1], *shape) for x, shape in zip(pieces, shapes, strict=True)]

    def divide(self, atom: Atom) -> list[Atom]:
        return list(map(Atom, self.divide_locations(atom.location), self.divide_params(atom.params)))

    def join_params(self, params: Iterable[Array]) -> Float[Array, "... params"]:
        return jnp.concatenate(list(map(_flat, params, self.factors)), -1)

    def join(self, atoms: list[Atom]) -> Atom:
        locations, params = zip(*atoms, strict=True)
        return Atom(jnp.concatenate(locations, -1), self.join_params(params))

    @property
    def order(self) -> Group:
        """What takes the factors' columns, one after another, to the order of the table."""
        return tuple(np.argsort(np.concatenate(self.groups)).tolist())

    def join_cells(self, cells: list[Array], axis: int) -> Array:
        return select(jnp.concatenate(cells, axis), self.order, axis)

    @property
    def location_size(self) -> int:
        return sum(factor.location_size for factor in self.factors)

    @property
    def num_columns(self) -> int:
        return len(self.order)

    @property
    def blank_params(self) -> Params:
        return self.join_params(factor.blank_params for factor in self.factors)

    @part
    def shared_prior(self) -> SharedPrior:
        return Independent(*(factor.shared_prior for factor in self.factors))

    def given(self, shared: Shared) -> Self:
        return dataclasses.replace(self, factors=tuple(factor.given(shared) for factor in self.factors))

    def in_units(self, units: Units) -> Self:
        factors = tuple(factor.in_units(units.select(group)) for factor, group in self.each())
        return dataclasses.replace(self, factors=factors)

    def draw_params(self, rng: RandomNumbers, count: int) -> Float[Array, "count params"]:
        return self.join_params(factor.draw_params(rng, count) for factor in self.factors)

    def log_prior(self, params: Params) -> Scalar:
        return total(factor.log_prior(own) for factor, _, own in self.each(self.divide_params(params)))

    def log_product(
        self, density_of: Callable[[ComponentFamily], Callable], atom: Atom, cells: Array
    ) -> Array:
        """A density of cells whose first axis is that of the columns."""
        each = self.each(self.divide(atom))
        return total(density_of(factor)(own, select(cells, group, 0)) for factor, group, own in each)

    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        return self.log_product(lambda factor: factor.log_likelihood, atom, block)

    def log_density_with_missing(self, atom: Atom, row: Row) -> Scalar:
        return self.log_product(lambda factor: factor.log_density_with_missing, atom, row)

    def draw_row(self, key: RandomKey, atom: Atom, covariates: Array) -> Row:
        each = self.each(self.divide(atom), jax.random.split(key, len(self.factors)))
        return self.join_cells([factor.draw_row(key, own, covariates) for factor, _, own, key in each], 0)

    def impute(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix:
        each = self.each(self.divide(own), jax.random.split(key, len(self.factors)))
        cells = [factor.impute(key, atoms, select(matrix, group, 1)) for factor, group, atoms, key in each]
        return self.join_cells(cells, 1)

    def on_factor(self, index: int, step: Any, rng: RandomNumbers, state: Allocated) -> tuple[Allocated, Any]:
        """One factor's step, on its own columns. Statistics pass on to the next step of the same factor."""
        atoms, group = self.divide(state.atoms), self.groups[index]
        own = state._replace(
            atoms=atoms[index],
            rows=own_rows(state.rows, group),
            observed=state.observed and own_rows(state.observed, group),
        )
        moved, value = step(rng, own, self.factors[index])
        atoms[index], rows = moved.atoms, state.rows
        if moved.rows is not own.rows:
            cells = [moved.rows.blocks if g == group else select(rows.blocks, g, -2) for g in self.groups]
            rows = rows.with_blocks(self.join_cells(cells, -2))
        return moved._replace(atoms=self.join(atoms), rows=rows, observed=state.observed), value
