"""The one accept/reject rule of all moves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..model.state import Mixture


class Proposal(NamedTuple):
    mixture: Mixture
    # Everything but the likelihood, the weights' kernel and the terms that depend on the size alone.
    log_ratio: Array


def accepts(uniform: Array, log_ratio: Array) -> Array:
    """NaN rejects."""
    return jnp.log(uniform) < log_ratio


def toward(grow: Array, log_growth_ratio: Array) -> Array:
    """A shrinking move's ratio is exactly the reciprocal of its growing twin's."""
    return jnp.where(grow, log_growth_ratio, -log_growth_ratio)
