"""Comparisons whose tolerance is the Monte Carlo error."""

import numpy as np
from numpyro.diagnostics import effective_sample_size

# A two-sided normal tail of 7e-6: a few thousand comparisons raise no false alarm.
Z_LIMIT = 4.5


def assert_mean(draws, expected, name="", rounding=1e-6):
    """Independent draws, on the first axis, average to ``expected``."""
    draws = np.asarray(draws, float)
    error = draws.std(0, ddof=1) / np.sqrt(len(draws))
    gap = np.abs(draws.mean(0) - expected)
    assert np.all(gap <= Z_LIMIT * error + rounding), f"{name}: off by {gap}, standard error {error}"


def chain_mean(draws):
    """The mean of (chains, draws) and its squared standard error."""
    draws = np.asarray(draws, float)
    return draws.mean(), draws.var() / effective_sample_size(draws) if draws.std() else 0.0


def assert_same_mean(first, second, name=""):
    """Two sets of Markov chains, each (chains, draws), agree."""
    (a, var_a), (b, var_b) = chain_mean(first), chain_mean(second)
    error = np.sqrt(var_a + var_b)
    assert abs(a - b) <= Z_LIMIT * error, f"{name}: {a} against {b}, standard error {error}"
