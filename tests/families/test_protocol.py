"""Families combine with no code for the pair, and a new one is one file and one line."""

import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sip_numpyro as sip
from sip_numpyro import families
from sip_numpyro.families.options import SHAPES

pytestmark = pytest.mark.extended
TRUTH = np.repeat([0, 1], [180, 120])


def used_as_a_researcher_would(y, model, path):
    sip.fit(y, model, progress_bar=False).save(path)
    posterior = pickle.loads(pickle.dumps(sip.load(path)))
    assert (posterior.predict(y) == TRUTH).mean() > 0.98 and "Clusters" in str(posterior.summary())
    sip.plots.overview(posterior)
    plt.close("all")
    return posterior


@pytest.mark.parametrize("covariance", ["tied", pytest.param("spherical", marks=pytest.mark.slow)])
def test_heavy_tails_with_any_structure_of_covariance(covariance, tmp_path):
    rng = np.random.default_rng(0)
    y = [10, 1] * (
        12.0 * TRUTH[:, None] + rng.normal(size=(300, 2)) / np.sqrt(rng.chisquare(4, (300, 1)) / 4)
    )
    model = sip.SIPMixture(family="student_t", covariance=covariance)
    posterior = used_as_a_researcher_would(y, model, tmp_path / "fit.nc")
    draws = posterior.samples
    assert np.quantile(draws["tail_df"], 0.01) < 4 < np.quantile(draws["tail_df"], 0.99)
    shapes = draws["covariances"] if covariance == "tied" else draws["variances"][..., None] * np.eye(2)
    densities = [
        weight * stats.multivariate_t(mean, shape, df).pdf(y[:2])
        for weights, means, own, df in zip(
            draws["weights"], draws["means"], shapes, draws["tail_df"], strict=True
        )
        for weight, mean, shape in zip(weights[weights > 0], means, own, strict=False)
    ]
    np.testing.assert_allclose(posterior.log_density(y[:2]), np.log(np.sum(densities, 0) / 4000), atol=1e-3)


def test_a_new_family_in_one_file_and_one_line(monkeypatch, tmp_path):
    monkeypatch.setattr(families, "__path__", [*families.__path__, str(Path(__file__).parent)])
    monkeypatch.setitem(SHAPES, "logistic", "logistic:Logistic")
    rng = np.random.default_rng(0)
    y = pd.DataFrame({"x": 100 * (14.0 * TRUTH + rng.logistic(size=300))})
    y["answer"] = pd.Categorical(rng.random(300) < 0.2 + 0.6 * TRUTH)
    posterior = used_as_a_researcher_would(y, sip.SIPMixture(family="logistic"), tmp_path / "fit.nc")
    np.testing.assert_allclose(posterior.clusters().mean["scales"], 100, rtol=0.2)
    draws, first = posterior.samples, y.iloc[0]
    terms = stats.logistic(draws["means"][..., 0], draws["scales"][..., 0]).logpdf(first["x"])
    weights = draws["weights"] * draws["probabilities"][..., int(first["answer"])]
    np.testing.assert_allclose(
        posterior.log_density(y[:1]), special.logsumexp(terms, b=weights / 4000), atol=1e-3
    )
