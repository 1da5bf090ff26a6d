"""Gaussian components with inverse-Wishart covariances."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import multigammaln

from . import gaussian_split
from .linalg import UNROLL_UP_TO, cholesky, invert_lower, log_diagonal, lower_triangle, matmul, matvec, outer
from .noise import Noise

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


class Tally(NamedTuple):
    """Moments of a component's rows about a nearby centre; raw moments would cancel in float32."""

    centre: Array  # (G, d)
    size: Array  # the number of rows, or their total weight
    total: Array  # (G, d)
    scatter: Array  # (G, d, d)

    def about(self, centre: Array) -> "Tally":
        shift = centre.reshape(self.centre.shape) - self.centre
        total = self.total - self.size[..., None, None] * shift
        scatter = self.scatter - outer(self.total, shift) - outer(shift, total)
        return Tally(self.centre + shift, self.size, total, scatter)

    def centred(self) -> "Tally":
        return self.about(self.centre + self.total / jnp.maximum(self.size, 1)[..., None, None])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Gaussian:
    """Block-diagonal covariances: G groups of d columns. Full is G = 1, and diagonal is d = 1.

    A component's parameters are its whitener R of shape (G, d, d): lower triangular, with R^T R the
    precision. Densities are with respect to the covariance.
    """

    scale: Array  # (G, d, d), V0
    df: Array
    diagonal: bool = dataclasses.field(metadata={"static": True})

    draw_splits = gaussian_split.draw_splits
    split = gaussian_split.split
    merge = gaussian_split.merge
    log_split_density = gaussian_split.log_split_density

    @property
    def groups(self) -> tuple[int, int]:
        return self.scale.shape[0], self.scale.shape[1]

    @property
    def location_size(self) -> int:
        return math.prod(self.groups)

    @property
    def params_shape(self) -> tuple[int, ...]:
        return self.scale.shape

    def grouped(self, x: Array) -> Array:
        return x.reshape(*x.shape[:-1], *self.groups)

    def scaled(self, cov_scale: Array) -> Self:
        root = self.grouped(jnp.sqrt(cov_scale))
        return dataclasses.replace(self, scale=self.scale * outer(root, root))

    def scale_likelihood(self, params: Array, live: Array) -> tuple[Array, Array]:
        """Shape and rates of the covariances' density as a function of a diagonal V0."""
        precisions = (params**2).sum(-2).reshape(len(live), -1)
        return live.sum() * self.df / 2, precisions.sum(0, where=live[:, None]) / 2

    def _draw_whiteners(self, noise: Noise, scatter: Array, count: Array) -> Array:
        """Bartlett's decomposition, in the order that makes the whitener lower triangular."""
        d = self.groups[1]
        df = self.df + count[:, None, None] - jnp.arange(d - 1, -1, -1)
        log_chi_squared = math.log(2) + noise.log_gamma(jnp.broadcast_to(df / 2, scatter.shape[:-1]))
        below = noise.normal(*scatter.shape) if d > 1 else jnp.zeros(())
        bartlett = lower_triangle(jnp.exp(log_chi_squared / 2), below)
        return matmul(bartlett, invert_lower(cholesky(self.scale + scatter)))

    def _log_inverse_wishart(self, params: Array, scatter: Array | float, count: Array | float) -> Array:
        d, df, scale = self.groups[1], self.df + count, self.scale + scatter
        log_normalizer = df * d / 2 * math.log(2) + multigammaln(df / 2, d)
        trace = (matmul(params, scale) * params).sum((-2, -1))
        kernel = df * log_diagonal(cholesky(scale)) + (df + d + 1) * log_diagonal(params) - trace / 2
        return (kernel - log_normalizer).sum()

    def draw(self, noise: Noise, count: int) -> Array:
        return self._draw_whiteners(noise, jnp.zeros((count, *self.scale.shape)), jnp.zeros(count))

    def log_prior(self, params: Array) -> Array:
        return self._log_inverse_wishart(params, 0.0, 0.0)

    def log_peak(self, params: Array) -> Array:
        """The log density at the component's own mean."""
        return log_diagonal(params).sum(-1) - self.location_size * HALF_LOG_2PI

    def log_likelihood(self, location: Array, params: Array, block: Array) -> Array:
        residuals = (block - location[:, None]).reshape(*self.groups, -1)
        squares = matmul(params, residuals).reshape(block.shape) ** 2
        distance = sum(squares) if len(squares) <= UNROLL_UP_TO else squares.sum(0)
        return self.log_peak(params) - distance / 2

    def draw_row(self, key: Array, location: Array, params: Array, covariates: Array) -> Array:
        return location + matvec(invert_lower(params), jax.random.normal(key, self.groups)).ravel()

    def moments(self, centre: Array, weights: Array, block: Array) -> Array:
        """Weighted second moments of (1, row - centre), which ``as_tally`` takes apart."""
        residuals = (block - centre[:, None]).reshape(*self.groups, -1)
        augmented = jnp.pad(residuals, ((0, 0), (1, 0), (0, 0)), constant_values=1.0)
        if self.groups[1] > UNROLL_UP_TO:
            return matmul(augmented * weights, augmented.mT)
        return ((augmented * weights)[:, :, None] * augmented[:, None]).sum(-1)

    def as_tally(self, centres: Array, moments: Array) -> Tally:
        return Tally(self.grouped(centres), moments[..., 0, 0, 0], moments[..., 1:, 0], moments[..., 1:, 1:])

    def log_tally_likelihood(self, params: Array, tally: Tally) -> Array:
        """The log likelihood of tallied rows, for a component located at the tally's centre."""
        distance = (matmul(params, tally.scatter) * params).sum((-3, -2, -1))
        return tally.size * self.log_peak(params) - distance / 2

    def draw_conditional(self, noise: Noise, tally: Tally) -> Array:
        """Whiteners from their full conditionals, for components located at the tally's centres."""
        return self._draw_whiteners(noise, tally.scatter, tally.size)

    def location_conditional(self, params: Array, tally: Tally, zeta: Array) -> tuple[Array, Array]:
        """Mean and covariance factor of the likelihood times the ensemble's Gaussian factor."""
        precision = matmul(params.mT, params)
        count = tally.size[..., None, None, None]
        factor = invert_lower(cholesky(count * precision + zeta * jnp.eye(self.groups[1]))).mT
        pull = matvec(precision, tally.total) - zeta * tally.centre
        return tally.centre + matvec(factor, matvec(factor.mT, pull)), factor

    def estimate(self, tally: Tally) -> tuple[Array, Array]:
        """Locations and whiteners that fit centred tallies."""
        df = (self.df + tally.size)[:, None, None, None]
        params = invert_lower(cholesky((self.scale + tally.scatter) / df))
        return tally.centre.reshape(len(df), -1), params

    def propose(self, noise: Noise, tally: Tally) -> tuple[Array, Array]:
        """Locations and whiteners from about the posterior of centred tallies."""
        params = self._draw_whiteners(noise, tally.scatter, jnp.maximum(tally.size - 1, 0))
        normals = noise.normal(*tally.centre.shape) / jnp.sqrt(jnp.maximum(tally.size, 1))[:, None, None]
        offsets = matvec(invert_lower(params), normals)
        return (tally.centre + offsets).reshape(len(params), -1), params

    def log_proposal(self, location: Array, params: Array, tally: Tally) -> Array:
        """The density of ``propose`` for one component."""
        sharpened = params * jnp.sqrt(jnp.maximum(tally.size, 1))
        distance = (matvec(sharpened, self.grouped(location) - tally.centre) ** 2).sum()
        log_covariance = self._log_inverse_wishart(params, tally.scatter, jnp.maximum(tally.size - 1, 0))
        return log_covariance + self.log_peak(sharpened) - distance / 2

    def given_observed(self, location: Array, params: Array, row: Array) -> tuple[Array, Array, Array]:
        """For a row with NaN gaps: the density of what was seen, and the gaps' conditional mean and factor.

        The factor turns standard normals of shape (G, d) into deviations, which are 0 in seen cells.
        """
        gaps = self.grouped(jnp.isnan(row))
        residual = jnp.where(gaps, 0.0, self.grouped(jnp.nan_to_num(row) - location))
        precision = matmul(params.mT, params)
        root = cholesky(jnp.where(outer(gaps, gaps), precision, jnp.eye(self.groups[1])))
        factor = invert_lower(root).mT * gaps[..., None]
        residual -= matvec(factor, matvec(factor.mT, matvec(precision, residual)))
        log_gap_peak = log_diagonal(root).sum() - gaps.sum() * HALF_LOG_2PI
        log_density = self.log_peak(params) - log_gap_peak - (matvec(params, residual) ** 2).sum() / 2
        return log_density, location + residual.ravel(), factor

    @property
    def site_name(self) -> str:
        return "variances" if self.diagonal else "covariances"

    def to_sites(self, params: Array) -> dict[str, Array]:
        root = invert_lower(params)
        covariance = matmul(root, root.mT)
        if self.diagonal:
            return {self.site_name: covariance[..., 0, 0]}
        # A few units in the last place keep a nearly singular matrix positive definite after rounding.
        d = self.groups[1]
        margin = 1 + 4 * d * jnp.finfo(root.dtype).eps * jnp.eye(d)
        return {self.site_name: ((covariance + covariance.mT) / 2 * margin)[..., 0, :, :]}

    def from_sites(self, sites: Mapping[str, Any]) -> Array:
        value = jnp.asarray(sites[self.site_name], float)
        return invert_lower(cholesky(value[..., None, None] if self.diagonal else value[..., None, :, :]))
