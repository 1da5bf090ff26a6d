"""More slots for a fit that fills the default number. Its chains warm up again, in a larger program."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from ..model.mixture import SIPMixture
from ..model.settings import left_to_default, log_size_masses
from ..sampler.problem import Problem
from .chains import Chains

# Each step costs a compilation, so they are long.
LARGER_CAPACITIES = (60, 120)


def larger_capacities(model: SIPMixture) -> list[int]:
    """Those that let the prior on M reach further, unless the user has stated one."""
    if "max_components" not in left_to_default(model) or log_size_masses(model) is None:
        return []
    masses = log_size_masses(model.replace(max_components=LARGER_CAPACITIES[-1]))
    smaller = model.max_components, *LARGER_CAPACITIES
    return [new for old, new in zip(smaller, LARGER_CAPACITIES, strict=False) if np.isfinite(masses[old])]


def with_capacity(model: SIPMixture, problem: Problem, capacity: int) -> tuple[SIPMixture, Problem]:
    larger = model._replace(max_components=capacity)
    prior = dataclasses.replace(problem.prior, capacity=capacity, log_size_base=log_size_masses(larger))
    return larger, dataclasses.replace(problem, prior=prior)


def with_more_slots(
    model: SIPMixture, chains: Chains, capacities: list[int], chains_for: Callable[[Problem], Chains]
) -> tuple[SIPMixture, Chains] | None:
    """The model at the next of these capacities, and chains that warm up from where the present ones are.

    None if there is no further capacity, or no memory for it. The run then goes on, and ends with a warning.
    """
    larger = [capacity for capacity in capacities if capacity > model.max_components]
    if not larger:
        return None
    state, more = chains.state, larger[0] - model.max_components
    model, problem = with_capacity(model, chains.problem, larger[0])
    try:
        others = chains_for(problem)
    except MemoryError:
        return None
    components = jax.tree.map(
        lambda x: np.concatenate([x, np.repeat(x[:, :1], more, 1)], 1), state.mixture.components
    )
    state = state._replace(mixture=state.mixture._replace(components=components))
    if not chains.stage:
        state = state._replace(warmup_sweeps=state.sweeps_done + others.effort.warmup_sweeps)
    others.state, others.stage = state, chains.stage
    return model, others
