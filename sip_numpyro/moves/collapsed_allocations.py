"""Each row's component in turn, with the covariances integrated out (Neal 2000, algorithm 3).

The locations and the weights stay as they are, so the repulsion does not enter. Among many columns this is
what lets rows move: a drawn covariance fits its own rows so well that it holds on to them. The move ends by
drawing the covariances again, and reports as that step does.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..families.abilities import Collapses
from ..model.prior import Prior
from ..numerics.fusion import fused
from ..numerics.noise import Noise
from ..numerics.shapes import Index, Matrix, PerSlot, Scalar
from ..numerics.trees import put, take
from .covariances import Covariances
from .move import State, Step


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

        def update(lap: Index, predictives: Any) -> Any:
            slot, sign = jnp.where(lap == 0, own, new), jnp.where(lap == 0, -1.0, 1.0)
            return put(predictives, slot, take(predictives, slot).changed(row, sign))

        predictives = jax.lax.fori_loop(0, jnp.where(new == own, 0, 2), update, scan.predictives)
        return Scan(predictives, put(scan.labels, index, new))

    return jax.lax.fori_loop(0, count, visit, start).labels


class CollapsedAllocations(Covariances):
    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        mixture, rows = state.mixture, state.rows
        family: Collapses = prior.family_at(mixture)
        predictives = family.predictives(mixture.components.location, state.tallied(family).tally)
        start, uniform = Scan(predictives, state.labels.ravel()), rows.uniform(noise.key()).ravel()
        labels = fused(
            _visit_rows,
            start,
            mixture.components.log_weight,
            mixture.size,
            rows.padded_matrix(),
            rows.used,
            uniform,
        )
        return super().__call__(noise, State(mixture, rows, labels.reshape(rows.shape)), prior)
