"""Step 1 of the paper: each row's component, from its full conditional."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..model.likelihood import all_log_terms, log_terms
from ..model.prior import Prior
from ..numerics.backend import on_accelerator_path
from ..numerics.noise import Noise
from ..numerics.shapes import Block, InBlock, Index
from ..numerics.trees import put, take
from .move import NO_ROW, Move, NoInfo, State, Step


class Allocations(Move):
    """Inverts each row's distribution function at one uniform."""

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        mixture, rows = state.mixture, state.rows

        def slot_by_slot(block: Block, uniform: InBlock) -> Int[Array, " length"]:
            terms, peak = log_terms(prior.family_at(mixture), mixture, block)

            masses = jax.lax.fori_loop(
                0, mixture.size, lambda s, x: put(x, s, jnp.exp(take(x, s) - peak)), terms
            )
            total = jax.lax.fori_loop(0, mixture.size, lambda s, x: x + take(masses, s), jnp.zeros_like(peak))
            threshold = uniform * total

            def count_below(slot: Index, carry: tuple[InBlock, Array]) -> tuple[InBlock, Array]:
                cumulative = carry[0] + take(masses, slot)
                return cumulative, carry[1] + (cumulative <= threshold)

            start = jnp.zeros_like(peak), jnp.zeros(peak.shape, jnp.int32)
            return jax.lax.fori_loop(0, mixture.size - 1, count_below, start)[1]

        def at_once(block: Block, uniform: InBlock) -> Int[Array, " length"]:
            terms = all_log_terms(prior.family_at(mixture), mixture, block)
            cumulative = jnp.exp(terms - terms.max(0)).cumsum(0)
            return jnp.minimum((cumulative <= uniform * cumulative[-1]).sum(0, jnp.int32), mixture.size - 1)

        labels = rows.map(at_once if on_accelerator_path() else slot_by_slot, rows.uniform(noise.key()))
        return Step(State(mixture, rows, jnp.where(rows.valid, labels, NO_ROW)), NoInfo())
