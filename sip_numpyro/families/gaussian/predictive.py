"""A Gaussian component's further rows, with its covariance integrated out."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...numerics.densities import rough_gammaln
from ...numerics.matrices.linalg import inverse_root, log_diagonal, outer, small_matmul
from ...numerics.moments import augmented, packed_moments
from ...numerics.shapes import Block, InBlock, Location, Scalar
from .whiteners import InverseWishart

# Below this share of a scatter's determinant without a row, rounding would swamp the row's removal.
LEAST_SHARE = 1e-3
STIRLING_FROM = 7

Sums = Float[Array, "G d+1 d+1"]


class Sequential(NamedTuple):
    """Student's t, with the location integrated out too, under a flat prior.

    The sums are the second moments of (1, row - near). With the prior's scale added they have the determinant
    n |S|, for n rows and the posterior scale S, and a further row multiplies that by 1 plus its leverage.
    """

    scale: Sums
    df: Scalar
    log_normalizer: Scalar

    @classmethod
    def of(cls, prior: InverseWishart) -> "Sequential":
        scale, df = jnp.pad(prior.scale, ((0, 0), (1, 0), (1, 0))), jnp.asarray(prior.df, float)
        return cls(scale, df, _log_normalizer(inverse_root(prior.scale), df))

    def statistics(self, block: Block, weights: InBlock, near: Location) -> Sums:
        return packed_moments(near.reshape(len(self.scale), -1), weights, block)

    def location(self, sums: Sums, near: Location) -> Location:
        return near + sums[:, 1:, 0].ravel() / sums[0, 0, 0]

    def log_density(self, sums: Sums, near: Location, block: Block) -> InBlock:
        whitener, size, d = inverse_root(self.scale + sums), sums[0, 0, 0], sums.shape[-1] - 1
        leverage = (small_matmul(whitener, augmented(near.reshape(len(sums), -1), block)) ** 2).sum(1)
        log_growth, df = jnp.log1p((size * leverage - 1) / (size + 1)).sum(0), self.df + size
        # The ratio of the gamma functions is in Stirling's form.
        constant = len(near) / 2 * jnp.log(size / (size + 1) * (df - d / 2 - 0.5) / math.tau)
        return constant + log_diagonal(whitener[:, 1:, 1:]).sum() - df / 2 * log_growth

    def log_evidence(self, sums: Sums) -> Scalar:
        root, size = inverse_root(self.scale + sums)[:, 1:, 1:], sums[0, 0, 0]
        of_rows = math.prod(root.shape[:2]) / 2 * ((size - 1) * math.log(math.pi) + jnp.log(size))
        return _log_normalizer(root, self.df + size - 1) - self.log_normalizer - of_rows


def _log_normalizer(root: Float[Array, "G d d"], df: Scalar) -> Scalar:
    """Of an inverse Wishart whose scale has this inverse root, but for the powers of 2 and of pi."""
    gammas = rough_gammaln((df - jnp.arange(root.shape[-1])) / 2).sum()
    return len(root) * gammas + df * log_diagonal(root).sum()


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
        root = inverse_root(posterior.scale)
        return cls._with_constants(location, posterior.df, root, -2 * log_diagonal(root).sum(-1))

    @classmethod
    def _with_constants(cls, location: Array, df: Array, root: Array, log_determinant: Array) -> "Collapsed":
        num_groups, d = location.shape[-2:]
        after = df[..., None] + jnp.array([1.0, 0.0])
        further, within = jnp.unstack(num_groups * _log_gamma_ratio(after / 2, d / 2), axis=-1)
        return cls(location, df, root, log_determinant, further, within)

    def _whitened(self, block: Block) -> Float[Array, "G d length"]:
        return small_matmul(self.root, block.reshape(*self.location.shape, -1) - self.location[..., None])

    def log_density(self, block: Block, own: Bool[Array, " length"]) -> InBlock:
        """Up to a constant, given the other rows; -inf where a row would be nearly all of the scatter."""
        distance = (self._whitened(block) ** 2).sum(1)
        # The determinant without the row, over the one with it.
        log_share = jnp.log1p(jnp.where(own, -distance, distance)) * jnp.where(own, 1, -1)
        power = jnp.where(own, self.df - 1, self.df + 1) / 2
        constant = jnp.where(own, self.log_constant_within, self.log_constant)
        log_density = constant - self.log_determinant / 2 + power * log_share.sum(0)
        return jnp.where(log_share.min(0) > jnp.log(LEAST_SHARE), log_density, -jnp.inf)

    def changed(self, row: Location, sign: Scalar) -> "Collapsed":
        """The predictive with the row added, or for the sign -1 removed."""
        whitened = self._whitened(row[:, None])[..., 0]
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
