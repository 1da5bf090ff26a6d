"""What all moves have in common: their signature, their state, and the rule by which they accept."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..families.abilities import Conjugate
from ..model.prior import Prior
from ..model.state import Mixture
from ..numerics.noise import Noise
from ..numerics.rows import Rows
from ..numerics.shapes import Flag, PerSlot, Scalar

NO_ROW = -1  # the label of the rows that only fill up a block


class State(NamedTuple):
    """What one move hands to the next within a sweep. A move that changes labels or rows builds a new one."""

    mixture: Mixture
    rows: Rows
    labels: Any = None  # Labels; None while the allocations are summed out
    tally: Any = None  # of the rows under these labels, once a move has needed it
    log_densities: Any = None  # PerRow, under this very mixture, between moves that sum the allocations out

    def tallied(self, family: Conjugate) -> "State":
        if self.tally is not None:
            return self
        near, size = self.mixture.components.location, self.mixture.size
        return self._replace(tally=family.tally(near, size, self.labels, self.rows))

    def sum_by_slot(self, per_row: Float[Array, "blocks ... length"]) -> Float[Array, "K ..."]:
        return self.rows.sum_by_label(per_row, self.labels, self.mixture.capacity, self.mixture.size)

    @property
    def counts(self) -> PerSlot:
        if self.tally is not None:
            return self.tally.size
        return self.rows.sum_by_label(jnp.ones(self.rows.shape), self.labels, self.mixture.capacity)


class Step(NamedTuple):
    state: State
    info: Any  # the move's own ``Info``


class NoInfo(NamedTuple):
    pass


class Move(ABC):
    """The fields of a move's ``Info`` are scalars, and become extra fields of the run."""

    Info: ClassVar[Any] = NoInfo

    @abstractmethod
    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step: ...

    @property
    def fields(self) -> tuple[str, ...]:
        return self.Info._fields


@dataclasses.dataclass(frozen=True)
class Wrapper(Move):
    """A move that runs another, and reports what that does."""

    move: Move

    @property
    def fields(self) -> tuple[str, ...]:
        return self.move.fields


class Several(Move):
    """One after another."""

    def __init__(self, *moves: Move) -> None:
        self.moves = moves

    @property
    def fields(self) -> tuple[str, ...]:
        return tuple(name for move in self.moves for name in move.fields)

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        values: list[Scalar] = []
        for move in self.moves:
            state, info = move(noise, state, prior)
            values.extend(info)
        return Step(state, values)


class LogRatio(NamedTuple):
    """The terms of a Metropolis-Hastings-Green ratio (Green 1995), each as new over old."""

    prior: Any = 0.0
    likelihood: Any = 0.0
    proposal: Any = 0.0  # the way back over the way there
    jacobian: Any = 0.0

    @property
    def total(self) -> Float[Array, "*proposals"]:
        return self.prior + self.likelihood + self.proposal + self.jacobian

    def plus(self, other: "LogRatio") -> "LogRatio":
        return LogRatio(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))

    def over(self, other: "LogRatio") -> "LogRatio":
        return LogRatio(*(ours - theirs for ours, theirs in zip(self, other, strict=True)))

    def toward(self, grow: Flag) -> "LogRatio":
        """From a growing move's ratio. That of its shrinking twin is exactly the reciprocal."""
        return LogRatio(*(jnp.where(grow, term, -term) for term in self))

    def only_if(self, possible: Bool[Array, "*proposals"]) -> "LogRatio":
        return self._replace(prior=jnp.where(possible, self.prior, -jnp.inf))

    def accepts(self, uniform: Float[Array, "*proposals"]) -> Bool[Array, "*proposals"]:
        """NaN rejects."""
        return jnp.log(uniform) < self.total


def random_lengths(
    noise: Noise, shape: tuple[int, ...], shortest: Any, longest: Any
) -> Float[Array, "*shape"]:
    """Steps that are uniform on the log scale, so that a random walk needs no tuning."""
    return shortest * (longest / shortest) ** noise.uniform(*shape)
