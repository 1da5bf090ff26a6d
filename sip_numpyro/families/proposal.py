"""Components that are fitted to a set of rows, for the split-merges and for a chain's start."""

from abc import ABC, abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics.random_numbers import RandomNumbers
from ..numerics.rows import Rows
from ..numerics.shapes import Block, InBlock, PerRow, Scalar
from .components import Atom, Part, Row
from .updates import Allocated


class Proposal(Part, ABC):
    """A fit is any pytree. It depends on the rows and the shared parameters, but on no current component."""

    @abstractmethod
    def fit(self, rows: Rows, weights: PerRow) -> Any: ...

    @abstractmethod
    def typical(self, fit: Any) -> Atom:
        """One component near the middle of what ``draw`` gives."""

    @abstractmethod
    def draw(self, rng: RandomNumbers, fits: Any) -> Atom:
        """For each of several fits, a component from about its posterior."""

    @abstractmethod
    def log_prob(self, atom: Atom, fit: Any) -> Scalar:
        """The density of ``draw``."""

    @property
    def has_statistics(self) -> bool:
        """Whether a fit follows from sums over the rows. Otherwise it takes a search."""
        return False

    @property
    def rows_needed(self) -> int:
        """How many rows a cluster needs for a start."""
        return 4

    def refit(self, fit: Any, rows: Rows, weights: PerRow) -> Any:
        """Like ``fit``, but it may start from the fit to similar rows."""
        return self.fit(rows, weights)

    def features(self, blocks: Float[Array, "... columns length"]) -> Float[Array, "... features length"]:
        """Numbers on a scale near 1, for k-means."""
        return blocks

    def scores(self, fit: Any, block: Block) -> Float[Array, "D length"]:
        """Where each row pulls the location of a fit, on a scale near 1."""
        return self.features(block)

    def estimate(self, rng: RandomNumbers, state: Allocated) -> Allocated:
        """Components that suit their rows, for a start."""

        def of_slot(slot: Array) -> Atom:
            return self.typical(self.fit(state.rows, (state.labels == slot).astype(float)))

        return state._replace(atoms=jax.lax.map(of_slot, state.slots))


class ProposalFromSums(Proposal):
    @abstractmethod
    def statistics(self, block: Block, weights: InBlock, near: Row) -> Any:
        """Weighted sums over a block, about a row ``near`` their mean so that no precision is lost."""

    @abstractmethod
    def from_statistics(self, statistics: Any, near: Row) -> Any:
        """The fit, from their total."""

    def refine(self, fit: Any, rows: Rows, weights: PerRow) -> Any:
        """A better fit, where that needs further passes over the rows."""
        return fit

    @property
    def has_statistics(self) -> bool:
        return True

    def fit(self, rows: Rows, weights: PerRow) -> Any:
        total, size = rows.total(lambda block, weights: ((block * weights).sum(1), weights.sum()), weights)
        near = total / jnp.maximum(size, 1e-6)
        statistics = rows.total(lambda block, weights: self.statistics(block, weights, near), weights)
        return self.refine(self.from_statistics(statistics, near), rows, weights)
