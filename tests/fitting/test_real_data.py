"""Gaps, many columns, many rows and degenerate data, from end to end."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import sip_numpyro as sip
from sip_numpyro import CapacityWarning, DataWarning
from sip_numpyro.cli.demo import adjusted_rand_index
from sip_numpyro.posterior.posterior import analysis_of

from ..support.models import SIMULATION

QUICK = {"num_chains": 2, "num_warmup": 300, "num_samples": 500, "sweeps_per_draw": 1, "progress_bar": False}
pytestmark = pytest.mark.filterwarnings("ignore::sip_numpyro.ConvergenceWarning")


@pytest.mark.extended
def test_imputed_values_cover_the_truth():
    complete, species = sip.data.penguins()
    y = complete.mask(np.random.default_rng(0).random(complete.shape) < 0.1)
    y.iloc[0] = np.nan
    posterior = sip.fit(y, sip.SIPMixture(missing="impute", num_components=3), **QUICK)
    cells = posterior.imputed(0.9)
    truth = complete.to_numpy()[y.isna()]
    assert len(cells) == y.isna().sum().sum() and list(cells.column[:4]) == list(y.columns)
    assert (
        stats.binomtest(int(((cells.lower < truth) & (truth < cells.upper)).sum()), len(cells), 0.9).pvalue
        > 1e-4
    )
    assert adjusted_rand_index(pd.crosstab(species, posterior.partition())) > 0.8
    np.testing.assert_allclose(
        posterior.predict_proba(y[:1])[0], posterior.clusters().mean["weights"], atol=0.01
    )
    marginal = sip.Posterior(analysis_of(posterior).marginal([0, 2])).log_density(complete.iloc[:5, [0, 2]])
    np.testing.assert_allclose(
        posterior.log_density(complete[:5] * [1, np.nan, 1, np.nan]), marginal, atol=1e-3
    )


@pytest.mark.extended
def test_256_columns():
    rng, truth = np.random.default_rng(0), np.repeat([0, 1, 2], [100, 60, 40])
    y = rng.normal(size=(3, 256))[truth] + rng.normal(size=(200, 256))
    posterior = sip.fit(y, sip.SIPMixture(covariance="diagonal"), **{**QUICK, "num_samples": 50})
    np.testing.assert_array_equal(posterior.partition(), truth)
    assert posterior.samples["variances"].shape == (100, 20, 256)


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore:The posterior presses")  # the ratings have 25 ties for 20 components
@pytest.mark.filterwarnings("ignore:Some clusters may exist only because of ties")
def test_degenerate_data_of_one_shape():
    rng = np.random.default_rng(0)
    blob = rng.normal(size=(1000, 2))
    assert sip.fit(blob, **QUICK).num_clusters()[1] >= 0.9
    for y, sizes in (
        (np.repeat([[0, 0], [1, 1]], 500, 0), [500, 500]),
        (np.vstack([blob[1:], [1e8, 0]]), [999, 1]),
        (rng.integers(1, 6, (1000, 2)), None),
    ):
        with pytest.warns(DataWarning):
            posterior = sip.fit(y, **QUICK)
        assert all(np.isfinite(value).all() for value in posterior.samples.values())
        assert sizes is None or np.bincount(posterior.partition()).tolist() == sizes


@pytest.mark.extended
def test_one_row_and_one_component():
    with pytest.warns(CapacityWarning):
        posterior = sip.fit([2.0], sip.SIPMixture(standardize=False, max_components=1), **QUICK)
    assert posterior.partition().tolist() == [0] and "nan" not in str(posterior.summary()).lower()


def five_true_clusters(posterior):
    assert posterior.num_clusters().idxmax() == 5
    means = posterior.clusters(posterior.partition("vi")).mean["means"]
    truth = np.array([[-3, -2.5], [-3, 3], [3, -3], [3, 3], [-1, 0]])
    assert np.linalg.norm(means[:, None] - truth, axis=-1).min(0).max() < 0.2


@pytest.mark.extended
@pytest.mark.parametrize("start", [pytest.param(1, marks=pytest.mark.slow), 15])
def test_30000_rows_from_any_start(start):
    y, _ = sip.data.simulate(30_000)
    labels = np.linalg.norm(y[:, None] - y[:start], axis=-1).argmin(1)
    model = sip.SIPMixture(
        num_components=sip.SparsePoisson(3.0), gamma=0.25, zeta=0.1, cov_scale=1, cov_df=2, standardize=False
    )
    five_true_clusters(
        sip.fit(
            y, model, init_params={"allocations": labels}, **{**QUICK, "num_warmup": 450, "num_samples": 50}
        )
    )


@pytest.mark.slow
def test_a_million_rows_agree_in_both_precisions():
    y, labels = sip.data.simulate(1_000_000)
    options = {
        "num_chains": 2,
        "num_warmup": 60,
        "num_samples": 300,
        "store_allocations": False,
        "progress_bar": False,
    }
    results = []
    for x64 in (False, True):
        with jax.enable_x64(x64):
            draws = sip.fit(y, init_params={"allocations": labels}, **options).samples
        assert np.median(draws["num_clusters"]) == 5
        heaviest = np.argsort(draws["weights"], 1)[:, -5:]
        means = np.take_along_axis(draws["means"], heaviest[..., None], 1)
        results.append(np.take_along_axis(means, np.argsort(means @ [3, 1], 1)[..., None], 1))
    single, double = results
    np.testing.assert_allclose(single.mean(0), double.mean(0), atol=double.std(0).max())
    assert np.exp(np.log(single.std(0) / double.std(0)).mean()) == pytest.approx(1, abs=0.15)


@pytest.mark.extended
def test_a_large_rho_does_not_crush_the_start():
    """Gamma's prior puts zeta near 150, where every mean would be pulled to the origin."""
    model = sip.SIPMixture(
        num_components=sip.SparsePoisson(3.0),
        gamma=dist.Gamma(3.0, 2.0),
        rho=100.0,
        cov_scale=1,
        cov_df=2,
        standardize=False,
    )
    draws = sip.fit(SIMULATION, model, **QUICK | {"num_warmup": 5000}).samples
    assert draws["gamma"].mean() < 0.02 and draws["num_clusters"].mean() > 3.5
