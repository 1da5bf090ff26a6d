"""Moves that run in some sweeps only, or without a report."""

import dataclasses

import jax
import jax.numpy as jnp

from ..model.prior import Prior
from ..numerics.noise import Noise
from ..numerics.shapes import Flag, Index
from .move import NoInfo, State, Step, Wrapper


@dataclasses.dataclass(frozen=True)
class When(Wrapper):
    """Unless it is ``due``, which must not depend on the state, the move reports zeros."""

    due: Flag

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        def run(lap: Index, carry: tuple) -> tuple:
            # The state comes through the loop, or XLA would hoist the move out of it and run it every time.
            mixture, labels, _ = carry
            step = self.move(noise, state._replace(mixture=mixture, labels=labels), prior)
            return step.state.mixture, step.state.labels, tuple(step.info)

        # A loop of at most one lap, since vmap would turn a cond into running it every time.
        carry = state.mixture, state.labels, tuple(jnp.zeros(len(self.fields)))
        mixture, labels, values = jax.lax.fori_loop(0, jnp.asarray(self.due, int), run, carry)
        return Step(State(mixture, state.rows, labels), values)


class Unreported(Wrapper):
    """For a move whose fields another move of the sweep has."""

    @property
    def fields(self) -> tuple[str, ...]:
        return ()

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        return Step(self.move(noise, state, prior).state, NoInfo())
