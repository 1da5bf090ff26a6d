"""Step 1: each row's component, from its full conditional."""

import jax
import jax.numpy as jnp
from jax import Array

from ..model.family import ComponentFamily
from ..model.noise import Noise
from ..model.rows import Rows, log_terms
from ..model.state import Mixture, take

NO_ROW = -1  # the label of the filler rows of the last block


def allocate(noise: Noise, mixture: Mixture, rows: Rows, family: ComponentFamily) -> Array:
    """Invert each row's distribution function at one uniform."""

    def of_block(block: Array, uniform: Array) -> Array:
        terms, peak = log_terms(family, mixture, block)

        def accumulate(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            terms, total = carry
            total += jnp.exp(take(terms, slot) - peak)
            return jax.lax.dynamic_update_index_in_dim(terms, total, slot, 0), total

        cumulative, total = jax.lax.fori_loop(0, mixture.size, accumulate, (terms, jnp.zeros_like(peak)))
        threshold = uniform * total

        def count_below(slot: Array, label: Array) -> Array:
            return label + (take(cumulative, slot) <= threshold)

        return jax.lax.fori_loop(0, mixture.size - 1, count_below, jnp.zeros(peak.shape, jnp.int32))

    labels = rows.map(of_block, rows.uniform(noise.key()))
    return jnp.where(rows.valid, labels, NO_ROW)


def count_rows(labels: Array, rows: Rows, capacity: int) -> Array:
    return rows.total(
        lambda _, labels: (labels == jnp.arange(capacity)[:, None]).sum(1).astype(float), labels
    )
