"""The normal distribution within an interval, precise far into the tails and on narrow intervals."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

# Beyond this many standard deviations float32 underflows, and the tail's asymptotic form takes over.
FAR = 12.0
# Stands for infinity, whose products with 0 would be NaN.
ENDLESS = 1e15
HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


def _below(x: Array) -> Array:
    return jax.lax.erfc(-x / math.sqrt(2)) / 2


class Interval(NamedTuple):
    """Of a standard normal variate, mirrored to lie mostly below 0, where probabilities are precise."""

    lower: Float[Array, "*cells"]
    upper: Float[Array, "*cells"]
    sign: Float[Array, "*cells"]

    @classmethod
    def of(cls, lower: Float[Array, "*cells"], upper: Float[Array, "*cells"]) -> "Interval":
        lower, upper = jnp.maximum(lower, -ENDLESS), jnp.minimum(upper, ENDLESS)
        high = lower + upper > 0
        return cls(jnp.where(high, -upper, lower), jnp.where(high, -lower, upper), jnp.where(high, -1.0, 1.0))

    @property
    def _is_narrow(self) -> Array:
        return self.upper - self.lower < 2 * jnp.finfo(self.upper.dtype).eps ** (1 / 3)

    @property
    def _far_share(self) -> Array:
        """Of the tail below ``upper``, the part within the interval."""
        return -jnp.expm1((self.upper - self.lower) * (self.upper + self.lower) / 2)

    def log_mass(self) -> Float[Array, "*cells"]:
        lower, upper, _ = self
        far, narrow = upper < -FAR, self._is_narrow
        mills = (1 - (1 - 3 / upper**2) / upper**2) / -upper
        factor = jnp.where(far, self._far_share * mills, _below(upper) - _below(lower))
        at = jnp.where(narrow, (lower + upper) / 2, upper)
        log_density = jnp.where(far | narrow, -(at**2) / 2 - HALF_LOG_2PI, 0.0)
        return jnp.log(jnp.where(narrow, upper - lower, factor)) + log_density

    def quantile(self, uniform: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
        lower, upper, sign = self
        near = ndtri(_below(lower) + uniform * (_below(upper) - _below(lower)))
        far = -jnp.sqrt(upper**2 - 2 * jnp.log1p(-(1 - uniform) * self._far_share))
        return sign * jnp.clip(jnp.where(upper < -FAR, far, near), lower, upper)

    def moments(self) -> tuple[Float[Array, "*cells"], Float[Array, "*cells"]]:
        """The mean and the variance."""
        lower, upper, sign = self
        at_lower, at_upper = (jnp.exp(-(x**2) / 2 - HALF_LOG_2PI - self.log_mass()) for x in (lower, upper))
        mean = jnp.where(self._is_narrow, (lower + upper) / 2, jnp.clip(at_lower - at_upper, lower, upper))
        variance = 1 + lower * at_lower - upper * at_upper - mean**2
        return sign * mean, jnp.clip(variance, 0.0, jnp.minimum((upper - lower) ** 2 / 12, 1.0))


def log_box(
    covariance: Float[Array, "D D"], lower: Float[Array, " D"], upper: Float[Array, " D"]
) -> Float[Array, ""]:
    """For a centred normal vector: the density where ``lower == upper``, times the probability of the rest.

    The points are conditioned on exactly. Each interval then replaces the distribution by the normal one with
    its conditional moments (Mendell and Elston 1974), which is exact for one interval or independent ones.
    """
    is_point = lower == upper
    order = jnp.argsort(~is_point, stable=True)

    def condition(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        mean, covariance = carry
        spread = jnp.sqrt(covariance[index, index])
        low, high = (lower[index] - mean[index]) / spread, (upper[index] - mean[index]) / spread
        interval, point, pull = Interval.of(low, high), is_point[index], covariance[index] / spread
        shift, variance = interval.moments()
        mean += pull * jnp.where(point, low, shift)
        covariance -= pull[:, None] * pull * jnp.where(point, 1.0, 1 - variance)
        return (mean, covariance), jnp.where(
            point, -(low**2) / 2 - HALF_LOG_2PI - jnp.log(spread), interval.log_mass()
        )

    return jax.lax.scan(condition, (jnp.zeros_like(lower), covariance), order)[1].sum()
