"""Each component has its own inverse-Wishart covariance: of all columns together, or of each alone."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ...distributions.site import Rescaled, Site
from ...numerics.noise import Noise, with_noise
from ...numerics.shapes import RandomKey, Scalar, SlotMask
from ...tables.units import Units
from ..abilities import Collapses
from ..components import Atom, Children, Params, Shared
from ..protocol import Program, Sites
from . import moment_split
from .base import Gaussian
from .moments import Moments
from .predictive import Located
from .whiteners import Blocks, InverseWishart, covariance_of, reported, whitener_of


@jax.jit
def _draw_whiteners(key: RandomKey, distribution: InverseWishart) -> Blocks:
    return with_noise(key, distribution.draw)


def _to_site(whitener: Blocks, correlated: bool) -> Float[Array, "..."]:
    return reported(whitener)[..., 0, :, :] if correlated else covariance_of(whitener)[..., 0, 0]


def from_site(value: Float[Array, "..."], correlated: bool) -> Blocks:
    value = jnp.asarray(value, float)
    return whitener_of(value[..., None, :, :] if correlated else value[..., None, None])


def covariance_site(prior: InverseWishart, counted: Array, correlated: bool, units: Units) -> Site:
    """Covariances in the data's units, one for each entry of ``counted``; the others are padding."""
    factor = units.scale[:, None] * units.scale if correlated else units.scale**2
    log_jacobian = (prior.scale.shape[-1] + 1) * jnp.log(units.scale).sum()
    each = prior.updated(jnp.zeros((*counted.shape, 1, 1, 1)), jnp.zeros(counted.shape))

    def draw(key: RandomKey) -> Array:
        return factor * _to_site(_draw_whiteners(key, each), correlated)

    def log_density(value: Array) -> Scalar:
        return (prior.log_prob(from_site(value / factor, correlated)) - log_jacobian).sum(where=counted)

    support = Rescaled(constraints.positive_definite if correlated else constraints.positive, 0.0, factor)
    return Site(draw, log_density, support, (*counted.shape, *factor.shape))


class Wishart(Gaussian, Collapses):
    """A component's parameters are its whitener."""

    site: ClassVar[str]

    @property
    def prior(self) -> InverseWishart:
        return InverseWishart(self.scale, self.df)

    @property
    def blank_params(self) -> Params:
        return jnp.broadcast_to(jnp.eye(self.groups[1]), self.scale.shape)

    def whitener(self, params: Blocks) -> Blocks:
        return params

    def draw_given(self, noise: Noise, scatter: Blocks, size: Float[Array, " count"]) -> Blocks:
        return self.prior.updated(scatter, size).draw(noise)

    def log_density_given(self, params: Params, scatter: Blocks, size: Scalar) -> Scalar:
        return self.prior.updated(scatter, size).log_prob(params)

    def typical_given(self, scatter: Blocks, size: Float[Array, " count"]) -> Blocks:
        return self.prior.updated(scatter, size).typical()

    def posteriors(self, scatter: Blocks, size: Float[Array, " count"], rest: Any) -> InverseWishart:
        return self.prior.updated(scatter, size)

    def predictives(self, locations: Float[Array, "K D"], tally: Moments) -> Located:
        return Located.of(
            self.grouped(locations), self.prior.updated(tally.about(locations).scatter, tally.size)
        )

    def drawn_whiteners(self, params: Blocks, shared: Shared, live: SlotMask) -> tuple[Blocks, SlotMask]:
        return params, live

    def draw_splits(self, noise: Noise, shares: Float[Array, "count 2"]) -> Atom:
        return moment_split.draw_splits(noise, shares, self.groups)

    def split(self, parent: Atom, first_share: Scalar, second_share: Scalar, drawn: Atom) -> Children:
        return moment_split.split(parent, first_share, second_share, drawn)

    def merge(self, children: Children) -> Atom:
        return moment_split.merge(children)

    def log_split_density(self, parent: Atom, children: Children) -> Scalar:
        return moment_split.log_split_density(parent, children)

    @property
    def required_sites(self) -> list[str]:
        return [self.site]

    def to_sites(self, params: Blocks, shared: Shared) -> dict[str, Array]:
        return {self.site: _to_site(params, self.correlated), **shared}

    def params_from_sites(self, sites: Sites) -> Blocks:
        return from_site(sites[self.site], self.correlated)

    def sample_covariances(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        site = covariance_site(self.prior, live, self.correlated, units)
        return {self.site: program.sample(self.site, site, self.site_dims(self.site, len(site.event_shape)))}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Full(Wishart):
    correlated = True
    site = "covariances"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Diagonal(Wishart):
    correlated = False
    site = "variances"
