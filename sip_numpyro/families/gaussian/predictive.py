"""A Gaussian component's next row, with its covariance integrated out, updated one row at a time.

Products are written as sums, since these functions run inside fused loops.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...numerics.linalg import log_diagonal, outer
from ...numerics.shapes import Flag, Location, Scalar
from ..protocol import Prediction
from .whiteners import InverseWishart, whitener_of

# Below this share of a scatter's determinant without a row, rounding would swamp the row's removal.
LEAST_SHARE = 1e-3
STIRLING_FROM = 7


def _times(matrix: Float[Array, "... d d"], vector: Float[Array, "... d"]) -> Float[Array, "... d"]:
    return (matrix * vector[..., None, :]).sum(-1)


class Sequential(NamedTuple):
    """The predictive with the location integrated out too, under a flat prior. It only shapes proposals."""

    size: Float[Array, "*count"]
    df: Float[Array, "*count"]
    mean: Float[Array, "*count G d"]
    precision: Float[Array, "*count G d d"]  # the inverse of the scale matrix plus the scatter
    log_determinant: Float[Array, "*count"]

    @classmethod
    def of(cls, prior: InverseWishart) -> "Sequential":
        """The predictive of a cluster that holds a single row, at the origin."""
        root = whitener_of(prior.scale)
        precision = jnp.matmul(root.mT, root, precision="highest")
        return cls(
            jnp.ones(()), prior.df + 1.0, jnp.zeros(root.shape[:-1]), precision, -2 * log_diagonal(root).sum()
        )

    @property
    def location(self) -> Float[Array, "*count D"]:
        return self.mean.reshape(*self.size.shape, -1)

    def at(self, row: Location) -> "Sequential":
        return self._replace(mean=row.reshape(self.mean.shape))

    def log_constants(self, sizes: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """The constants of Student's t, with Stirling's form of the ratio of its gamma functions."""
        (num_groups, d), df = self.mean.shape, self.df - self.size + sizes
        return num_groups * d / 2 * jnp.log(sizes / (sizes + 1) * (df - d / 2 - 0.5) / (2 * jnp.pi))

    def predict(self, row: Location) -> Prediction:
        num_groups, d = self.mean.shape[-2:]
        residual = row.reshape(num_groups, d) - self.mean
        pull, shrink = _times(self.precision, residual), self.size / (self.size + 1)
        growth = 1 + shrink[..., None] * jnp.maximum((pull * residual).sum(-1), 0.0)
        log_growth = jnp.log(growth).sum(-1)

        def absorb(chosen: Float[Array, "*count"]) -> Sequential:
            gain = (chosen * shrink)[..., None] / growth
            return Sequential(
                size=self.size + chosen,
                df=self.df + chosen,
                mean=self.mean + (chosen / (self.size + 1))[..., None, None] * residual,
                precision=self.precision - gain[..., None, None] * outer(pull, pull),
                log_determinant=self.log_determinant + chosen * log_growth,
            )

        return Prediction(-(self.log_determinant + self.df * log_growth) / 2, absorb)


class Collapsed(NamedTuple):
    """The exact Student's t given the location. A square root keeps float32 precise (Potter's update)."""

    location: Float[Array, "*K G d"]
    df: Float[Array, "*K"]
    root: Float[Array, "*K G d d"]  # its square is the inverse of the scale matrix plus the scatter
    log_determinant: Float[Array, "*K"]
    log_constant: Float[Array, "*K"]  # for a further row
    log_constant_within: Float[Array, "*K"]  # for one of its own

    @classmethod
    def of(cls, location: Float[Array, "K G d"], posterior: InverseWishart) -> "Collapsed":
        root = whitener_of(posterior.scale)
        return cls._with_constants(location, posterior.df, root, -2 * log_diagonal(root).sum(-1))

    @classmethod
    def _with_constants(cls, location: Array, df: Array, root: Array, log_determinant: Array) -> "Collapsed":
        num_groups, d = location.shape[-2:]
        after = df[..., None] + jnp.array([1.0, 0.0])
        further, within = jnp.unstack(num_groups * _log_gamma_ratio(after / 2, d / 2), axis=-1)
        return cls(location, df, root, log_determinant, further, within)

    def _whitened(self, row: Location) -> Float[Array, "G d"]:
        return _times(self.root, row.reshape(self.location.shape) - self.location)

    def log_density(self, row: Location, own: Flag) -> Scalar:
        """Up to a constant, given the other rows; -inf where the row would be nearly all of the scatter."""
        distance = (self._whitened(row) ** 2).sum(-1)
        # The determinant without the row, over the one with it.
        log_share = jnp.log1p(jnp.where(own, -distance, distance)) * jnp.where(own, 1, -1)
        power = jnp.where(own, self.df - 1, self.df + 1) / 2
        constant = jnp.where(own, self.log_constant_within, self.log_constant)
        log_density = constant - self.log_determinant / 2 + power * log_share.sum()
        return jnp.where(log_share.min() > jnp.log(LEAST_SHARE), log_density, -jnp.inf)

    def changed(self, row: Location, sign: Scalar) -> "Collapsed":
        """The predictive with the row added, or for the sign -1 removed."""
        whitened = self._whitened(row)
        growth = 1 + sign * (whitened**2).sum(-1)
        pull = (self.root * whitened[..., None]).sum(-2)
        root = self.root - (sign / (growth + jnp.sqrt(growth)))[..., None, None] * outer(whitened, pull)
        return self._with_constants(
            self.location, self.df + sign, root, self.log_determinant + jnp.log(growth).sum()
        )


def _log_gamma_ratio(a: Array, b: float) -> Array:
    """log Gamma(a) - log Gamma(a - b), to 1e-9. JAX's gammaln cannot be fused, and two would cancel."""
    # Both arguments are raised by the recurrence to where Stirling's series holds.
    high, low = a + STIRLING_FROM, a - b + STIRLING_FROM
    recurrence = math.prod((a - b + step) / (a + step) for step in range(STIRLING_FROM))

    def correction(x: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x

    stirling = (low - 0.5) * jnp.log1p(b / low) + b * (jnp.log(high) - 1) + correction(high) - correction(low)
    return stirling + jnp.log(recurrence)
