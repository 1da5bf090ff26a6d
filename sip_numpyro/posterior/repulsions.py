"""A learned repulsion before the data, and given only the number of components.

Under ``SparsePoisson`` that number alone says much about gamma, whatever the weights are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import biject_to
from scipy.integrate import cumulative_trapezoid

from ..model.mixture import prior_without_data
from ..model.prior import Prior
from .analysis import Analysis

# The grid, before it is mapped onto the prior's support. For a positive one it spans 2e-9 to 160,000.
GRID = np.linspace(-20.0, 12.0, 3201)


class Curve(NamedTuple):
    values: Float[np.ndarray, " grid"]
    density: Float[np.ndarray, " grid"]

    def quantile(self, share: float) -> float:
        # From above, since a vague prior may have much of its mass below the grid.
        above = -cumulative_trapezoid(self.density[::-1], self.values[::-1], initial=0)
        return float(np.interp(1 - share, above, self.values[::-1]))

    def scaled(self, factor: float) -> "Curve":
        return Curve(self.values * factor, self.density / factor)


class Priors(NamedTuple):
    before: Curve
    given_size: Curve | None  # averaged over the posterior of M; None if M says nothing


@jax.jit(static_argnames="name")
def _on_grid(prior: Prior, name: str) -> tuple[Array, Array, Array | None]:
    """The values, their log density, and for gamma the log probability of each M at each of them."""
    hyperprior = prior.learned[name]
    values = biject_to(hyperprior.distribution.support)(jnp.asarray(GRID))
    is_tilted = name == "gamma" and prior.sparse
    return values, hyperprior.log_prob(values), jax.vmap(prior.log_size_probs)(values) if is_tilted else None


def _priors(prior: Prior, name: str, sizes: np.ndarray) -> Priors:
    values, log_density, log_sizes = jax.tree.map(lambda x: np.asarray(x, float), _on_grid(prior, name))
    before = Curve(values, np.exp(log_density))
    if log_sizes is None:
        return Priors(before, None)
    seen, counts = np.unique(sizes, return_counts=True)
    log_joint = log_density[:, None] + log_sizes[:, seen - 1]
    joint = np.exp(log_joint - log_joint.max(0))
    return Priors(before, Curve(values, joint / np.trapezoid(joint, values, axis=0) @ counts / sizes.size))


def priors_of(analysis: Analysis) -> dict[str, Priors]:
    """For ``gamma`` and ``zeta``, where they vary and their prior is known."""
    model, sites = analysis.model, analysis.record.sites
    if model is None or "prior" in analysis.record.outer_sites or not sites.keys() & {"gamma", "zeta"}:
        return {}
    prior = prior_without_data(model)
    found = {name: _priors(prior, name, (sites["weights"] > 0).sum(-1)) for name in prior.learned}
    if "gamma" in found and model.rho is not None:
        (before, given_size), rho = found["gamma"], float(model.rho)
        found["zeta"] = Priors(before.scaled(rho), given_size and given_size.scaled(rho))
    return found


def describe_gamma(analysis: Analysis) -> str | None:
    """How far the number of components moved it, and how far the rest of the data did."""
    if (priors := priors_of(analysis).get("gamma")) is None:
        return None
    stages = [f"{priors.before.quantile(0.5):.2g} under its prior"]
    if priors.given_size:
        stages.append(f"{priors.given_size.quantile(0.5):.2g} given only the number of components")
    posterior = np.median(analysis.record.sites["gamma"])
    return f"The median of gamma is {', '.join(stages)}, and {posterior:.2g} given the data."
