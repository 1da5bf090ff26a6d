"""Each row's component in turn, with the covariances integrated out (Neal 2000, algorithm 3).

Among many columns this is what lets rows move: a drawn covariance fits its own rows so well that it holds on
to them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..model.prior import Prior
from ..numerics.fusion import fused
from ..numerics.noise import Noise
from ..numerics.shapes import Index, Matrix, PerSlot, Scalar
from ..numerics.trees import put, take
from .components import ComponentUpdates
from .move import State


class Scan(NamedTuple):
    predictives: Any  # one for each slot
    labels: Int[Array, " rows"]


def _visit_rows(
    start: Scan,
    log_weights: PerSlot,
    size: Index,
    matrix: Matrix,
    count: Index,
    uniform: Float[Array, " rows"],
    known: Int[Array, " rows"] | None,
) -> Int[Array, " rows"]:
    def visit(index: Index, scan: Scan) -> Scan:
        row, own = take(matrix, index), take(scan.labels, index)

        def score(slot: Index, carry: tuple[PerSlot, Scalar]) -> tuple[PerSlot, Scalar]:
            scores, peak = carry
            value = take(log_weights, slot) + take(scan.predictives, slot).log_density(row, slot == own)
            return put(scores, slot, value), jnp.maximum(peak, value)

        scores, peak = jax.lax.fori_loop(jnp.int32(0), size, score, (jnp.zeros_like(log_weights), -jnp.inf))

        def accumulate(slot: Index, carry: tuple[PerSlot, Scalar]) -> tuple[PerSlot, Scalar]:
            sums, total = carry
            total += jnp.exp(take(scores, slot) - peak)
            return put(sums, slot, total), total

        sums, total = jax.lax.fori_loop(jnp.int32(0), size, accumulate, (scores, 0.0))
        threshold = take(uniform, index) * total
        new = jax.lax.fori_loop(
            jnp.int32(0), size - 1, lambda slot, n: n + (take(sums, slot) <= threshold), jnp.int32(0)
        )
        # A row that could not return is not let go.
        new = jnp.where(jnp.isfinite(take(scores, own)), new, own)
        new = new if known is None else jnp.where(take(known, index) < 0, new, own)

        def update(lap: Index, predictives: Any) -> Any:
            slot, sign = jnp.where(lap == 0, own, new), jnp.where(lap == 0, -1.0, 1.0)
            return put(predictives, slot, take(predictives, slot).changed(row, sign))

        predictives = jax.lax.fori_loop(0, jnp.where(new == own, 0, 2), update, scan.predictives)
        return Scan(predictives, put(scan.labels, index, new))

    return jax.lax.fori_loop(0, count, visit, start).labels


class CollapsedAllocations(ComponentUpdates):
    """A Gibbs step: P(z_i = k) is proportional to w_k t(y_i | mu_k, the other rows of k).

    The locations and the weights stay as they are, so the repulsion does not enter. The family's updates
    follow, and begin by drawing the covariances again.
    """

    def __call__(self, noise: Noise, state: State, prior: Prior) -> State:
        mixture, rows = state.mixture, state.rows
        predictives = prior.family_at(mixture).collapsed_predictives(state.allocated)
        if predictives is not None:
            start, uniform = Scan(predictives, state.labels.ravel()), rows.uniform(noise.key()).ravel()
            log_weights, matrix = mixture.components.log_weight, rows.padded_matrix()
            known = None if rows.known is None else rows.known.ravel()
            labels = fused(_visit_rows, start, log_weights, mixture.size, matrix, rows.used, uniform, known)
            state = state.moved(mixture, labels.reshape(rows.shape))
        return super().__call__(noise, state, prior)
