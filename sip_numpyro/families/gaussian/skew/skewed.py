"""Skewed margins on a normal copula: each residual is normal after the transform of ``numerics.skew``.

The location is then each column's median. The parameters are the flat whitener, and then each column's
skewness. That times the column's scale has no unit: it is the site ``skews``, with a standard normal prior.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float
from numpyro import distributions as dist
from numpyro.distributions import constraints

from ....distributions.site import Site
from ....numerics import skew
from ....numerics.densities import draw_logistic, log_logistic
from ....numerics.matrices.linalg import invert_lower
from ....numerics.moments import Moments
from ....numerics.random_numbers import RandomNumbers
from ....numerics.rows import Rows
from ....numerics.shapes import Block, InBlock, Location, Matrix, PerRow, RandomKey, Scalar, SlotMask
from ....tables.units import Units
from ...components import Atom, Params, Shared
from ...protocol import ComponentFamily, Program, Row, SiteInfo, Sites
from ...updates import Allocated, Update
from ..conditionals import Margins
from ..normal import Normal
from ..wishart import Wishart
from .search import search_skewness
from .updates import update_covariances, update_locations, update_skewness

POWERS = (0.02, 0.5)


class Fit(NamedTuple):
    moments: Moments  # of the median plus the transformed residuals from it
    median: Float[Array, "*count D"]
    skewness: Float[Array, "*count D"]
    spread: Float[Array, "*count D"]  # of the skewness


class Skewed(Normal, Wishart):
    """Each cluster needs its own scales. The methods that this class inherits see only the normal part."""

    @property
    def is_normal(self) -> bool:
        return False

    @property
    def blank_params(self) -> Params:
        return self._packed(super().blank_params, jnp.zeros(self.location_size))

    def _packed(self, whitener: Array, skewness: Float[Array, "... D"]) -> Float[Array, "... params"]:
        return jnp.concatenate([whitener.reshape(*skewness.shape[:-1], -1), skewness], -1)

    def _whitener(self, params: Float[Array, "... params"]) -> Array:
        return params[..., : math.prod(self.scale.shape)].reshape(*params.shape[:-1], *self.scale.shape)

    def skewness(self, params: Float[Array, "... params"]) -> Float[Array, "... D"]:
        return params[..., -self.location_size :]

    def with_skewness(self, atom: Atom, skewness: Float[Array, "... D"]) -> Atom:
        return atom._replace(params=self._packed(self._whitener(atom.params), skewness))

    def flow(self) -> None:
        return None

    def normal_part(self, atom: Atom) -> Atom:
        return atom._replace(params=self._whitener(atom.params))

    def with_normal_part(self, atom: Atom, part: Atom) -> Atom:
        return part._replace(params=self._packed(part.params, self.skewness(atom.params)))

    def _scales_of(self, whitener: Array) -> Float[Array, "... D"]:
        return jnp.sqrt((invert_lower(whitener) ** 2).sum(-1)).reshape(*whitener.shape[:-3], -1)

    def scales(self, params: Float[Array, "... params"]) -> Float[Array, "... D"]:
        """The standard deviations of the normal residuals."""
        return self._scales_of(self._whitener(params))

    def margins(self, atom: Atom) -> Margins:
        skewness = self.skewness(atom.params)
        return Margins(atom.location, skewness, jnp.broadcast_to(self.shared["skew_powers"], skewness.shape))

    def transform(self, margins: Margins, cells: Array) -> skew.Transformed:
        transformed = skew.transform(cells - margins.location, margins.skewness, margins.power)
        return jax.lax.optimization_barrier(transformed)  # or XLA would compute it again for each use

    def inverse_transform(self, margins: Margins, residuals: Array) -> Array:
        return margins.location + skew.inverse_transform(residuals, margins.skewness, margins.power)

    def shifted(self, atom: Atom, shift: Location) -> tuple[Atom, Scalar]:
        """The component with its location shifted and the ends of its short tails kept, and the Jacobian.

        The opposite shift undoes it.
        """
        skewness = self.skewness(atom.params)
        log_distance = jnp.log1p(skewness * shift)  # from the short tail's end, as a ratio
        moved, log_jacobian = self.stretched(atom, (1 - self.shared["skew_powers"]) * log_distance)
        moved = self.with_skewness(
            Atom(atom.location + shift, moved.params), skewness * jnp.exp(-log_distance)
        )
        return moved, log_jacobian - 2 * log_distance.sum()

    # The priors

    def _powers_prior(self) -> dist.Distribution:
        return dist.Uniform(*POWERS, validate_args=False).expand([self.location_size]).to_event()

    def log_powers_prior(self, powers: Float[Array, " D"]) -> Scalar:
        prior = self._powers_prior()
        return jnp.where(prior.support(powers), prior.log_prob(powers), -jnp.inf)

    def log_skewness_priors(self, skewness: Array, scales: Array) -> Array:
        return norm.logpdf(skewness * scales) + jnp.log(scales)

    def start_shared(self, hyperparameters: Shared) -> Shared:
        powers = jnp.full(self.location_size, np.mean(POWERS), float)
        return {**super().start_shared(hyperparameters), "skew_powers": powers}

    def log_shared_prior(self, shared: Shared) -> Scalar:
        return super().log_shared_prior(shared) + self.log_powers_prior(shared["skew_powers"])

    def draw_params(self, rng: RandomNumbers, count: int) -> Float[Array, "count params"]:
        whiteners = super().draw_params(rng, count)
        return self._packed(whiteners, rng.normal(count, self.location_size) / self._scales_of(whiteners))

    def log_prior(self, params: Params) -> Scalar:
        of_skewness = self.log_skewness_priors(self.skewness(params), self.scales(params)).sum()
        return super().log_prior(self._whitener(params)) + of_skewness

    # Densities and draws

    def _of_residuals(self, atom: Atom) -> Atom:
        return Atom(jnp.zeros_like(atom.location), self._whitener(atom.params))

    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        residuals = self.transform(jax.tree.map(lambda x: x[:, None], self.margins(atom)), block)
        return super().log_likelihood(self._of_residuals(atom), residuals.value) + residuals.log_slope.sum(0)

    def log_density_with_missing(self, atom: Atom, row: Row) -> Scalar:
        missing = jnp.isnan(row)
        residuals = self.transform(self.margins(atom), jnp.where(missing, 0.0, row))
        seen = jnp.where(missing, row, residuals.value)
        log_normal = super().log_density_with_missing(self._of_residuals(atom), seen)
        return log_normal + residuals.log_slope.sum(where=~missing)

    def impute(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix:
        margins = self.margins(own)
        residuals = super().impute(key, self._of_residuals(own), self.transform(margins, matrix).value)
        return jnp.where(jnp.isnan(matrix), self.inverse_transform(margins, residuals), matrix)

    # Sampling

    @property
    def component_updates(self) -> list[Update]:
        return [
            Update(update_skewness, "accept_skews"),
            Update(update_locations, "accept_means"),
            Update(update_covariances, "failed_covariances"),
        ]

    def estimate(self, rng: RandomNumbers, state: Allocated) -> Allocated:
        return ComponentFamily.estimate(self, rng, state)

    def fit(self, statistics: Array, near: Row) -> Fit:
        plain = super().fit(statistics, near)
        return Fit(plain, plain.location, jnp.zeros_like(near), jnp.ones_like(near))

    def refine(self, fit: Fit, rows: Rows, weights: PerRow) -> Fit:
        plain, powers = fit.moments, self.shared["skew_powers"]
        scatter = jnp.diagonal(self.scale + plain.scatter, 0, -2, -1).ravel()
        scales = jnp.sqrt(scatter / (plain.size + self.df - self.groups[1] + 1))
        median, skewness, spread = search_skewness(rows, weights, plain.location, scales, powers)

        def of_block(block: Block, weights: InBlock) -> Array:
            residuals = skew.transform(block - median[:, None], skewness[:, None], powers[:, None]).value
            return self.statistics(residuals, weights, jnp.zeros_like(median))

        return Fit(super().fit(rows.total(of_block, weights), median), median, skewness, spread)

    def typical(self, fit: Fit) -> Atom:
        return Atom(fit.median, self._packed(super().typical(fit.moments).params, fit.skewness))

    def propose(self, rng: RandomNumbers, fits: Fit) -> Atom:
        drawn = super().propose(rng, fits.moments)
        at_median = Atom(
            fits.median, self._packed(drawn.params, draw_logistic(rng, fits.skewness, fits.spread))
        )
        return jax.vmap(self.shifted)(at_median, drawn.location - fits.median)[0]

    def log_proposal(self, atom: Atom, fit: Fit) -> Scalar:
        (_, params), log_jacobian = self.shifted(atom, fit.median - atom.location)
        of_normal = super().log_proposal(Atom(atom.location, self._whitener(params)), fit.moments)
        of_skewness = log_logistic(self.skewness(params), fit.skewness, fit.spread).sum()
        return of_normal + of_skewness + log_jacobian

    # Sites

    @property
    def sites(self) -> dict[str, SiteInfo]:
        own = {"skew_powers": SiteInfo(("column",)), "skews": SiteInfo(("component", "column"))}
        return {**super().sites, **own}

    def to_sites(self, params: Float[Array, "K params"], shared: Shared) -> dict[str, Array]:
        skews = self.skewness(params) * self.scales(params)
        return {**super().to_sites(self._whitener(params), shared), "skews": skews}

    def params_from_sites(self, sites: Sites) -> Float[Array, "K params"]:
        whiteners = super().params_from_sites(sites)
        return self._packed(whiteners, sites["skews"] / self._scales_of(whiteners))

    def sample_sites(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        shape = (len(live), self.location_size)
        skews = Site(
            lambda key: jax.random.normal(key, shape),
            lambda skews: norm.logpdf(skews).sum(where=live[:, None]),
            constraints.real,
            shape,
        )
        own: dict[str, Any] = {"skews": skews, "skew_powers": self._powers_prior()}
        sites = super().sample_sites(program, live, units)
        return sites | {
            name: program.sample(name, prior, self.sites[name].dims) for name, prior in own.items()
        }

    def outline(self, estimates: Sites, pair: list[int], prob: float) -> Float[np.ndarray, "points 2"]:
        skewness = estimates["skews"][pair] / np.sqrt(self.covariance_among(estimates, pair).diagonal())
        residuals = self.contour(estimates, pair, -2 * np.log1p(-prob))
        skewed = skew.inverse_transform(residuals, skewness, estimates["skew_powers"][pair])
        return estimates["means"][pair] + np.asarray(skewed)

    def standard_quantiles(self, sites: Sites, place: int, scores: np.ndarray) -> np.ndarray:
        skews, powers = (sites[name][:, place, None] for name in ("skews", "skew_powers"))
        return np.asarray(skew.inverse_transform(scores, skews, powers), float)
