"""Resolutions and transforms: densities, predictions and posteriors are in the data's units."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, log_likelihood
from scipy import integrate, special, stats

import sip_numpyro as sip
from sip_numpyro.model.reading import table_of
from sip_numpyro.posterior.posterior import analysis_of

from ..support.models import posterior_of
from ..support.monte_carlo import Z_LIMIT, assert_mean, chain_mean

MEAN, SPREAD = 0.9, 0.3
FORWARD = {"log": np.log, "log1p": np.log1p, "sqrt": np.sqrt, "logit": special.logit}
SITES = {"weights": [1.0], "means": [[MEAN]], "covariances": [[[SPREAD**2]]]}
CELLS = np.array([0.45, 0.6, 0.65, 0.8, 0.9])


def one_normal(y, shape=(), **settings):
    model = sip.SIPMixture(num_components=1, **settings)
    sites = {**SITES, **dict(shape), "allocations": np.zeros(len(y), int), "num_clusters": 1}
    sites = {name: np.broadcast_to(x, (1, 8, *np.shape(x))) for name, x in sites.items()}
    return posterior_of(sites, table_of(model, y), model)


def below(transform, y):
    return stats.norm.cdf(FORWARD.get(transform, np.asarray)(y), MEAN, SPREAD)


@pytest.mark.parametrize("transform", FORWARD)
def test_a_density_carries_the_jacobian(transform):
    expected = np.log((below(transform, CELLS + 1e-6) - below(transform, CELLS - 1e-6)) / 2e-6)
    posterior = one_normal(CELLS, transforms=transform)
    np.testing.assert_allclose(posterior.log_density(CELLS), expected, atol=1e-3)
    draws = {name: np.array([value]) for name, value in SITES.items()}
    model = posterior.model.replace(gamma=1.0, cov_scale=1.0)
    np.testing.assert_allclose(log_likelihood(model, draws, CELLS)["y"][0], expected, atol=1e-3)


@pytest.mark.parametrize("transform", [None, "log"])
def test_a_cell_stands_for_its_interval_wherever_it_lies(transform):
    posterior = one_normal(CELLS, resolution=0.2, transforms=transform, limits={0: (None, 0.9)})
    expected = (below(transform, CELLS + 0.1) - below(transform, CELLS - 0.1)) / 0.2
    expected[-1] = 1 - below(transform, 0.8)
    np.testing.assert_allclose(posterior.log_density(CELLS), np.log(expected), atol=1e-3)


def test_zeros_under_a_logarithm_lie_below_half_of_the_least_other_value():
    y = np.array([0, 0, 4.0, 5.5, 9.0])
    posterior = one_normal(y, transforms="log", limits={0: (0, None)})
    assert np.exp(posterior.log_density([0.0, -3.0])) == pytest.approx(below("log", 2.0), rel=1e-3)
    new = posterior.sample_predictive(4000)[:, 0]
    assert_mean(new == 0, below("log", 2.0))
    assert new[new > 0].min() >= 2
    mean = integrate.quad(lambda x: np.exp(x) * stats.norm.pdf(x, MEAN, SPREAD), np.log(2), 10)[0]
    assert analysis_of(posterior).profiles(None, 0.9).means[0, 0, 0] == pytest.approx(mean, rel=0.01)


def test_a_heavy_tail_under_a_logarithm_has_a_mean_within_the_data():
    posterior = one_normal(np.arange(1.0, 10), {"tail_df": 3.0}, family="student_t", transforms="log")
    expected = stats.t(3, MEAN, SPREAD).expect(lambda x: np.exp(min(x, np.log(9))))
    assert analysis_of(posterior).profiles(None, 0.9).means[0, 0, 0] == pytest.approx(expected, rel=0.01)


def test_zeros_under_a_square_root_are_censored_by_themselves():
    assert np.exp(one_normal(CELLS - 0.45, transforms="sqrt").log_density([0.0])) == pytest.approx(
        stats.norm.cdf(0, MEAN, SPREAD), rel=1e-3
    )


def test_predictions_lie_on_the_grid_of_the_data():
    new = one_normal(np.array([0.25, 0.75, 1.25, 1.75]), resolution=0.5).sample_predictive(2000)[:, 0]
    assert set(new % 0.5) == {0.25}
    assert_mean(new == 0.75, below(None, 1.0) - below(None, 0.5))


Y = pd.DataFrame({"cost": [0.0, 2.0, 3.5, 7.0], "visits": [0, 1, 1, 4]})
REFUSED = {
    r"holds 0 in row 0, where the transform 'log'.*limits={'cost': \(0, None\)}": {"transforms": {0: "log"}},
    "holds 2 in row 1, where the transform 'logit'": {"transforms": {"cost": "logit"}, "resolution": 0.1},
    "unknown transform 'ln'": {"transforms": "ln"},
    "transforms names 'costs'": {"transforms": {"costs": "log"}},
    "transforms do not work on the count column": {"transforms": {1: "sqrt"}, "column_types": {1: "count"}},
    "resolution does not work on the count column": {"resolution": {1: 1}, "column_types": {1: "count"}},
    "resolution must be the width of a step": {"resolution": {"cost": -0.5}},
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused_with_the_remedy(message, compilations):
    with pytest.raises(ValueError, match=message):
        sip.fit(Y, sip.SIPMixture(**REFUSED[message]), progress_bar=False)
    assert not compilations


@pytest.mark.extended
def test_a_transform_is_a_fit_to_the_transformed_rows():
    y, run = sip.data.penguins()[0], {"progress_bar": False}
    y = y.mask(np.arange(y.size).reshape(y.shape) == 3)
    ours = sip.fit(y, sip.SIPMixture(transforms="log", missing="impute"), **run)
    by_hand = sip.fit(np.log(y), sip.SIPMixture(missing="impute"), **run)
    np.testing.assert_array_equal(ours.samples["means"], by_hand.samples["means"])
    np.testing.assert_allclose(ours.samples["imputed"], np.exp(by_hand.samples["imputed"]))
    ours, by_hand = (posterior.to_arviz(log_likelihood=True) for posterior in (ours, by_hand))
    slopes = np.log(y).sum(axis=1).to_numpy()
    np.testing.assert_allclose(
        ours["log_likelihood"]["y"], by_hand["log_likelihood"]["y"] - slopes, atol=1e-3
    )
    np.testing.assert_allclose(ours["sample_stats"]["lp"], by_hand["sample_stats"]["lp"] - slopes.sum(), 1e-5)


@pytest.mark.extended
def test_a_posterior_with_steps_a_logarithm_and_a_floor_against_quadrature():
    y = np.array([0, 0, 0.5, 0.5, 0.75, 1.0, 2.5, 4.0])
    settings = {"gamma": 0.0, "zeta": 1.0, "cov_scale": 2.0, "cov_df": 4.0, "standardize": False}
    model = sip.SIPMixture(num_components=1, resolution=0.5, transforms="log", **settings)
    means, log_variances = np.meshgrid(np.linspace(-5, 5, 400), np.linspace(-4, 4, 400))
    with np.errstate(divide="ignore"):
        ends = np.log(np.maximum(y + [[-0.25], [0.25]], 0))[..., None, None]
    lower, upper = stats.norm.cdf(ends, means, np.exp(log_variances / 2))
    masses = (upper - lower).prod(0) * stats.norm.pdf(means) * np.exp(log_variances)
    masses *= stats.invgamma.pdf(np.exp(log_variances), 2.0, scale=1.0)
    mcmc = MCMC(
        sip.SIPKernel(model), num_warmup=200, num_samples=20_000, jit_model_args=True, progress_bar=False
    )
    mcmc.run(jax.random.key(0), y)
    draws = mcmc.get_samples()
    for found, grid in [(draws["means"], means), (np.log(draws["covariances"]), log_variances)]:
        mean, variance = chain_mean(np.reshape(found, (1, -1)))
        assert abs(mean - np.average(grid, weights=masses)) <= Z_LIMIT * variance**0.5
