"""Posteriors computed without this sampler: by enumeration, and by long runs of another program."""

import contextlib

import jax
import numpy as np
import pytest

import sip_numpyro as sip

from ..support.models import SIMULATION, SIMULATION_CASES, SMALL_CASES, from_json, with_custom_gaussian

pytestmark = pytest.mark.filterwarnings("ignore::sip_numpyro.CapacityWarning")


def shares(counts, length):
    return np.bincount(counts, minlength=length + 1)[1 : length + 1] / len(counts)


def assert_matches(model, y, expected, tolerance, **options):
    draws = sip.fit(y, model, num_chains=2, progress_bar=False, **options).samples
    labels = draws["allocations"]
    found = {
        "p_clusters": shares(draws["num_clusters"], len(expected["p_clusters"])),
        "p_components": shares((draws["weights"] > 0).sum(1), len(expected.get("p_components", []))),
        "gamma": np.mean(draws.get("gamma", model.gamma)),
        "zeta": np.mean(draws.get("zeta", model.zeta)),
        "largest_weight": draws["weights"].max(1).mean(),
        "together_01": np.mean(labels[:, 0] == labels[:, 1]),
        "together_0_last": np.mean(labels[:, 0] == labels[:, -1]),
    }
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, atol=tolerance, rtol=0, err_msg=name)


def small_cases(usual, quick=()):
    """Every case is a compilation of its own, so those not listed count as slow."""
    marks = {**dict.fromkeys(usual, pytest.mark.extended), **dict.fromkeys(quick, ())}
    return [
        pytest.param(case, id=str(i), marks=marks.get(i, pytest.mark.slow))
        for i, case in enumerate(SMALL_CASES)
    ]


def check_small(case, moves, precision=contextlib.nullcontext, sweeps=2):
    with precision():
        model = sip.SIPMixture(**from_json(case["model"]))
        assert_matches(
            model, case["y"], case["posterior"], 0.02, moves=moves, num_samples=25_000, sweeps_per_draw=sweeps
        )


@pytest.mark.parametrize("case", small_cases(usual=[1, 4], quick=[2]))
def test_small_posteriors(case):
    check_small(case, "auto")


@pytest.mark.parametrize("case", small_cases(usual=[3]))
def test_small_posteriors_in_float64(case):
    check_small(case, "auto", jax.enable_x64)


@pytest.mark.parametrize("case", small_cases(usual=[0]))
def test_small_posteriors_by_the_papers_moves(case):
    check_small(case, "paper", sweeps=8)


@pytest.mark.slow
@pytest.mark.parametrize("case", SMALL_CASES)
def test_small_posteriors_by_the_papers_moves_in_float64(case):
    check_small(case, "paper", jax.enable_x64, sweeps=8)


@pytest.mark.parametrize("case", small_cases(usual=[]))
def test_small_posteriors_through_a_custom_family(case):
    model = with_custom_gaussian(from_json(case["model"]), len(case["y"][0]))
    # Generic moves mix slowly. At this length the worst standard error is 0.005, a quarter of the tolerance.
    assert_matches(model, case["y"], case["posterior"], 0.02, num_samples=25_000, sweeps_per_draw=12)


@pytest.mark.slow
@pytest.mark.parametrize("case", SIMULATION_CASES)
def test_simulation_posteriors(case):
    model = sip.SIPMixture(**from_json(case["model"]))
    assert_matches(model, SIMULATION, case["posterior"], 0.04, num_samples=20_000, sweeps_per_draw=5)


@pytest.mark.parametrize("case", small_cases(usual=[]))
def test_small_posteriors_on_the_accelerator_path(case, accelerator_path):
    check_small(case, "auto")
