"""Running in fewer slots than ``max_components``, for as long as that changes nothing.

A sweep that cannot reach the last slot has the same law in any number of them. So a chain may change to the
program with all slots between any two sweeps, and it does once the next one might need them.
"""

import dataclasses

import jax
import numpy as np

from ..model.prior import Prior
from ..sampler.chain import Chain
from ..sampler.recipe import most_growth
from ..sampler.start import MOST_STARTING_CLUSTERS

SPARE_SLOTS = 2
# Only this many times as many slots are worth a second program.
WORTH_NARROWING = 1.5


def narrowed(prior: Prior) -> Prior:
    few = MOST_STARTING_CLUSTERS + most_growth(prior) + SPARE_SLOTS
    worth_it = prior.random_size and prior.capacity >= WORTH_NARROWING * few
    if worth_it and np.isfinite(prior.log_size_base[:MOST_STARTING_CLUSTERS]).any():
        return dataclasses.replace(prior, capacity=few)
    return prior


def resized(slots: np.ndarray, capacity: int, axis: int = 0) -> np.ndarray:
    """Cut off, or filled up with copies of the last slot, which is never live."""
    return np.asarray(slots).take(np.arange(capacity), axis, mode="clip")


def with_slots(chain: Chain, capacity: int) -> Chain:
    if chain.mixture.capacity == capacity:
        return chain
    if chain.mixture.size >= capacity:
        raise RuntimeError(f"A chain with {chain.mixture.size} components does not fit in {capacity} slots.")
    components = jax.tree.map(lambda x: resized(x, capacity), chain.mixture.components)
    return chain._replace(mixture=chain.mixture._replace(components=components))
