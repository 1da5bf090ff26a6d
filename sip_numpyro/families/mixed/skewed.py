"""Skewed margins on a normal copula: each residual is normal once ``numerics.skew`` has straightened it.

The location is then each column's median. The parameters end with each column's lean. A lean times its
column's scale has no unit: that is the site ``skews``, which has a standard normal prior.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float
from numpyro import distributions as dist
from numpyro.distributions import constraints

from ...distributions.site import Site
from ...numerics import skew
from ...numerics.densities import draw_logistic, log_logistic
from ...numerics.linalg import invert_lower
from ...numerics.noise import Noise
from ...numerics.rows import Rows
from ...numerics.shapes import Location, PerRow, Scalar, SlotMask
from ...tables.units import Units
from .. import shift_split
from ..components import Atom, Children, Params, Shared
from ..gaussian.moments import Moments
from ..parts import Leans, Margins
from ..protocol import Program, Sites
from .lean_search import search_leans
from .measures import Measures

POWERS = (0.02, 0.5)


class Fit(NamedTuple):
    moments: Moments  # of the anchor plus the straightened residuals from it
    anchor: Float[Array, "*count D"]
    lean: Float[Array, "*count D"]
    spread: Float[Array, "*count D"]  # of the lean


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Skewed(Measures, Leans):
    shape_site = "skew_powers"

    @property
    def blank_params(self) -> Params:
        return jnp.concatenate([super().blank_params, jnp.zeros(self.location_size)])

    def _leans(self, params: Float[Array, "... params"]) -> Float[Array, "... D"]:
        return params[..., -self.location_size :]

    def with_leans(self, atom: Atom, leans: Float[Array, "... D"]) -> Atom:
        return atom._replace(params=jnp.concatenate([atom.params[..., : -self.location_size], leans], -1))

    def scales(self, params: Float[Array, "... params"]) -> Float[Array, "... D"]:
        root = invert_lower(self.core_atom(Atom(jnp.zeros(0), params)).params)
        return jnp.sqrt((root**2).sum(-1)).reshape(*params.shape[:-1], -1)

    def margins(self, atom: Atom) -> Margins:
        leans = self._leans(atom.params)
        return Margins(atom.location, leans, jnp.broadcast_to(self.shape, leans.shape))

    def straighten(self, margins: Margins, cells: Array) -> skew.Straightened:
        # The barrier stops XLA from computing it again for each use.
        return jax.lax.optimization_barrier(
            skew.straighten(cells - margins.location, margins.lean, margins.power)
        )

    def bend(self, margins: Margins, residuals: Array) -> Array:
        return margins.location + skew.bend(residuals, margins.lean, margins.power)

    def slid(self, atom: Atom, shift: Location) -> tuple[Atom, Scalar]:
        leans = self._leans(atom.params)
        log_distance = jnp.log1p(leans * shift)  # from the short tail's end, as a ratio
        moved, log_jacobian = self.stretched(atom, (1 - self.shape) * log_distance)
        moved = self.with_leans(
            moved._replace(location=atom.location + shift), leans * jnp.exp(-log_distance)
        )
        return moved, log_jacobian - 2 * log_distance.sum()

    # The priors

    def _powers_prior(self) -> dist.Distribution:
        return dist.Uniform(*POWERS, validate_args=False).expand([self.location_size]).to_event()

    def log_powers_prior(self, powers: Float[Array, " D"]) -> Scalar:
        prior = self._powers_prior()
        return jnp.where(prior.support(powers), prior.log_prob(powers), -jnp.inf)

    def log_lean_priors(self, leans: Array, scales: Array) -> Array:
        return norm.logpdf(leans * scales) + jnp.log(scales)

    def start_shared(self, hyperparameters: Shared) -> Shared:
        powers = jnp.full(self.location_size, np.mean(POWERS), float)
        return {**super().start_shared(hyperparameters), "skew_powers": powers}

    def log_shared_prior(self, shared: Shared) -> Scalar:
        return super().log_shared_prior(shared) + self.log_powers_prior(shared["skew_powers"])

    def draw_params(self, noise: Noise, count: int) -> Float[Array, "count params"]:
        whiteners = super().draw_params(noise, count)
        return jnp.hstack([whiteners, noise.normal(count, self.location_size) / self.scales(whiteners)])

    def log_prior(self, params: Params) -> Scalar:
        return (
            super().log_prior(params) + self.log_lean_priors(self._leans(params), self.scales(params)).sum()
        )

    # Blind splits shift the leans.

    def draw_splits(self, noise: Noise, shares: Float[Array, "count 2"]) -> Any:
        return super().draw_splits(noise, shares), shift_split.draw_gaps(
            noise, len(shares), self.location_size
        )

    def split(self, parent: Atom, first_share: Scalar, second_share: Scalar, drawn: Any) -> Children:
        of_core, gap = drawn
        born, leans = super().split(parent, first_share, second_share, of_core), self._leans(parent.params)
        return born._replace(
            first=self.with_leans(born.first, leans + second_share * gap),
            second=self.with_leans(born.second, leans - first_share * gap),
        )

    def merge(self, children: Children) -> Atom:
        return self.with_leans(super().merge(children), self._leans(shift_split.merge(children).params))

    def log_split_density(self, parent: Atom, children: Children) -> Scalar:
        gap = self._leans(shift_split.gap_between(children).params)
        return super().log_split_density(parent, children) + shift_split.log_gap_density(gap)

    # Fitted proposals

    def fit(self, rows: Rows, weights: PerRow, rough: bool) -> Fit:
        plain = super().fit(rows, weights, rough)
        if rough:
            return Fit(plain, plain.location, jnp.zeros_like(plain.location), jnp.ones_like(plain.location))
        scatter = jnp.diagonal(self.core.scale + plain.scatter, 0, -2, -1).ravel()
        scales = jnp.sqrt(scatter / (plain.size + self.core.df - self.core.groups[1] + 1))
        anchor, lean, spread = search_leans(rows, weights, plain.location, scales, self.shape)
        straight = skew.straighten(rows.blocks - anchor[:, None], lean[:, None], self.shape[:, None]).value
        return Fit(
            self._moments(rows.with_blocks(anchor[:, None] + straight), weights, anchor), anchor, lean, spread
        )

    def typical(self, tally: Fit) -> Atom:
        return self.with_leans(super().typical(tally.moments)._replace(location=tally.anchor), tally.lean)

    def propose(self, noise: Noise, tally: Fit) -> Atom:
        drawn = super().propose(noise, tally.moments)
        leans = draw_logistic(noise, tally.lean, tally.spread)
        at_anchor = self.with_leans(drawn._replace(location=tally.anchor), leans)
        return jax.vmap(self.slid)(at_anchor, drawn.location - tally.anchor)[0]

    def log_proposal(self, atom: Atom, tally: Fit) -> Scalar:
        at_anchor, log_jacobian = self.slid(atom, tally.anchor - atom.location)
        of_core = super().log_proposal(at_anchor._replace(location=atom.location), tally.moments)
        of_leans = log_logistic(self._leans(at_anchor.params), tally.lean, tally.spread).sum()
        return of_core + of_leans + log_jacobian

    # Sites

    @property
    def required_sites(self) -> list[str]:
        return [*super().required_sites, "skews"]

    def to_sites(self, params: Float[Array, "K params"], shared: Shared) -> dict[str, Array]:
        return {**super().to_sites(params, shared), "skews": self._leans(params) * self.scales(params)}

    def params_from_sites(self, sites: Sites) -> Float[Array, "K params"]:
        whiteners = super().params_from_sites(sites)
        return jnp.hstack([whiteners, sites["skews"] / self.scales(whiteners)])

    def sample_sites(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        shape = (len(live), self.location_size)
        site = Site(
            lambda key: jax.random.normal(key, shape),
            lambda skews: norm.logpdf(skews).sum(where=live[:, None]),
            constraints.real,
            shape,
        )
        return {
            **super().sample_sites(program, live, units),
            "skews": program.sample("skews", site, ["component", "column"]),
            "skew_powers": program.sample("skew_powers", self._powers_prior(), ["column"]),
        }

    def outline(self, estimates: Sites, pair: list[int], prob: float) -> Float[np.ndarray, "points 2"]:
        spread = estimates[self.core.site]
        leans = estimates["skews"] / np.sqrt(spread.diagonal() if self.core.correlated else spread)
        ring = self.core.ring(estimates, pair, -2 * np.log1p(-prob))
        return estimates["means"][pair] + np.asarray(
            skew.bend(ring, leans[pair], estimates["skew_powers"][pair])
        )

    def standard_quantiles(self, sites: Sites, place: int, scores: np.ndarray) -> np.ndarray:
        skews, powers = (sites[name][:, place, None] for name in ("skews", "skew_powers"))
        return np.asarray(skew.bend(scores, skews, powers), float)
