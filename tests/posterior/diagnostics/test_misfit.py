"""What the check of the clusters' shape says. EM stands in for the sampler, and for its extra clusters."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from sklearn.mixture import GaussianMixture

import sip_numpyro as sip
from benchmarks.shapes_data import cases
from sip_numpyro.model.reading import table_of
from sip_numpyro.posterior.posterior import analysis_of

from ...support.models import posterior_of

CASES = {case.name: case for case in cases(seed=2)}


def notes(y, count, **settings):
    model = sip.SIPMixture(**settings)
    table = table_of(model, y)
    x = (table.values - table.values.mean(0)) / table.values.std(0)
    labels = GaussianMixture(
        count, reg_covar=1e-4, tol=1e-5, max_iter=300, n_init=2, random_state=0
    ).fit_predict(x)
    sites = {
        "weights": np.ones((1, 1, count)),
        "allocations": labels[None, None],
        "num_clusters": np.array([[count]]),
    }
    return " ".join(analysis_of(posterior_of(sites, table, model)).misfits)


def test_tails_and_skew_name_their_columns_and_their_family():
    assert "Try sip.fit(y, sip.SIPMixture(family='student_t'))." in notes(CASES["t, 4 columns"].y, 6)
    rng = np.random.default_rng(0)
    y = pd.DataFrame({"age": rng.normal(size=1000), "income": rng.lognormal(0, 0.8, 1000)})
    assert "skew in column(s) 'income':" in (said := notes(y, 4)) and "transforms={'income': 'log'}" in said
    assert not notes(y, 4, family="skewed")


def test_a_pile_up_and_ties_give_their_settings():
    floor = CASES["a floor"]
    assert f"limits={ {0: (float(floor.y[:, 0].min()), None)} }" in notes(floor.y, 5)
    assert not notes(floor.y, 3, **floor.settings)
    assert "0: 'rounded'" in notes(CASES["1-7 ratings"].y[:, :2], 12)


@pytest.mark.parametrize("seed", range(12))
def test_gaussian_clusters_raise_no_doubt_however_they_overlap(seed):
    rng = np.random.default_rng(seed)
    count, width = rng.integers(2, 6), rng.integers(1, 5)
    labels = rng.choice(count, 800, p=rng.dirichlet(np.full(count, 5)))
    roots = 0.6 * rng.normal(size=(count, width, width)) + np.eye(width)
    y = rng.normal(0, 3, (count, width))[labels] + (roots[labels] @ rng.normal(size=(800, width, 1)))[..., 0]
    assert not notes(y, count) and not notes(sip.data.simulate(600, seed)[0], 5)


def test_a_code_among_rounded_values_is_a_tie_in_spite_of_their_resolution():
    rng = np.random.default_rng(0)
    y = np.round(rng.normal(0, 4, (600, 1)))
    assert not notes(y, 1, resolution=1)
    y[:200], y[-1] = 20, 22
    assert "ties in column(s) 0. If a value there stands for a missing one" in notes(y, 2, resolution=1)


def test_ties_are_sought_under_every_family_whose_cells_have_a_density():
    y = np.append(np.random.default_rng(0).poisson(30, 400), np.zeros(100))[:, None]
    for family in ("student_t", "skewed", sip.Family(lambda location, _: dist.Normal(location))):
        assert "ties in column(s) 0" in notes(y, 2, family=family)
    assert not notes(y, 2, family=sip.Family(lambda location, _: dist.Poisson(jnp.exp(location))))
