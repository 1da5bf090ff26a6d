"""Random numbers in few, large calls: on a CPU each call costs more than the numbers it returns."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def _open_unit_interval(bits: Array) -> Array:
    """Midpoints of a grid on (0, 1). An exact 0 would pick outcomes of no probability."""
    dtype = jnp.result_type(float)
    digits = jnp.finfo(dtype).nmant
    return ((bits >> (8 * bits.dtype.itemsize - digits)).astype(dtype) + 0.5) * 2.0**-digits


def uniforms(key: Array, *shapes: tuple[int, ...]) -> list[Array]:
    """One array of uniforms for each shape, from a single call of the generator."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    flat = _open_unit_interval(jax.random.bits(key, (int(ends[-1]),)))
    return [part.reshape(shape) for part, shape in zip(jnp.split(flat, ends[:-1]), shapes, strict=True)]


def to_normal(uniform: Array) -> Array:
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniform - 1)


def to_index(uniform: Array, count: Array | int) -> Array:
    """An index below ``count``, each equally likely."""
    return jnp.minimum(uniform * count, count - 1).astype(jnp.int32)


def to_category(uniform: Array, masses: Array) -> Array:
    """An index drawn in proportion to ``masses``."""
    cumulative = jnp.cumsum(masses)
    return (cumulative <= uniform * cumulative[-1]).sum(dtype=jnp.int32)


@jax.jit
def log_gamma(key: Array, shape: Array) -> Array:
    """Logarithms of exact Gamma(shape, 1) draws: Marsaglia and Tsang's method on the whole array."""
    shape = jnp.asarray(shape, float)
    # Gamma(a) is Gamma(a + 1) * U^(1/a), which in logs reaches shapes far below 1.
    d = shape + 2 / 3

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempts, value, pending = carry
        x, u, boost = uniforms(jax.random.fold_in(key, attempts), *[shape.shape] * 3)
        t = to_normal(x) / jnp.sqrt(9 * d)
        log_root = jnp.log1p(t)
        # x^2/2 + d(1 - v + log v) for v = (1 + t)^3, arranged to survive float32 at large d.
        log_ratio = d * (3 * (log_root - t) + t * t * (1.5 - t))
        drawn = jnp.log(d) + 3 * log_root + jnp.log(boost) / shape
        return attempts + 1, jnp.where(pending, drawn, value), pending & ~(jnp.log(u) < log_ratio)

    start = (jnp.int32(0), jnp.full_like(d, jnp.nan), jnp.isfinite(shape) & (shape > 0))
    return jax.lax.while_loop(lambda carry: carry[2].any(), attempt, start)[1]
