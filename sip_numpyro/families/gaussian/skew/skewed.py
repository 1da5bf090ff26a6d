"""The skewed family: its density, with its proposal, its sites and its updates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ....distributions.site import Site
from ....numerics import skew
from ....numerics.densities import draw_logistic, log_logistic
from ....numerics.moments import Moments
from ....numerics.random_numbers import RandomNumbers
from ....numerics.rows import Rows
from ....numerics.shapes import Block, InBlock, PerRow, Scalar, SlotMask
from ....tables.units import Units
from ...components import Atom, Row, Shared, Values, part
from ...proposal import Proposal
from ...sites import Program, SiteInfo
from ...updates import Allocated, Update
from ..closed_forms import NormalForms
from ..normal import NormalSites
from ..proposal import NormalProposal
from .density import SkewedDensity
from .search import search_skewness
from .updates import update_covariances, update_locations, update_skewness


class Fit(NamedTuple):
    moments: Moments  # of the median plus the transformed residuals from it
    median: Float[Array, "*count D"]
    skewness: Float[Array, "*count D"]
    spread: Float[Array, "*count D"]  # of the skewness


class SkewedProposal(NormalProposal):
    family: SkewedDensity

    def from_statistics(self, statistics: Array, near: Row) -> Fit:
        plain = super().from_statistics(statistics, near)
        return Fit(plain, plain.location, jnp.zeros_like(near), jnp.ones_like(near))

    def refine(self, fit: Fit, rows: Rows, weights: PerRow) -> Fit:
        plain, powers = fit.moments, self.family.shared["skew_powers"]
        scatter = jnp.diagonal(self.family.covariance.scale + plain.scatter, 0, -2, -1).ravel()
        scales = jnp.sqrt(
            scatter / (plain.size + self.family.covariance.df - self.family.covariance.groups[1] + 1)
        )
        median, skewness, spread = search_skewness(rows, weights, plain.location, scales, powers)

        def of_block(block: Block, weights: InBlock) -> Array:
            residuals = skew.transform(block - median[:, None], skewness[:, None], powers[:, None]).value
            return self.statistics(residuals, weights, jnp.zeros_like(median))

        return Fit(super().from_statistics(rows.total(of_block, weights), median), median, skewness, spread)

    def typical(self, fit: Fit) -> Atom:
        return Atom(fit.median, self.family.packed(super().typical(fit.moments).params, fit.skewness))

    def draw(self, rng: RandomNumbers, fits: Fit) -> Atom:
        drawn = super().draw(rng, fits.moments)
        at_median = Atom(
            fits.median, self.family.packed(drawn.params, draw_logistic(rng, fits.skewness, fits.spread))
        )
        return jax.vmap(self.family.shifted)(at_median, drawn.location - fits.median)[0]

    def log_prob(self, atom: Atom, fit: Fit) -> Scalar:
        (_, params), log_jacobian = self.family.shifted(atom, fit.median - atom.location)
        of_normal = super().log_prob(Atom(atom.location, self.family.whitener_of(params)), fit.moments)
        of_skewness = log_logistic(self.family.skewness(params), fit.skewness, fit.spread).sum()
        return of_normal + of_skewness + log_jacobian

    def estimate(self, rng: RandomNumbers, state: Allocated) -> Allocated:
        return Proposal.estimate(self, rng, state)


class SkewedSites(NormalSites):
    family: SkewedDensity

    @property
    def declared(self) -> dict[str, SiteInfo]:
        own = {"skew_powers": SiteInfo(("column",)), "skews": SiteInfo(("component", "column"))}
        return {**super().declared, **own}

    def from_params(self, params: Float[Array, "K params"], shared: Shared) -> dict[str, Array]:
        skews = self.family.skewness(params) * self.family.scales(params)
        return {**super().from_params(self.family.whitener_of(params), shared), "skews": skews}

    def to_params(self, values: Values) -> Float[Array, "K params"]:
        whiteners = super().to_params(values)
        return self.family.packed(whiteners, values["skews"] / self.family.scales_of(whiteners))

    def sample(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        shape = (len(live), self.family.location_size)
        skews = Site(
            lambda key: jax.random.normal(key, shape),
            lambda skews: norm.logpdf(skews).sum(where=live[:, None]),
            constraints.real,
            shape,
        )
        own: dict[str, Any] = {"skews": skews, "skew_powers": self.family.powers_prior()}
        sites = super().sample(program, live, units)
        return sites | {
            name: program.sample(name, prior, self.declared[name].dims) for name, prior in own.items()
        }


class SkewedForms(NormalForms):
    def outline(self, estimates: Values, pair: list[int], prob: float) -> Float[np.ndarray, "points 2"]:
        skewness = estimates["skews"][pair] / np.sqrt(
            self.family.covariance.covariance_among(estimates, pair).diagonal()
        )
        residuals = self.contour(estimates, pair, -2 * np.log1p(-prob))
        skewed = skew.inverse_transform(residuals, skewness, estimates["skew_powers"][pair])
        return estimates["means"][pair] + np.asarray(skewed)

    def standard_quantiles(self, sites: Values, place: int, scores: np.ndarray) -> np.ndarray:
        skews, powers = (sites[name][:, place, None] for name in ("skews", "skew_powers"))
        return np.asarray(skew.inverse_transform(scores, skews, powers), float)


@jax.tree_util.register_dataclass
class Skewed(SkewedDensity):
    proposal = part(SkewedProposal)
    sites = part(SkewedSites)
    flow = None
    closed_forms = part(SkewedForms)

    @property
    def component_updates(self) -> list[Update]:
        return [
            Update(update_skewness, "accept_skews"),
            Update(update_locations, "accept_means"),
            Update(update_covariances, "failed_covariances"),
        ]
