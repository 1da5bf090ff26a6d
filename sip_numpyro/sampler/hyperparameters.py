"""Steps 4 and 5: gamma and zeta, and the learned covariance scale, by random walks on the log scale."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..model.noise import Noise
from ..model.prior import Prior
from ..model.state import Mixture
from .metropolis import accepts


def _walk(
    noise: Noise, value: Array, step: Array, log_density: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Elementwise, so ``log_density`` must not couple the entries of ``value``."""
    log_factor = step * noise.normal(*value.shape)
    proposed = value * jnp.exp(log_factor)
    old, new = jax.vmap(log_density)(jnp.stack([value, proposed]))
    accept = accepts(noise.uniform(*value.shape), new - old + log_factor)
    return jnp.where(accept, proposed, value), accept.astype(float).mean()


def _log_repulsions(mixture: Mixture, prior: Prior) -> Array:
    """All factors of the joint density that hold gamma or zeta, but for their own priors."""
    terms = prior.size_terms(mixture.gamma, mixture.zeta)[mixture.size - 1]
    return terms + prior.log_weight_repulsion(mixture) + prior.log_location_kernel(mixture)


def update_gamma(noise: Noise, mixture: Mixture, prior: Prior, step: Array) -> tuple[Mixture, Array]:
    def at(gamma: Array) -> Mixture:
        return mixture._replace(gamma=gamma, zeta=mixture.zeta if prior.rho is None else prior.rho * gamma)

    def log_density(gamma: Array) -> Array:
        return prior.gamma.log_prob(gamma) + _log_repulsions(at(gamma), prior)

    gamma, rate = _walk(noise, mixture.gamma, step, log_density)
    return at(gamma), rate


def update_zeta(noise: Noise, mixture: Mixture, prior: Prior, step: Array) -> tuple[Mixture, Array]:
    def log_density(zeta: Array) -> Array:
        return prior.zeta.log_prob(zeta) + _log_repulsions(mixture._replace(zeta=zeta), prior)

    zeta, rate = _walk(noise, mixture.zeta, step, log_density)
    return mixture._replace(zeta=zeta), rate


def update_cov_scale(noise: Noise, mixture: Mixture, prior: Prior) -> tuple[Mixture, Array]:
    """The covariances act on each column's scale as a gamma likelihood, whose shape sets the step."""
    shape, rate = prior.family.scale_likelihood(mixture.components.params, mixture.live)

    def log_density(scale: Array) -> Array:
        return prior.learned["cov_scale"].log_prob(scale) + shape * jnp.log(scale) - rate * scale

    scale, acceptance = _walk(noise, mixture.cov_scale, 2.4 / jnp.sqrt(shape + 1), log_density)
    return mixture._replace(cov_scale=scale), acceptance
