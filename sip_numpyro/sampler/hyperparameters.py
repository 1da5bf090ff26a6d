"""Steps 4 and 5: gamma and zeta, and the learned covariance scale, by random walks on the log scale."""

from collections.abc import Callable
from functools import partial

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


def _with(name: str, mixture: Mixture, prior: Prior, value: Array) -> Mixture:
    mixture = mixture._replace(gamma=value) if name == "gamma" else mixture._replace(zeta=value)
    return mixture if prior.rho is None else mixture._replace(zeta=prior.rho * mixture.gamma)


def _log_conditional(name: str, mixture: Mixture, prior: Prior, value: Array) -> Array:
    return prior.learned[name].log_prob(value) + _log_repulsions(_with(name, mixture, prior, value), prior)


def _update(name: str, noise: Noise, mixture: Mixture, prior: Prior, step: Array) -> tuple[Mixture, Array]:
    value, rate = _walk(noise, getattr(mixture, name), step, partial(_log_conditional, name, mixture, prior))
    return _with(name, mixture, prior, value), rate


update_gamma = partial(_update, "gamma")
update_zeta = partial(_update, "zeta")


def at_conditional_mode(name: str, mixture: Mixture, prior: Prior) -> Mixture:
    """Gamma or zeta at about its mode on the log scale, given the rest. For starts only."""
    grid = getattr(mixture, name) * jnp.exp(jnp.arange(-56, 13) / 4)
    score = jax.vmap(partial(_log_conditional, name, mixture, prior))(grid) + jnp.log(grid)
    best = grid[jnp.argmax(jnp.nan_to_num(score, nan=-jnp.inf))]
    return _with(name, mixture, prior, jnp.where(jnp.isfinite(score).any(), best, getattr(mixture, name)))


def update_cov_scale(noise: Noise, mixture: Mixture, prior: Prior) -> tuple[Mixture, Array]:
    """The covariances act on each column's scale as a gamma likelihood, whose shape sets the step."""
    shape, rate = prior.family.scale_likelihood(mixture.components.params, mixture.live)

    def log_density(scale: Array) -> Array:
        return prior.learned["cov_scale"].log_prob(scale) + shape * jnp.log(scale) - rate * scale

    scale, acceptance = _walk(noise, mixture.cov_scale, 2.4 / jnp.sqrt(shape + 1), log_density)
    return mixture._replace(cov_scale=scale), acceptance
