"""Shares and means on the scale of the observed data, and priors whose bounds decide."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import sip_numpyro as sip
from sip_numpyro.model.binding import data_of, prior_of
from sip_numpyro.model.reading import describe, table_of
from sip_numpyro.posterior.posterior import analysis_of

from ..support.models import posterior_of
from ..support.monte_carlo import assert_mean

RNG = np.random.default_rng(0)


def constant_posterior(model, y, labels, num_draws=20, **sites):
    sites = {**sites, "allocations": labels, "num_clusters": len(set(labels))}
    sites = {name: np.broadcast_to(x, (1, num_draws, *np.shape(x))) for name, x in sites.items()}
    return posterior_of(sites, table_of(model, y), model)


@pytest.mark.parametrize(
    ("family", "shape"),
    [
        (None, {}),
        ("student_t", {"tail_df": 4.0}),
        ("skewed", {"skews": [[0.4, -0.3, 0.6]], "skew_powers": [0.2] * 3}),
    ],
)
def test_means_are_those_of_simulated_rows(family, shape):
    model = sip.SIPMixture(
        num_components=1, family=family, column_types={0: "rounded"}, limits={1: (0.5, None)}
    )
    y = np.column_stack([np.arange(50) % 5 + 1, RNG.uniform(0, 3, 50), RNG.normal(size=50)])
    sites = {
        "weights": [1.0],
        "means": [[8.6, 0.0, 1.0]],
        "covariances": [np.diag([16.0, 1.0, 2.0])],
        **shape,
    }
    posterior = constant_posterior(model, y, [0] * 50, **sites)
    means = [line[0, 0] for line in posterior.summary().estimates["means"].values()]
    assert 4 < means[0] < 5
    assert_mean(posterior.sample_predictive(100_000), means, "the observed means")
    assert f"{means[0]:.4g}" in str(posterior.summary()) and "8.6" not in str(posterior.summary())
    np.testing.assert_allclose(sip.plots.profiles(posterior, standardize=False).lines[0].get_ydata(), means)


def test_shares_count_every_component_of_a_cluster():
    sites = {
        "weights": [0.5, 0.3, 0.1, 0.1],
        "means": np.arange(4.0)[:, None],
        "covariances": np.ones((4, 1, 1)),
    }
    posterior = constant_posterior(
        sip.SIPMixture(), RNG.normal(size=90), np.repeat([0, 1, 2], [50, 30, 10]), **sites
    )
    shares = posterior.summary(np.repeat([0, 1], [50, 40])).estimates["share"][""]
    np.testing.assert_allclose(shares[0], [5 / 9, 4 / 9])


def floors(y, **settings):
    model = sip.SIPMixture(**settings)
    data = data_of(describe(model, y))
    return np.asarray(prior_of(model, data.columns, 0, data.units).learned["cov_scale"].distribution.low)


FAR_GROUPS = np.array([0, 10, 1000, -1000])[np.arange(200) % 4, None] + RNG.normal(size=(200, 2))


def test_the_floor_of_the_scale_follows_the_resolution():
    ratings, pile_up = np.arange(200) % 5, np.maximum(RNG.normal(size=200), 0)
    found = floors(np.column_stack([FAR_GROUPS[:, 0], ratings, pile_up]))
    assert found[0] < 1 / FAR_GROUPS[:, 0].var() and found[1:] == pytest.approx(0.05)
    assert floors(FAR_GROUPS, cov_scale=dist.LogUniform(0.05, 100.0)) == pytest.approx(0.05)
    assert floors(FAR_GROUPS, standardize=False) == pytest.approx(0.05)
    np.testing.assert_allclose(floors(1e6 * FAR_GROUPS + 3), floors(FAR_GROUPS), rtol=1e-4)


@pytest.mark.extended
def test_tight_groups_far_apart_are_found_and_a_bound_that_hides_them_warns():
    posterior = sip.fit(FAR_GROUPS, progress_bar=False)
    assert posterior.num_clusters()[4] > 0.9
    deviations = np.sqrt(np.diagonal(posterior.clusters().mean["covariances"], 0, 1, 2))
    np.testing.assert_allclose(deviations, 1, atol=4.5 / 100**0.5)
    bounded = sip.SIPMixture(cov_scale=dist.LogUniform(0.05, 100.0), cov_factor=True)
    with pytest.warns(UserWarning) as caught:
        sip.fit(FAR_GROUPS, bounded, num_warmup=100, num_samples=100, progress_bar=False)
    assert any("presses on the lower bound of its prior in column(s) 0, 1" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("gamma", "noise", "pressed"), [(0.5, 1.0, []), (0.99, 1.0, ["gamma"]), (0.01, 1.98, ["noise"])]
)
def test_any_bound_that_the_user_sets_is_watched(gamma, noise, pressed):
    def prior():
        numpyro.sample("noise", dist.Uniform(0.0, 2.0))

    family = sip.Family(lambda location, params: dist.Normal(location, params["noise"]), prior)
    model = sip.SIPMixture(num_components=2, gamma=dist.Uniform(0.0, 1.0), family=family)
    sites = {"weights": [0.5, 0.5], "means": [[0.0], [1.0]], "gamma": gamma, "noise": [0.01, noise]}
    notes = analysis_of(constant_posterior(model, RNG.normal(size=20), np.arange(20) % 2, **sites)).misfits
    assert [note.split()[0] for note in notes] == pressed
