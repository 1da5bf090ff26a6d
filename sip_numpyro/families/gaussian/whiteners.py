"""Normal and inverse-Wishart distributions in terms of whiteners.

A covariance is block diagonal, with G groups of d columns. Its whitener R is lower triangular in each group,
and R^T R is the precision. Densities are with respect to the covariance.
"""

import math
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...numerics.densities import stirling_error
from ...numerics.intervals import HALF_LOG_2PI
from ...numerics.matrices.linalg import (
    inverse_root,
    invert_lower,
    is_short,
    log_diagonal,
    lower_triangle,
    matmul,
)
from ...numerics.random_numbers import RandomNumbers
from ...numerics.shapes import Block, InBlock, Location

Blocks: TypeAlias = Float[Array, "*count G d d"]


def covariance_of(whitener: Blocks) -> Blocks:
    root = invert_lower(whitener)
    return matmul(root, root.mT)


def reported(whitener: Blocks) -> Blocks:
    """The covariance, which a few units in the last place keep positive definite after rounding."""
    covariance, d = covariance_of(whitener), whitener.shape[-1]
    return (covariance + covariance.mT) / 2 * (1 + 4 * d * jnp.finfo(covariance.dtype).eps * jnp.eye(d))


def log_peak(whitener: Blocks) -> Float[Array, "*count"]:
    """The normal log density at its own mean."""
    return log_diagonal(whitener).sum(-1) - math.prod(whitener.shape[-3:-1]) * HALF_LOG_2PI


def log_normal(location: Location, whitener: Float[Array, "G d d"], block: Block) -> InBlock:
    residuals = (block - location[:, None]).reshape(*whitener.shape[:2], -1)
    squares = matmul(whitener, residuals).reshape(block.shape) ** 2
    distance = sum(squares) if is_short(len(squares)) else squares.sum(0)
    return log_peak(whitener) - distance / 2


def is_sound(whitener: Blocks) -> Bool[Array, "*count"]:
    """Whether the precision holds the whitener and its square."""
    return jnp.isfinite(whitener).all((-3, -2, -1)) & jnp.isfinite(log_peak(whitener * whitener))


class InverseWishart(NamedTuple):
    """Independent over the groups."""

    scale: Blocks
    df: Float[Array, "*count"]

    def updated(self, scatter: Blocks, size: Float[Array, "*count"]) -> "InverseWishart":
        return InverseWishart(self.scale + scatter, self.df + size)

    def draw(self, rng: RandomNumbers) -> Blocks:
        """Bartlett's decomposition, in the order that makes the whitener lower triangular."""
        d = self.scale.shape[-1]
        df = self.df[..., None, None] - jnp.arange(d - 1, -1, -1)
        log_chi_squared = math.log(2) + rng.log_gamma(jnp.broadcast_to(df / 2, self.scale.shape[:-1]))
        below = rng.normal(*self.scale.shape) if d > 1 else jnp.zeros(())
        bartlett = lower_triangle(jnp.exp(log_chi_squared / 2), below)
        return matmul(bartlett, inverse_root(self.scale))

    def typical(self) -> Blocks:
        """The whitener of the mean precision."""
        return inverse_root(self.scale / self.df[..., None, None, None])

    def log_normalizer(self) -> Float[Array, "*count"]:
        """In Stirling's form, without the terms of order df log(df) that would cancel in float32."""
        d, df = self.scale.shape[-1], jnp.expand_dims(jnp.asarray(self.df, float), -1)
        lags = jnp.arange(d) / 2
        halves = df / 2 - lags
        gammas = (
            (halves - 0.5) * jnp.log1p(-2 * lags / df)
            - (lags + 0.5) * jnp.log(df / 2)
            + stirling_error(halves)
        )
        constant = d * (d - 1) / 4 * (1 + math.log(math.pi)) + d * HALF_LOG_2PI
        of_scale = df * (log_diagonal(inverse_root(self.scale / df[..., None, None])) - d / 2)
        return (of_scale + gammas.sum(-1, keepdims=True) + constant).sum(-1)

    def log_prob(self, whitener: Blocks) -> Float[Array, "*count"]:
        d = self.scale.shape[-1]
        trace = (matmul(whitener, self.scale) * whitener).sum((-3, -2, -1))
        return (self.df + d + 1) * log_diagonal(whitener).sum(-1) - trace / 2 - self.log_normalizer()
