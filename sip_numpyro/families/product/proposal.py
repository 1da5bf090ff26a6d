"""A product's proposal, predictive and flow, each made of its factors'."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...numerics.random_numbers import RandomNumbers
from ...numerics.rows import STATIC, Rows
from ...numerics.shapes import Block, InBlock, PerRow, PerSlot, Scalar
from ..components import Atom, Row
from ..proposal import ProposalFromSums
from ..updates import Allocated
from .factors import Factors, Group, own_rows, select, total


class ProductProposal(ProposalFromSums):
    """A fit is a tuple of the factors' fits."""

    family: Factors

    def _each(self, *sequences: Any) -> Iterator[Any]:
        """Each factor's proposal, with its columns."""
        return ((factor.proposal, *rest) for factor, *rest in self.family.each(*sequences))

    @property
    def has_statistics(self) -> bool:
        return all(factor.has_statistics for factor, _ in self._each())

    @property
    def rows_needed(self) -> int:
        return max(factor.rows_needed for factor, _ in self._each())

    def features(self, blocks: Float[Array, "... columns length"]) -> Float[Array, "... features length"]:
        return jnp.concatenate([f.features(select(blocks, group, -2)) for f, group in self._each()], -2)

    def statistics(self, block: Block, weights: InBlock, near: Row) -> tuple:
        return tuple(
            factor.statistics(select(block, group, 0), weights, select(near, group, 0))
            for factor, group in self._each()
        )

    def from_statistics(self, statistics: tuple, near: Row) -> tuple:
        return tuple(
            factor.from_statistics(own, select(near, group, 0))
            for factor, group, own in self._each(statistics)
        )

    def refine(self, fit: tuple, rows: Rows, weights: PerRow) -> tuple:
        return tuple(f.refine(own, own_rows(rows, group), weights) for f, group, own in self._each(fit))

    def fit(self, rows: Rows, weights: PerRow) -> tuple:
        if self.has_statistics:  # then the factors share their passes over the rows
            return super().fit(rows, weights)
        return tuple(factor.fit(own_rows(rows, group), weights) for factor, group in self._each())

    def scores(self, fit: tuple, block: Block) -> Float[Array, "D length"]:
        return jnp.concatenate([f.scores(own, select(block, group, 0)) for f, group, own in self._each(fit)])

    def typical(self, fit: tuple) -> Atom:
        return self.family.join([factor.typical(own) for factor, _, own in self._each(fit)])

    def draw(self, rng: RandomNumbers, fits: tuple) -> Atom:
        return self.family.join([factor.draw(rng, own) for factor, _, own in self._each(fits)])

    def log_prob(self, atom: Atom, fit: tuple) -> Scalar:
        each = self._each(self.family.divide(atom), fit)
        return total(factor.log_prob(own, own_fit) for factor, _, own, own_fit in each)

    def estimate(self, rng: RandomNumbers, state: Allocated) -> Allocated:
        for index in range(len(self.family.factors)):
            state, _ = self.family.on_factor(
                index, lambda n, own, f: (f.proposal.estimate(n, own), None), rng, state
            )
        return state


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
        return total(factor.log_density(sums, near, block) for factor, sums, near, block in each)

    def log_evidence(self, sums: tuple) -> Scalar:
        return total(factor.log_evidence(own) for factor, own in zip(self.factors, sums, strict=True))

    def location(self, sums: tuple, near: Row) -> Float[Array, " D"]:
        each = zip(self.factors, sums, self._own(near), strict=True)
        return jnp.concatenate([factor.location(sums, near) for factor, sums, near in each])


class Flows(NamedTuple):
    """The factors' flows, with their coordinates in one flat vector."""

    family: Factors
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
        return total(flow.log_volume(own) for flow, own, _ in self._each(atoms, self.factors))
