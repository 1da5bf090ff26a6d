"""Logarithms of the gaps between entries: the repulsive factor of both priors."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def log_gap(x: Array, y: Array, counted: ArrayLike) -> Array:
    """log|x - y| where ``counted`` and 0 elsewhere, with finite gradients at ties."""
    gap = jnp.where(counted, jnp.abs(x - y), 1.0)
    return jnp.where(gap == 0, -jnp.inf, jnp.log(jnp.where(gap == 0, 1.0, gap)))


def log_gap_of_logs(log_x: Array, log_y: Array, counted: ArrayLike) -> Array:
    """The same from logarithms, for weights too small to hold."""
    gap = jnp.maximum(log_x, log_y) + jnp.log(-jnp.expm1(-jnp.abs(log_x - log_y)))
    return jnp.where(counted, gap, 0.0)


def log_vandermonde(x: Array, num_repelled: ArrayLike) -> Array:
    """Sum of log|x_i - x_j| over the pairs among the first ``num_repelled`` entries of the last axis."""
    index = jnp.arange(x.shape[-1])
    pairs = (index[:, None] < index) & (index < num_repelled)
    return log_gap(x[..., :, None], x[..., None, :], pairs).sum((-2, -1))


def log_power(log_base: Array, exponent: ArrayLike) -> Array:
    """log(base ** exponent) with 0 ** 0 = 1, so that ties are allowed without repulsion."""
    return jnp.where((exponent == 0) & ~jnp.isfinite(log_base), 0.0, log_base) * exponent
