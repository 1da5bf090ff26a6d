"""Each component has its own inverse-Wishart covariance: of all columns together, or of each alone."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ....distributions.site import Rescaled, Site
from ....numerics.matrices.linalg import inverse_root
from ....numerics.random_numbers import NUMBERS_PER_GAMMA, RandomNumbers
from ....numerics.shapes import RandomKey, Scalar, SlotMask
from ....tables.units import Units
from ...components import Params, Shared, Values
from ...sites import Program, SiteInfo
from ..whiteners import Blocks, InverseWishart, covariance_of, reported
from .structure import COVARIANCES, VARIANCES, Covariance


@jax.jit
def _draw_whiteners(key: RandomKey, distribution: InverseWishart) -> Blocks:
    return distribution.draw(RandomNumbers(key, NUMBERS_PER_GAMMA * distribution.scale.size))


def _to_site(whitener: Blocks, correlated: bool) -> Float[Array, "..."]:
    return reported(whitener)[..., 0, :, :] if correlated else covariance_of(whitener)[..., 0, 0]


def from_site(value: Float[Array, "..."], correlated: bool) -> Blocks:
    value = jnp.asarray(value, float)
    return inverse_root(value[..., None, :, :] if correlated else value[..., None, None])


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


class Wishart(Covariance):
    """A component's parameters are its whitener."""

    site: ClassVar[str]
    has_own_scales = True

    @property
    def blank_params(self) -> Params:
        return jnp.broadcast_to(jnp.eye(self.groups[1]), self.scale.shape)

    def whitener(self, params: Blocks) -> Blocks:
        return params

    @property
    def sites(self) -> dict[str, SiteInfo]:
        return {self.site: COVARIANCES if self.correlated else VARIANCES, **super().sites}

    def to_sites(self, params: Blocks, shared: Shared) -> dict[str, Array]:
        return {self.site: _to_site(params, self.correlated), **shared}

    def params_from_sites(self, sites: Values) -> Blocks:
        return from_site(sites[self.site], self.correlated)

    def sample_covariances(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        site = covariance_site(self.prior, live, self.correlated, units)
        return {self.site: program.sample(self.site, site, self.sites[self.site].dims)}


@jax.tree_util.register_dataclass
class Full(Wishart):
    correlated = True
    site = "covariances"


@jax.tree_util.register_dataclass
class Diagonal(Wishart):
    correlated = False
    site = "variances"
