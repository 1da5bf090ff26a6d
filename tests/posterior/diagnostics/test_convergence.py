"""When chains draw a warning."""

import numpy as np
import pytest

import sip_numpyro as sip
from sip_numpyro import ConvergenceWarning
from sip_numpyro.posterior.diagnostics import convergence

Y, SPECIES = sip.data.penguins()
SHORT = {"num_chains": 2, "num_warmup": 100, "num_samples": 100, "progress_bar": False}


def problems(values, labels=None):
    return convergence.Diagnosis.of(values, {}, labels).problems()


def test_diagnostics():
    assert convergence.r_hat_and_ess(np.full((4, 50), 3)) == (1.0, 200.0)
    assert problems({"num_clusters": np.full((4, 50), 3)}) == []
    assert "disagree" in problems({"num_clusters": np.repeat([[2], [3]], 50, 1)})[0]
    with pytest.warns(ConvergenceWarning) as caught:
        sip.fit(Y, **{**SHORT, "num_samples": 20})
    assert any("num_samples=1000" in str(warning.message) for warning in caught)


def test_a_count_is_settled_only_in_every_chain():
    counts = np.full((4, 1000), 3)
    counts[0, :390] = 4
    assert "disagree" in problems({"num_clusters": counts})[0]
    counts = np.repeat([3] * 19 + [4], 50).reshape(20, 50)
    assert "disagree" in problems({"num_clusters": counts})[0]
    assert problems({"num_clusters": np.tile(np.repeat([3, 4], [950, 50]), (4, 1))}) == []


def test_chains_that_differ_in_spread_alone_disagree():
    values = np.random.default_rng(0).normal(size=(4, 1000)) * [[1], [1], [1], [5]]
    assert "disagree" in problems({"log_rows": values})[0]


def test_chains_that_agree_on_the_count_but_not_on_the_clusters_disagree():
    rng, counts = np.random.default_rng(0), {"num_clusters": np.full((2, 200), 2)}
    noise = rng.random((2, 200, 40)) < 0.03
    halves, alternate = np.arange(40) // 20, np.arange(40) % 2
    assert problems(counts, np.stack([halves, 1 - halves])[:, None] ^ noise) == []
    assert "for the partition" in problems(counts, np.stack([halves, alternate])[:, None] ^ noise)[0]


def test_a_count_whose_probability_differs_between_the_chains():
    counts = 3 + (np.random.default_rng(0).random((4, 1000)) < [[0.37], [0.37], [0.6], [0.6]])
    assert convergence.r_hat(counts) < convergence.MAX_R_HAT
    assert "disagree" in problems({"num_clusters": counts})[0]


def test_chains_that_pass_seldom_between_two_partitions_have_few_effective_draws():
    """Each half of each chain spends as long in either, so that R-hat sees nothing."""
    partitions = np.array([np.arange(40) // 20, np.arange(40) % 2])
    visits = np.array([[0, 1, 1, 0], [1, 0, 0, 1], [0, 1, 0, 1], [1, 0, 1, 1]]).repeat(250, 1)
    visits[3, 750:990] = 0
    counts = {"num_clusters": np.full(visits.shape, 2)}
    slow = convergence.Diagnosis.of(counts, {}, partitions[visits])
    assert slow.worst_r_hat < 1.01 and "for the partition" in slow.shortage
    assert not convergence.Diagnosis.of(
        counts, {}, partitions[np.random.default_rng(0).permuted(visits, axis=1)]
    ).problems()
