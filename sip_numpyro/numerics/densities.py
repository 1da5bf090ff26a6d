"""Densities in forms that float32 can hold, where differences of gammaln would cancel."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .random_numbers import RandomNumbers

SERIES_FROM = 4


def stirling_error(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log Gamma(x) less Stirling's approximation of it, to 1e-8."""

    def series(x: Array) -> Array:
        square = 1 / (x * x)
        return (1 / 12 - (1 / 360 - (1 / 1260 - square / 1680) * square) * square) / x

    small, raised = jnp.minimum(x, SERIES_FROM), jnp.where(x < SERIES_FROM, x + SERIES_FROM, x)
    factors = math.prod((small + SERIES_FROM) / (small + step) for step in range(SERIES_FROM))
    recurrence = (small - 0.5) * jnp.log1p(SERIES_FROM / small) + jnp.log(factors) - SERIES_FROM
    return series(raised) + jnp.where(x < SERIES_FROM, recurrence, 0.0)


def rough_gammaln(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log Gamma(x) to 0.003, in few operations."""
    return (x + 0.5) * jnp.log1p(x) - x - 1 + math.log(2 * math.pi) / 2 + 1 / (12 * (x + 1)) - jnp.log(x)


def _log_ratio(excess: Array, ratio: Array) -> Array:
    """The log of a ratio, which is also given less 1."""
    return jnp.where(excess > -0.5, jnp.log1p(jnp.maximum(excess, -0.5)), jnp.log(ratio))


def log_negative_binomial(
    count: Float[Array, "*cells"], mean: Float[Array, "*#cells"], size: Float[Array, "*#cells"]
) -> Float[Array, "*cells"]:
    """The mass for the variance ``mean + mean**2 / size``, in Loader's (2000) saddle-point form."""
    y = jnp.maximum(count, 1.0)
    total, excess = y + size, y - mean
    shrink = (mean + size) / total
    deviance = y * _log_ratio(size / total * excess / mean, y / mean * shrink)
    deviance += size * _log_ratio(-excess / total, shrink)
    errors = stirling_error(total) - stirling_error(y) - stirling_error(size)
    positive = errors - deviance + jnp.log(size / total / (2 * jnp.pi * y)) / 2
    return jnp.where(count > 0, positive, -size * jnp.log1p(mean / size))


def log_beta(log_shares: Float[Array, "... 2"], shapes: Float[Array, "... 2"]) -> Float[Array, "..."]:
    """The Beta density at a share, from the logs of that share and of its complement."""
    total = shapes.sum(-1, keepdims=True)
    errors = stirling_error(jnp.concatenate([shapes, total], -1)) * jnp.array([-1.0, -1.0, 1.0])
    log_means = jnp.log(shapes / total)
    kernel = (shapes * (log_shares - log_means) - log_shares + log_means / 2).sum(-1)
    return kernel + jnp.log(total[..., 0] / (2 * jnp.pi)) / 2 + errors.sum(-1)


def log_student_t(distance: Float[Array, "*rows"], df: Array, size: Array | int) -> Float[Array, "*rows"]:
    """The standard Student's t in ``size`` dimensions, at a squared distance."""
    half, total = df / 2, (df + size) / 2
    gammas = (total - 0.5) * jnp.log1p(size / df) - size / 2 + stirling_error(total) - stirling_error(half)
    return gammas - size / 2 * math.log(2 * math.pi) - total * jnp.log1p(distance / df)


# A logistic variate has this standard deviation. Its tails make it a safer proposal than a normal one.
_LOGISTIC_SPREAD = math.pi / math.sqrt(3)


def draw_logistic(rng: RandomNumbers, mean: Float[Array, "*shape"], spread: Array) -> Float[Array, "*shape"]:
    return mean + spread / _LOGISTIC_SPREAD * jax.scipy.special.logit(rng.uniform(*mean.shape))


def log_logistic(x: Float[Array, "*shape"], mean: Array, spread: Array) -> Float[Array, "*shape"]:
    return jax.scipy.stats.logistic.logpdf(x, mean, spread / _LOGISTIC_SPREAD)
