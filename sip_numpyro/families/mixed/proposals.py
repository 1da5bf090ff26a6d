"""Proposals that are fitted to a set of rows, part by part."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...numerics.noise import Noise
from ...numerics.rows import Rows
from ...numerics.shapes import Block, InBlock, Index, PerRow, RowMask, Scalar
from ...numerics.trees import stack, take, where
from ..abilities import Forecast, KnownSides, PairFit, Refits
from ..components import Atom, Components
from ..gaussian.launch import anchors
from ..parts import STATIC
from .layout import Layout, select, total

KMEANS_SCANS = 2
EM_SCANS = 4


class Fit(NamedTuple):
    size: Float[Array, "*count"]
    parts: tuple[Any, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Seedling:
    size: Float[Array, "*count"]
    parts: tuple[Any, ...]
    columns: tuple[tuple[int, ...], ...] = dataclasses.field(metadata=STATIC)

    def _each(self, row: Float[Array, " columns"]) -> list[tuple[Any, Array]]:
        return [(part, select(row, own, 0)) for part, own in zip(self.parts, self.columns, strict=True)]

    def at(self, row: Float[Array, " columns"]) -> "Seedling":
        return dataclasses.replace(self, parts=tuple(part.at(cells) for part, cells in self._each(row)))

    def log_constants(self, sizes: Float[Array, " rows"]) -> Float[Array, " rows"]:
        return total(part.log_constants(sizes) for part in self.parts)

    def forecast(self, row: Float[Array, " columns"]) -> Forecast:
        forecasts = [part.forecast(cells) for part, cells in self._each(row)]

        def absorb(chosen: Float[Array, "*count"]) -> Seedling:
            return Seedling(self.size + chosen, tuple(own.absorb(chosen) for own in forecasts), self.columns)

        return Forecast(total(own.log_density for own in forecasts), absorb)


class Proposals(Layout, Refits):
    def features(self, rows: Rows) -> Rows:
        def of_block(block: Block) -> Block:
            return jnp.vstack([part.features(self.cells_of(part, block)) for part in self.parts])

        return rows.with_blocks(rows.map(of_block))

    def seedling(self) -> Seedling:
        return Seedling(
            jnp.ones(()), tuple(part.seedling() for part in self.parts), tuple(p.columns for p in self.parts)
        )

    def fit(self, rows: Rows, weights: PerRow, rough: bool = False) -> Fit:
        own_rows = (rows.with_blocks(self.cells_of(part, rows.blocks)) for part in self.parts)
        fits = tuple(part.fit(own, weights, rough) for part, own in zip(self.parts, own_rows, strict=True))
        return Fit(rows.sum(weights), fits)

    def typical(self, tally: Fit) -> Atom:
        return self.join([part.typical(own) for part, own in zip(self.parts, tally.parts, strict=True)])

    def propose(self, noise: Noise, tally: Fit) -> Atom:
        return self.join(
            [part.propose(noise, own) for part, own in zip(self.parts, tally.parts, strict=True)]
        )

    def log_proposal(self, atom: Atom, tally: Fit) -> Scalar:
        return total(
            part.log_proposal(own, fit) for (part, own), fit in zip(self.each(atom), tally.parts, strict=True)
        )

    def _first_shares(self, rows: Rows, sides: Components) -> PerRow:
        def of_block(block: Block) -> InBlock:
            first, second = sides.log_weight[:, None] + jax.vmap(self.log_likelihood, (0, None))(
                sides.atom, block
            )
            return jnp.nan_to_num(jax.nn.sigmoid(first - second), nan=0.5)

        return rows.map(of_block)

    def fit_pair(self, noise: Noise, rows: Rows, member: RowMask, known: KnownSides | None = None) -> PairFit:
        """k-means from two members, then EM (Jain and Neal 2007)."""
        features = self.features(rows)

        def weights_of(shares: PerRow) -> Float[Array, "2 blocks length"]:
            return jnp.where(member, stack(shares, 1 - shares), 0.0)

        def nearer_to_first(centres: Float[Array, "2 features"]) -> PerRow:
            distances = ((features.blocks - centres[:, None, :, None]) ** 2).sum(2)
            return (1 + jnp.sign(distances[1] - distances[0])) / 2

        def centre_of(weights: PerRow) -> Float[Array, " features"]:
            return features.total(lambda block, weights: (block * weights).sum(1), weights) / (
                rows.sum(weights) + 1e-6
            )

        def em(_: Index, shares: PerRow) -> PerRow:
            fits = jax.vmap(lambda weights: self.fit(rows, weights, rough=True))(weights_of(shares))
            sides = Components(jnp.log1p(fits.size), *jax.vmap(self.typical)(fits))
            return self._first_shares(rows, sides if known is None else where(known.used, known.sides, sides))

        start = anchors(noise, features, member)
        shares = nearer_to_first(stack(start.first, start.second))
        shares = jax.lax.fori_loop(
            1,
            KMEANS_SCANS,
            lambda _, shares: nearer_to_first(jax.vmap(centre_of)(weights_of(shares))),
            shares,
        )
        weights = weights_of(jax.lax.fori_loop(0, EM_SCANS, em, shares))
        fits = jax.lax.map(
            lambda weights: self.fit(rows, weights), jnp.vstack([weights, weights.sum(0)[None]])
        )
        return PairFit(*(take(fits, index) for index in range(len(PairFit._fields))))
