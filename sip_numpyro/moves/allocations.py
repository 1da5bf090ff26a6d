"""Step 1 of the paper: each row's component."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..model.likelihood import log_terms
from ..model.prior import Prior
from ..numerics.random_numbers import RandomNumbers
from ..numerics.shapes import Block, InBlock
from ..numerics.slots import draw_slots
from .move import NO_ROW, Move, State


class Allocations(Move):
    """A Gibbs step: P(z_i = k) is proportional to w_k f(y_i | x_k)."""

    def __call__(self, rng: RandomNumbers, state: State, prior: Prior) -> State:
        mixture, rows, family = state.mixture, state.rows, prior.family_at(state.mixture)

        def of_block(block: Block, uniform: InBlock) -> Int[Array, " length"]:
            return draw_slots(log_terms(family, mixture, block), mixture.size, uniform)

        labels = rows.map(of_block, rows.uniform(rng.key()))
        labels = labels if rows.known is None else jnp.where(rows.known < 0, labels, rows.known)
        return state.moved(mixture, jnp.where(rows.valid, labels, NO_ROW))
