"""Each case is a compilation of its own, so CI runs the usual ones and the others count as slow."""

import pytest

COVARIANCES = ("full", "diagonal", "tied", "spherical")


def slow_unless(usual, cases):
    return [pytest.param(case, marks=() if case in usual else pytest.mark.slow) for case in cases]


def each_covariance(usual):
    return pytest.mark.parametrize("covariance", slow_unless(usual, COVARIANCES))
