"""NumPyro's own tools, on rows that were not fitted and on values that float32 cannot hold."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import (
    MCMC,
    NUTS,
    Predictive,
    init_to_feasible,
    init_to_mean,
    init_to_value,
    log_likelihood,
)
from numpyro.infer.util import initialize_model

import sip_numpyro as sip
from sip_numpyro import DataWarning

KEY, rng, GROUP = jax.random.key(0), np.random.default_rng(0), np.arange(120) % 2
TABLE = pd.DataFrame(
    {
        "pain": np.clip(rng.normal(2 + 2 * GROUP, 0.8).round(), 1, 5),
        "mass": rng.normal(60 + 20 * GROUP, 5),
        "visits": rng.poisson(1 + 4 * GROUP),
        "ward": rng.choice(["a", "b", "c"], 120),
    }
)
TYPES = {"pain": "rounded", "visits": "count", "ward": "categorical"}
INNER = (TABLE.pain.between(2, 4) & (TABLE.ward != "a")).to_numpy()


def mixture():
    return sip.SIPMixture(num_components=2, covariance="diagonal", column_types=TYPES)


@pytest.fixture(scope="module")
def run():
    mcmc = MCMC(sip.SIPKernel(mixture()), num_warmup=50, num_samples=5, progress_bar=False)
    mcmc.run(KEY, TABLE)
    return mcmc.sampler.model, mcmc.get_samples(), sip.Posterior.from_mcmc(mcmc)


@pytest.mark.extended
def test_a_rows_likelihood_does_not_depend_on_the_other_rows(run, tmp_path):
    model, draws, posterior = run
    whole = log_likelihood(model, draws, TABLE)["y"]
    np.testing.assert_allclose(np.exp(whole).mean(0), np.exp(posterior.log_density(TABLE)), rtol=1e-3)
    posterior.save(tmp_path / "a.nc")
    loaded = sip.load(tmp_path / "a.nc").model
    for scorer, rows, chosen in [(model, TABLE[INNER].iloc[:, ::-1], INNER), (loaded, TABLE[7:8], [7])]:
        np.testing.assert_allclose(log_likelihood(scorer, draws, rows)["y"], whole[:, chosen], atol=1e-3)
    with pytest.raises(ValueError, match="'pain', 'ward' would be read off these rows"):
        log_likelihood(mixture(), draws, TABLE[INNER])
    np.testing.assert_allclose(log_likelihood(mixture(), draws, TABLE)["y"], whole, atol=1e-3)


@pytest.mark.extended
def test_simulated_rows_have_the_fitted_columns(run):
    model, draws, _ = run
    pain, _, visits, ward = np.array(Predictive(model, draws)(KEY, num_rows=500)["y"]).T
    assert set(pain.ravel()) == {1, 2, 3, 4, 5} and set(ward.ravel()) == {0, 1, 2} and not (visits % 1).any()
    with pytest.raises(ValueError, match="uncondition"):
        Predictive(mixture(), num_samples=2)(KEY, num_rows=5, num_columns=4)


@pytest.mark.extended
def test_answers_off_their_scale(run):
    model, draws, posterior = run
    shifted = TABLE.assign(pain=TABLE.pain - 1)
    for score in (posterior.predict, posterior.log_density, lambda y: log_likelihood(model, draws, y)):
        with pytest.raises(ValueError, match="off the scale of 'pain', which runs from 1 to 5"):
            score(shifted)
    with pytest.warns(DataWarning, match="1 of 1 new row.s. are off the scale"):
        posterior.predict(TABLE[:1].assign(pain=6))


def test_a_model_that_was_fitted_to_other_scales_does_not_guess():
    model, y = sip.SIPMixture(num_components=1, column_types="rounded"), TABLE.pain.to_numpy()
    for rows in (y, y + 1):
        sip.SIPKernel(model).init(KEY, 1, model_args=(rows,))
    with pytest.raises(ValueError, match="Make a SIPMixture for each fit"):
        log_likelihood(model, {"weights": np.ones((1, 1)), "means": np.ones((1, 1, 1))}, y[:9])


TIMES = 1.7e9 + rng.normal(16.0 * GROUP, 2)
BURSTS = 1.7e9 + rng.normal(80_000.0 * GROUP, 2)


@pytest.mark.parametrize("y", [TIMES, BURSTS, 1.7e9 + np.float32(TIMES - 1.7e9) * np.float32(20)])
@pytest.mark.filterwarnings("ignore:Column.s. 0 take at most")
def test_values_whose_digits_would_be_lost_are_refused(y):
    family = sip.Family(lambda location, _: dist.Normal(location, 2.0))
    for kernel in (sip.SIPKernel(), NUTS(sip.SIPMixture(num_components=2))):
        with pytest.raises(ValueError, match="would lose their last digits"):
            MCMC(kernel, num_warmup=1, num_samples=1).run(KEY, y)
    for model in (sip.SIPMixture(family=family), sip.SIPMixture(standardize=False)):
        with pytest.raises(ValueError, match="would lose their last digits"):
            sip.fit(y, model)


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_fit_keeps_those_digits_in_arviz_too():
    posterior = sip.fit(TIMES, sip.SIPMixture(num_components=2), progress_bar=False)
    np.testing.assert_allclose(np.sort(posterior.clusters().mean["means"], 0)[:, 0] - 1.7e9, [0, 16], atol=1)
    assert len(np.unique(posterior.to_arviz(prior=True)["prior"]["means"])) == 1000


def priors():
    numpyro.sample("x", sip.GaussianEnsemble(1.0, 3, loc=500.0).expand([2]))
    numpyro.sample("w", sip.SelbergDirichlet(1.0, 0.5, 5, symmetric=True))
    numpyro.sample("v", sip.SelbergDirichlet(1.0, 2.0, 3))
    numpyro.sample("g", sip.GeneralizedSelbergDirichlet(np.ones(3), 1.0, unnormalized=True))


def a_mixture():
    sip.SIPMixture(num_components=3, gamma=1.0, covariance="diagonal")(TABLE.mass)


@pytest.mark.parametrize(
    ("model", "start"),
    [
        (priors, init_to_mean),
        (priors, init_to_feasible),
        pytest.param(priors, init_to_value(values={"w": np.full(5, 0.2)}), marks=pytest.mark.extended),
        pytest.param(a_mixture, init_to_feasible, marks=pytest.mark.extended),
    ],
)
def test_no_start_lies_on_a_wall(model, start):
    found = initialize_model(KEY, model, init_strategy=start)
    values = found.postprocess_fn(found.param_info.z)
    for name in values.keys() & {"x", "w", "weights", "means"}:
        assert np.diff(np.sort(np.squeeze(values[name]))).min() > 0.01, name
