"""A new built-in family in one file: independent logistic columns, each with a scale of its own."""

import dataclasses

import jax
import jax.numpy as jnp
from jax.scipy.stats import logistic, norm
from numpyro.distributions import constraints

from sip_numpyro.distributions.site import Site
from sip_numpyro.families.laplace.family import LaplaceFamily
from sip_numpyro.families.sites import SiteInfo, Sites
from sip_numpyro.tables.units import Units


class LogisticSites(Sites):
    declared = {"scales": SiteInfo(("component", "column"), unit=lambda scale: scale)}

    def from_params(self, params, shared):
        return {"scales": jnp.exp(params)}

    def to_params(self, sites):
        return jnp.log(jnp.asarray(sites["scales"], float))

    def sample(self, program, live, units):
        shape = len(live), self.family.width
        site = Site(
            lambda key: units.scale * jnp.exp(jax.random.normal(key, shape) - 2),
            lambda x: (norm.logpdf(jnp.log(x / units.scale), -2) - jnp.log(x)).sum(where=live[:, None]),
            constraints.positive,
            shape,
        )
        return {"scales": program.sample("scales", site, self.declared["scales"].dims)}

    def choose_units(self, matrix):
        return Units.of(matrix)

    def location_units(self, units):
        return units

    def log_jacobian(self, units, size):
        return size * jnp.log(units.scale).sum()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Logistic(LaplaceFamily):
    """The parameters are the log scales, with the prior N(-2, 1)."""

    width: int

    sites = property(LogisticSites)
    location_size = property(lambda self: self.width)
    blank_params = property(lambda self: jnp.zeros(self.width))

    @classmethod
    def build(cls, options, columns):
        return cls(columns.width)

    def draw_params(self, rng, count):
        return rng.normal(count, self.width) - 2

    def log_prior(self, params):
        return norm.logpdf(params, -2).sum()

    def log_likelihood(self, atom, block):
        return logistic.logpdf(block.T, atom.location, jnp.exp(atom.params)).sum(1)

    def impute(self, key, own, matrix):
        drawn = own.location + jnp.exp(own.params) * jax.random.logistic(key, matrix.shape)
        return jnp.where(jnp.isnan(matrix), drawn, matrix)
