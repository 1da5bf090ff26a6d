"""When chains draw a warning."""

import numpy as np
import pytest

import sip_numpyro as sip
from sip_numpyro.posterior import diagnostics
from sip_numpyro.posterior.diagnostics import ConvergenceWarning

Y, SPECIES = sip.data.penguins()
SHORT = {"num_chains": 2, "num_warmup": 100, "num_samples": 100, "progress_bar": False}


def test_diagnostics():
    assert diagnostics.r_hat_and_ess(np.full((4, 50), 3)) == (1.0, 200.0)
    assert diagnostics.problems({"num_clusters": np.full((4, 50), 3)}) == []
    assert "disagree" in diagnostics.problems({"num_clusters": np.repeat([[2], [3]], 50, 1)})[0]
    with pytest.warns(ConvergenceWarning) as caught:
        sip.fit(Y, **{**SHORT, "num_samples": 20})
    assert any("Raise num_samples" in str(warning.message) for warning in caught)


def test_a_count_is_settled_only_in_every_chain():
    counts = np.full((4, 1000), 3)
    counts[0, :390] = 4
    assert "disagree" in diagnostics.problems({"num_clusters": counts})[0]
    counts = np.repeat([3] * 19 + [4], 50).reshape(20, 50)
    assert "disagree" in diagnostics.problems({"num_clusters": counts})[0]
    assert diagnostics.problems({"num_clusters": np.tile(np.repeat([3, 4], [950, 50]), (4, 1))}) == []


def test_chains_that_differ_in_spread_alone_disagree():
    values = np.random.default_rng(0).normal(size=(4, 1000)) * [[1], [1], [1], [5]]
    assert "disagree" in diagnostics.problems({"log_rows": values})[0]
