"""Densities of rows under all components of a draw at once, for the program and the posterior."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .state import Components


def components_from_sites(family: Any, sites: Mapping[str, Any]) -> Components:
    """One draw, already in the units of the prior. Padding gets the log weight -inf."""
    weights = jnp.asarray(sites["weights"], float)
    log_weight = jnp.where(weights > 0, jnp.log(jnp.where(weights > 0, weights, 1.0)), -jnp.inf)
    return Components(log_weight, jnp.asarray(sites["means"], float), family.from_sites(sites))


def log_row_densities(family: Any, components: Components, matrix: Array, gaps: bool) -> Array:
    """Shape (components, rows). With ``gaps``, NaN cells are integrated out."""

    def under(location: Array, params: Array) -> Array:
        if gaps:
            return jax.vmap(lambda row: family.given_observed(location, params, row)[0])(matrix)
        return family.log_likelihood(location, params, matrix.T)

    densities = jax.vmap(under)(components.location, components.params)
    # NaN comes from a covariance too flat to factorise, under which any row's density is next to 0.
    return jnp.where(jnp.isnan(densities), -jnp.inf, densities)
