"""Fitting components of any family to given rows, for a start: prior draws, then scoring steps."""

import jax
import jax.numpy as jnp

from ..families import ComponentFamily
from ..model.state import Mixture
from ..moves.langevin import Point, as_atom, evaluate
from ..moves.move import State
from ..numerics.noise import Noise
from ..numerics.shapes import Index, PerSlot

NUM_DRAWS = 32
NUM_STEPS = 96


def climb(noise: Noise, state: State, family: ComponentFamily) -> Mixture:
    capacity = state.mixture.capacity
    lengths = 0.03 * 1000 ** noise.uniform(NUM_DRAWS + NUM_STEPS, capacity, 1)
    params = family.draw_params(noise, NUM_DRAWS * capacity).reshape(
        NUM_DRAWS, capacity, family.blank_params.size
    )
    draws = jnp.concatenate([2 * noise.normal(NUM_DRAWS, capacity, family.location_size), params], -1)

    def height(point: Point) -> PerSlot:
        total = state.rows.sum_by_label(point.log_rows, state.labels, capacity) + point.log_prior
        return jnp.where(jnp.isfinite(total + point.drift.sum(1)), total, -jnp.inf)

    def improve(index: Index, point: Point) -> Point:
        position = jnp.where(index < NUM_DRAWS, draws[index], point.position + lengths[index] * point.drift)
        new = evaluate(position, state, family)
        return new.keep(height(new) > height(point), point, state.labels)

    best = jax.lax.fori_loop(1, NUM_DRAWS + NUM_STEPS, improve, evaluate(draws[0], state, family))
    return state.mixture.with_atoms(as_atom(best.position, family))
