"""What all moves have in common: their signature and their state."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..families.updates import Allocated
from ..model.prior import Prior
from ..model.state import Mixture
from ..numerics.backend import when
from ..numerics.random_numbers import RandomNumbers
from ..numerics.rows import Rows
from ..numerics.shapes import Flag, Labels, PerSlot, Scalar

NO_ROW = -1  # the label of the rows that only fill up a block


class State(NamedTuple):
    """What one move hands to the next within a sweep."""

    mixture: Mixture
    rows: Rows  # with values in place of the missing and the censored ones
    size_terms: PerSlot  # ``Prior.size_terms`` at the mixture's gamma and zeta
    rates: dict[str, Scalar]  # the extra fields, as each move last reported them
    labels: Any = None  # Labels; None while the allocations are summed out
    counts: Any = None  # PerSlot, with the labels
    statistics: Any = None  # of a conjugate family's rows under these labels, once a move has needed them

    @classmethod
    def of(cls, mixture: Mixture, rows: Rows, prior: Prior, labels: Labels | None = None) -> "State":
        return cls(mixture, rows, prior.size_terms(mixture.gamma, mixture.zeta), {}).moved(mixture, labels)

    def moved(self, mixture: Mixture, labels: Labels | None = None, counts: PerSlot | None = None) -> "State":
        """The state after a change of the allocations or of the size, without what that has outdated."""
        if labels is not None and counts is None:
            counts = self.rows.sum_by_label(jnp.ones(labels.shape), labels, mixture.size, mixture.capacity)
        return State(mixture, self.rows, self.size_terms, self.rates, labels, counts)

    def changed_if(self, due: Flag, change: Callable[["State"], "State"]) -> "State":
        """The change must keep the rows, and leave labels and statistics where there are some."""

        def carried(state: State) -> Any:
            return state._replace(rows=None)  # type: ignore[arg-type]

        # The state comes through the loop, or XLA would hoist the change out of it and run it every time.
        changed = when(due, lambda state: carried(change(state._replace(rows=self.rows))), carried(self))
        return changed._replace(rows=self.rows)

    def reporting(self, **rates: Any) -> "State":
        return self._replace(rates=self.rates | {name: jnp.asarray(x, float) for name, x in rates.items()})

    @property
    def allocated(self) -> Allocated:
        """The part of the state that a family sees."""
        mixture = self.mixture
        return Allocated(
            mixture.components.atom,
            mixture.shared,
            mixture.size,
            mixture.zeta,
            self.rows,
            self.labels,
            self.counts,
            self.statistics,
        )


class Move(ABC):
    @abstractmethod
    def __call__(self, rng: RandomNumbers, state: State, prior: Prior) -> State: ...


class Several(Move):
    """Moves one after another."""

    def __init__(self, *moves: Move) -> None:
        self.moves = moves

    def __call__(self, rng: RandomNumbers, state: State, prior: Prior) -> State:
        for move in self.moves:
            state = move(rng, state, prior)
        return state


@dataclasses.dataclass(frozen=True)
class When(Move):
    """A move that runs only if it is ``due``, which must not depend on the state.

    Otherwise its fields keep their last values, so that their means are those over the sweeps that ran it.
    """

    move: Move
    due: Flag

    def __call__(self, rng: RandomNumbers, state: State, prior: Prior) -> State:
        key = rng.key()
        return state.changed_if(
            self.due, lambda state: self.move(RandomNumbers(key, rng.batch), state, prior)
        )
