"""Tries at changing the number of components, each judged with the allocations summed out (Stephens 2000).

The kinds of jump share one loop, so that the pass over the rows is compiled once.
"""

import dataclasses
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.likelihood import log_mixture_density
from ..model.prior import Prior
from ..model.state import Mixture
from ..numerics.metropolis import LogRatio
from ..numerics.noise import Noise
from ..numerics.shapes import Index, PerRow, Scalar
from ..numerics.trees import take, where
from .move import Move, State


class Proposal(NamedTuple):
    mixture: Mixture
    ratio: LogRatio  # without the likelihood, and without ``Prior.log_size_and_weights``


@dataclasses.dataclass(frozen=True)
class Jump(ABC):
    tries: int

    field: ClassVar[str]  # the name of its acceptance rate

    @abstractmethod
    def draw(self, noise: Noise, mixture: Mixture, prior: Prior) -> Any:
        """What does not depend on the components, for all tries on a leading axis."""

    @abstractmethod
    def propose(self, drawn: Any, state: State, prior: Prior) -> Proposal: ...


class Scored(NamedTuple):
    mixture: Mixture
    log_prior: Scalar
    log_densities: PerRow


class Jumps(Move):
    """Each try has the ratio p(new) L(new) / (p(old) L(old)), times what its kind adds (Green 1995)."""

    def __init__(self, *kinds: Jump) -> None:
        self.kinds = kinds

    def __call__(self, noise: Noise, state: State, prior: Prior) -> State:
        rows, family = state.rows, prior.family_at(state.mixture)
        tries = np.array([kind.tries for kind in self.kinds])
        # Lap 0 stays put and scores the current state. The tries of each kind follow.
        first_laps, uniform = 1 + np.cumsum(tries) - tries, noise.uniform(1 + int(tries.sum()))

        def stay(mixture: Mixture, lap: Index) -> Proposal:
            return Proposal(mixture, LogRatio(*jnp.zeros(len(LogRatio._fields))))

        def leave(kind: Jump, drawn: Any, first_lap: int, mixture: Mixture, lap: Index) -> Proposal:
            return kind.propose(take(drawn, lap - first_lap), state.moved(mixture), prior)

        ways = [
            partial(leave, kind, kind.draw(noise, state.mixture, prior), int(first_lap))
            for kind, first_lap in zip(self.kinds, first_laps, strict=True)
        ]

        def attempt(lap: Index, carry: tuple[Scored, Float[Array, " kinds"]]) -> tuple[Scored, Array]:
            current, accepted = carry
            way = (lap >= first_laps).sum()
            mixture, ratio = jax.lax.switch(way, [stay, *ways], current.mixture, lap)
            new = Scored(
                mixture,
                prior.log_size_and_weights(mixture, state.size_terms),
                log_mixture_density(family, mixture, rows),
            )
            # Row by row: in float32 the difference of two long sums would be mostly rounding.
            likelihood = rows.sum(new.log_densities - current.log_densities)
            ratio = ratio.plus(LogRatio(prior=new.log_prior - current.log_prior, likelihood=likelihood))
            accept = (lap == 0) | ratio.accepts(take(uniform, lap))
            return where(accept, new, current), accepted + (accept & (way == 1 + jnp.arange(len(ways))))

        unscored = Scored(state.mixture, jnp.zeros(()), jnp.zeros(rows.shape))
        last, accepted = jax.lax.fori_loop(0, len(uniform), attempt, (unscored, jnp.zeros(len(ways))))
        rates = {kind.field: rate for kind, rate in zip(self.kinds, accepted / tries, strict=True)}
        return state.moved(last.mixture)._replace(log_densities=last.log_densities).reporting(**rates)
