"""Each row's component in turn, with the covariances integrated out (Neal 2000, algorithm 3).

Among many columns this is what lets rows move: a drawn covariance fits its own rows so well that it holds on
to them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..model.prior import Prior
from ..numerics.backend import by_path, loop
from ..numerics.fusion import fused
from ..numerics.random_numbers import RandomNumbers, draw_uniform, to_index
from ..numerics.shapes import Block, InBlock, Index, PerSlot
from ..numerics.slots import draw_slots, map_slots
from ..numerics.trees import put, take
from .move import Move, State

# Of a longer table each sweep visits only so many rows in this way.
MOST_ROWS = 1024
CPU_WIDTH, ACCELERATOR_WIDTH = 16, 256


class Visited(NamedTuple):
    """Some consecutive rows."""

    block: Block
    labels: Int[Array, " length"]
    is_free: Bool[Array, " length"]  # neither padding nor of a known label


class Scan(NamedTuple):
    position: Index
    predictives: Any  # one for each slot
    labels: Int[Array, " length"]


def _visit_rows(
    predictives: Any, log_weights: PerSlot, size: Index, visited: Visited, uniform: InBlock
) -> Array:
    """Few rows move, so it draws the next ones together, and goes on from the first of them that does."""
    length = len(uniform)
    width = min(by_path(cpu=CPU_WIDTH, accelerator=ACCELERATOR_WIDTH), length)
    end = jnp.where(visited.is_free, jnp.arange(length, dtype=jnp.int32) + 1, 0).max()

    def visit(scan: Scan) -> Scan:
        start = jnp.minimum(scan.position, length - width)
        block, old, is_free, uniforms = (
            jax.lax.dynamic_slice_in_dim(x, start, width, -1, allow_negative_indices=False)
            for x in (visited.block, scan.labels, visited.is_free, uniform)
        )

        def of_slot(slot: Index) -> InBlock:
            return take(log_weights, slot) + take(scan.predictives, slot).log_density(block, old == slot)

        terms: Float[Array, "K length"] = map_slots(of_slot, size, len(log_weights))
        new = draw_slots(terms, size, uniforms)
        # A row that could not return is not let go.
        can_return = jnp.isfinite(jnp.take_along_axis(terms, old[None], 0, mode="clip")[0])
        places = jnp.arange(width, dtype=jnp.int32)
        moves = (new != old) & is_free & can_return & (start + places >= scan.position)
        first = jnp.where(moves, places, width - 1).min()
        row, source, target, moved = take((block.T, old, new, moves), first)

        def update(iteration: Index, predictives: Any) -> Any:
            slot, sign = jnp.where(iteration == 0, source, target), jnp.where(iteration == 0, -1.0, 1.0)
            return put(predictives, slot, take(predictives, slot).changed(row, sign))

        labels = put(scan.labels, start + first, jnp.where(moved, target, source))
        return Scan(start + first + 1, loop(2 * moved, 2, update, scan.predictives), labels)

    return jax.lax.while_loop(
        lambda scan: scan.position < end, visit, Scan(jnp.int32(0), predictives, visited.labels)
    ).labels


class CollapsedAllocations(Move):
    """A Gibbs step: P(z_i = k) is proportional to w_k t(y_i | mu_k, the other rows of k).

    The locations and the weights stay as they are, so the repulsion does not enter. The family's updates
    must follow, which begin by drawing the covariances again.
    """

    def __call__(self, rng: RandomNumbers, state: State, prior: Prior) -> State:
        mixture, rows = state.mixture, state.rows
        predictives = prior.family_at(mixture).conjugacy.predictives(state.allocated)
        if predictives is None:
            return state
        length, labels = min(rows.count, MOST_ROWS), state.labels.ravel()
        is_source = rows.draw_device(rng.uniform(), rows.used)
        start = jnp.minimum(length * to_index(rng.uniform(), -(-rows.used // length)), rows.count - length)
        is_free = rows.valid if rows.known is None else rows.valid & (rows.known < 0)
        matrix, old, is_free = (
            jax.lax.dynamic_slice_in_dim(x, start, length)
            for x in (rows.padded_matrix(), labels, is_free.ravel())
        )
        matrix, shared, is_free = rows.from_device(is_source, (matrix, old, is_free.astype(jnp.int32)))
        uniform = draw_uniform(rng.key(), (length,))
        visited = Visited(matrix.T, shared, is_free > 0)
        new = fused(
            _visit_rows,
            predictives,
            mixture.components.log_weight,
            mixture.size,
            visited,
            uniform,
            columns=matrix.shape[1],
        )
        labels = jax.lax.dynamic_update_slice_in_dim(labels, jnp.where(is_source, new, old), start, 0)
        return state.moved(mixture, labels.reshape(rows.shape))
