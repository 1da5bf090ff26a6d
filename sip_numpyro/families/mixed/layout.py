"""Where each part's cells, coordinates and parameters lie, and the densities that are sums over the parts."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...distributions.hyperprior import Hyperprior
from ...numerics.noise import Noise
from ...numerics.rows import Rows
from ...numerics.shapes import Block, InBlock, Matrix, RandomKey, Scalar
from ...numerics.trees import take
from ..abilities import FillsGaps
from ..components import Atom, Children, Params, Shared
from ..parts import HasParts, Part
from .measures import Measures


def select(x: Array, columns: tuple[int, ...], axis: int) -> Array:
    """Joined slices, which unlike a gather fuse into the loops over rows."""
    runs = (
        [column for _, column in run]
        for _, run in itertools.groupby(enumerate(columns), lambda c: c[1] - c[0])
    )
    return jnp.concatenate([jax.lax.slice_in_dim(x, run[0], run[-1] + 1, axis=axis) for run in runs], axis)


@dataclasses.dataclass(frozen=True)
class Layout(HasParts, FillsGaps):
    parts: tuple[Part, ...]

    @property
    def form(self) -> str:
        return " ".join(part.form for part in self.parts)

    @property
    def measures(self) -> Measures | None:
        return next((part for part in self.parts if isinstance(part, Measures)), None)

    @property
    def num_columns(self) -> int:
        return sum(len(part.columns) for part in self.parts)

    @property
    def location_size(self) -> int:
        return sum(part.location_size for part in self.parts)

    @property
    def blank_params(self) -> Params:
        return jnp.concatenate([part.blank_params for part in self.parts])

    def divide_locations(self, location: Float[Array, "... D"]) -> list[Array]:
        return jnp.split(location, np.cumsum([part.location_size for part in self.parts])[:-1], -1)

    def divide_params(self, params: Float[Array, "... params"]) -> list[Array]:
        return jnp.split(params, np.cumsum([part.blank_params.size for part in self.parts])[:-1], -1)

    def divide(self, atom: Atom) -> list[Atom]:
        return list(map(Atom, self.divide_locations(atom.location), self.divide_params(atom.params)))

    def join(self, atoms: list[Atom]) -> Atom:
        return jax.tree.map(lambda *pieces: jnp.concatenate(pieces, -1), *atoms)

    def each(self, atom: Atom) -> Iterator[tuple[Part, Atom]]:
        return zip(self.parts, self.divide(atom), strict=True)

    def cells_of(self, part: Part, block: Float[Array, "... columns length"]) -> Array:
        return select(block, part.columns, -2)

    def in_order(self, cells: list[Array], axis: int) -> Array:
        """The parts' cells as the table has them."""
        order = np.argsort(np.concatenate([part.columns for part in self.parts]))
        return select(jnp.concatenate(cells, axis), tuple(order.tolist()), axis)

    def with_cells(self, part: Part, block: Float[Array, "... columns length"], cells: Array) -> Array:
        return self.in_order(
            [cells if p.columns == part.columns else self.cells_of(p, block) for p in self.parts], -2
        )

    # What the components share

    @property
    def hyperpriors(self) -> dict[str, Hyperprior]:
        return {name: prior for part in self.parts for name, prior in part.hyperpriors.items()}

    @property
    def hyperparameter_sites(self) -> list[str]:
        return [name for part in self.parts for name in part.hyperparameter_sites]

    def start_shared(self, hyperparameters: Shared) -> Shared:
        return {name: x for part in self.parts for name, x in part.start_shared(hyperparameters).items()}

    def given(self, shared: Shared) -> Self:
        return dataclasses.replace(self, parts=tuple(part.given(shared) for part in self.parts))

    def log_shared_prior(self, shared: Shared) -> Scalar:
        return total(part.log_shared_prior(shared) for part in self.parts)

    # Densities and draws

    def draw_params(self, noise: Noise, count: int) -> Float[Array, "count params"]:
        return jnp.hstack([part.draw_params(noise, count) for part in self.parts])

    def log_prior(self, params: Params) -> Scalar:
        return total(
            part.log_prior(own) for part, own in zip(self.parts, self.divide_params(params), strict=True)
        )

    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        return total(part.log_likelihood(own, self.cells_of(part, block)) for part, own in self.each(atom))

    def log_density_with_gaps(self, atom: Atom, row: Float[Array, " columns"]) -> Scalar:
        return total(
            part.log_density_with_gaps(own, select(row, part.columns, 0)) for part, own in self.each(atom)
        )

    def log_observed_density(self, atom: Atom, row: Float[Array, " columns"]) -> Scalar:
        return total(
            part.log_observed_density(own, select(row, part.columns, 0)) for part, own in self.each(atom)
        )

    def fill_gaps(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix:
        cells = [
            part.fill_gaps(jax.random.fold_in(key, index), atoms, select(matrix, part.columns, 1))
            for index, (part, atoms) in enumerate(self.each(own))
        ]
        return self.in_order(cells, 1)

    def draw_row(self, key: RandomKey, atom: Atom, covariates: Array) -> Float[Array, " columns"]:
        unseen = jnp.full((1, self.num_columns), jnp.nan, float)
        return take(self.fill_gaps(key, jax.tree.map(lambda x: x[None], atom), unseen), 0)

    # Rounding and limits

    @property
    def is_coarse(self) -> bool:
        return bool(self.measures and self.measures.coarse)

    def within_bounds(self, exact: Rows, seen: Rows) -> Rows:
        assert self.measures is not None
        observed = self.cells_of(self.measures, seen.blocks)
        values = jnp.clip(self.cells_of(self.measures, exact.blocks), *self.measures.bounds(observed))
        values = jnp.where(jnp.isnan(observed), observed, values)
        return seen.with_blocks(self.with_cells(self.measures, seen.blocks, values))

    # Blind splits, part by part

    def _divided(self, children: Children) -> list[Children]:
        pairs = zip(self.divide(children.first), self.divide(children.second), strict=True)
        return [children._replace(first=first, second=second) for first, second in pairs]

    def draw_splits(self, noise: Noise, shares: Float[Array, "count 2"]) -> list[Any]:
        return [part.draw_splits(noise, shares) for part in self.parts]

    def split(self, parent: Atom, first_share: Scalar, second_share: Scalar, drawn: list[Any]) -> Children:
        born = [
            part.split(own, first_share, second_share, variables)
            for (part, own), variables in zip(self.each(parent), drawn, strict=True)
        ]
        first, second = self.join([pair.first for pair in born]), self.join([pair.second for pair in born])
        return Children(first, second, first_share, second_share)

    def merge(self, children: Children) -> Atom:
        return self.join(
            [part.merge(own) for part, own in zip(self.parts, self._divided(children), strict=True)]
        )

    def log_split_density(self, parent: Atom, children: Children) -> Scalar:
        return total(
            part.log_split_density(own, pair)
            for (part, own), pair in zip(self.each(parent), self._divided(children), strict=True)
        )


def total(terms: Iterator[Array]) -> Array:
    return sum(terms, next(terms))
