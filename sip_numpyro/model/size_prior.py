"""The user's prior on the number of components, as a table, and its truncation at ``max_components``."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import CategoricalProbs, Distribution

from ..distributions import SparsePoisson
from ..distributions.sparse_poisson import log_base_measure
from ..system.arguments import is_traced

# The truncation matters once this share of the draws sits on it.
PRESSING_SHARE = 0.01


def log_masses(distribution: Distribution, sizes: np.ndarray) -> Any:
    """Log probabilities, also of sizes outside the support."""
    with jax.ensure_compile_time_eval():
        return _log_masses(distribution, sizes)


@jax.jit
def _log_masses(distribution: Distribution, sizes: jax.Array) -> jax.Array:
    possible = distribution.support(sizes)
    if isinstance(distribution, CategoricalProbs):
        # Its log_prob raises a probability of 0 to the smallest positive number.
        possible &= jnp.asarray(distribution.probs)[sizes] > 0
    return jnp.where(possible, distribution.log_prob(sizes), -jnp.inf)


def tabulate(distribution: Distribution, capacity: int) -> Any:
    """Unnormalised log masses of 1, ..., capacity; for ``SparsePoisson``, before the tilt by gamma."""
    label = f"The prior on num_components, {type(distribution).__name__},"
    remedy = "Use a distribution on 1, 2, ..., such as ShiftedPoisson or SparsePoisson."
    if distribution.shape() != () or not distribution.support.is_discrete:
        raise ValueError(f"{label} is not a scalar distribution on the integers. {remedy}")
    if isinstance(distribution, SparsePoisson):
        with jax.ensure_compile_time_eval():
            table = log_base_measure(distribution.rate, capacity)
        return table if is_traced(table) else np.asarray(table)

    masses = log_masses(distribution, np.arange(-1, capacity + 1))
    if is_traced(masses):
        return masses[2:]
    masses = np.asarray(masses)
    possible = np.isfinite(masses)
    if possible[:2].any():
        raise ValueError(f"{label} has mass at 0 or below, but a mixture needs a component. {remedy}")
    sizes = np.flatnonzero(possible[2:])
    if not len(sizes):
        raise ValueError(f"{label} has no mass on 1..{capacity}. Raise max_components.")
    if len(sizes) != sizes[-1] - sizes[0] + 1:
        raise ValueError(
            f"{label} skips some sizes, but the sampler moves one component at a time. Give every size "
            "between the smallest and the largest some mass."
        )
    return np.where(possible[2:], masses[2:], -np.inf)


def is_pressed(num_components: np.ndarray | int, capacity: int) -> bool:
    return bool(np.mean(np.equal(num_components, capacity)) >= PRESSING_SHARE)
