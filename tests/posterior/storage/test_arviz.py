"""ArviZ's workflow needs no workaround, on either of its generations."""

import arviz
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, Predictive

import sip_numpyro as sip

from ...support.monte_carlo import assert_mean

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def plot_checks(data):
    if arviz.__version__.startswith("0."):
        for group in ("prior", "posterior"):
            assert arviz.plot_ppc(data, group=group, num_pp_samples=5, mean=False).lines
    else:
        for group in ("prior_predictive", "posterior_predictive"):
            assert arviz.plot_ppc_dist(data, group=group, num_samples=5, backend="matplotlib").viz
    plt.close("all")


def test_prior_and_predictive_groups(posterior):
    data, y = posterior.to_arviz(prior=True, predictive=True), posterior.data.to_numpy()
    plot_checks(data)
    prior, new = data["prior_predictive"]["y"].values[0], data["posterior_predictive"]["y"].values
    assert np.isfinite(prior).all() and all(np.isfinite(x).all() for x in data["prior"].data_vars.values())
    assert data["prior"]["means"].dims == data["posterior"]["means"].dims
    assert_mean(data["prior"]["gamma"].values.ravel(), 0.25, "gamma")
    assert_mean((prior > y.mean(0)).mean(1), 0.5, "the prior is symmetric about the data's mean")
    assert np.abs(new.mean((0, 1, 2)) - y.mean(0)).max() < y.std(0).max() / 20
    # A replicate has the draw's own parameters, so its mean follows theirs.
    centres = (data["posterior"]["weights"] * data["posterior"]["means"]).sum("component").values
    assert np.corrcoef(centres[..., 3].ravel(), new.mean(2)[..., 3].ravel())[0, 1] > 0.5


@pytest.mark.parametrize("covariance", ["full", pytest.param("tied", marks=pytest.mark.slow)])
def test_from_numpyro_with_a_prior_and_a_predictive(covariance):
    y, key = sip.data.simulate(100)[0], jax.random.key(0)
    model = sip.SIPMixture(num_components=4, covariance=covariance)
    (mcmc := MCMC(sip.SIPKernel(model), num_warmup=100, num_samples=200, progress_bar=False)).run(key, y)
    prior = Predictive(handlers.uncondition(model), num_samples=50)(key, y)
    predictive = Predictive(model, mcmc.get_samples())(key)
    assert set(predictive) == {"y"} and not np.allclose(prior["y"][0], y)
    data = arviz.from_numpyro(mcmc, prior=prior, posterior_predictive=predictive, log_likelihood=False)
    assert data["prior"]["allocations"].dims == ("chain", "draw", "row")
    assert all(x.shape[:2] == (1, 50) and np.isfinite(x).all() for x in data["prior"].data_vars.values())
    plot_checks(data)
    assert Predictive(model, mcmc.get_samples())(key, num_rows=1000)["num_clusters"].shape == (200,)
