"""More slots for a fit that fills the default number. Its chains warm up again, in a larger program."""

import dataclasses

import numpy as np

from ..model.mixture import SIPMixture
from ..model.settings import left_to_default, log_size_masses
from ..sampler.problem import Problem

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
    larger = model.replace(max_components=capacity)
    larger.fitted_tables.update(model.fitted_tables)
    prior = dataclasses.replace(problem.prior, capacity=capacity, log_size_base=log_size_masses(larger))
    return larger, dataclasses.replace(problem, prior=prior)
