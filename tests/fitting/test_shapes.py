"""Clusters that are not Gaussian, from end to end."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS, Gibbs
from sklearn.metrics import adjusted_rand_score

import sip_numpyro as sip
from benchmarks.shapes_data import cases
from sip_numpyro import MisfitWarning

pytestmark = pytest.mark.extended

CASES = {case.name: case for case in cases(seed=1)}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_true_groups_are_found_without_a_warning(name):
    case = CASES[name]
    posterior = sip.fit(case.y, sip.SIPMixture(**case.settings), progress_bar=False)
    assert posterior.num_clusters().idxmax() == case.classes.max() + 1
    assert adjusted_rand_score(case.classes, posterior.partition()) >= 0.9


@pytest.mark.filterwarnings("ignore::sip_numpyro.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:The posterior presses")
def test_a_gaussian_fit_notices_the_shape():
    hints = {
        "t, 2 columns": "heavy tails.*family='student_t'",
        "lognormal blob": "skew in.* 0, 1.*transforms={0: 'log', 1: 'log'}",
    }
    for name, hint in hints.items():
        with pytest.warns(MisfitWarning, match=hint):
            posterior = sip.fit(
                CASES[name].y, num_warmup=1000, num_samples=200, sweeps_per_draw=2, progress_bar=False
            )
        assert "Try sip.fit(y, sip.SIPMixture(" in " ".join(posterior.summary().notes)


@pytest.mark.filterwarnings("ignore::sip_numpyro.ConvergenceWarning")
def test_a_skewed_cluster_that_starts_far_from_its_rows_finds_them():
    y = np.random.default_rng(0).gamma(2, 0.7, (1000, 2))
    start = {
        "weights": np.ones(1),
        "means": np.full((1, 2), 2.5),
        "covariances": 4 * np.eye(2)[None],
        "skews": np.full((1, 2), 0.78),
        "skew_powers": np.full(2, 0.3),
    }
    model = sip.SIPMixture(num_components=1, family="skewed", standardize=False)
    run = {"num_chains": 2, "num_warmup": 1000, "num_samples": 200, "sweeps_per_draw": 1}
    means = sip.fit(y, model, init_params=start, progress_bar=False, **run).samples["means"]
    np.testing.assert_allclose(means[:, 0].mean(0), np.median(y, 0), atol=0.1)  # four standard errors


def test_a_table_with_every_type_and_gaps(tmp_path):
    case, rng = CASES["mixed"], np.random.default_rng(0)
    truth, y = case.classes[::2], case.y[::2].copy()
    y["mass"] = 1e4 + 100 * y["mass"]
    y["pain"] = np.clip(np.round(np.array([2, 4.5, 6.5])[truth] + rng.normal(size=len(y))), 1, 7)
    ceiling = y["mass"].quantile(0.85)
    complete, y = y, y.astype({"smoker": "boolean"}).mask(rng.random(y.shape) < 0.03)
    types = {**case.settings["column_types"], "pain": "rounded"}
    model = sip.SIPMixture(
        family="student_t", column_types=types, limits={"mass": (None, ceiling)}, missing="impute"
    )
    run = {"num_chains": 2, "num_warmup": 300, "sweeps_per_draw": 2, "progress_bar": False}
    with pytest.warns(UserWarning, match="chains disagree|effective sample size"):
        sip.fit(y, model, num_samples=20, checkpoint=tmp_path / "run.nc", **run)
    posterior = sip.fit(y, model, checkpoint=tmp_path / "run.nc", **run)
    np.testing.assert_array_equal(posterior.samples["means"], sip.fit(y, model, **run).samples["means"])
    assert adjusted_rand_score(truth, posterior.partition()) > 0.9

    estimates = posterior.clusters().to_frame()["mean"].unstack()
    np.testing.assert_allclose(estimates["rates[visits]"], [1, 6, 25], rtol=0.2)
    np.testing.assert_allclose(estimates["means[pain]"], [2, 4.5, 6.5], atol=0.4)
    np.testing.assert_allclose(estimates["means[mass]"], complete["mass"].groupby(truth).mean(), atol=40)
    np.testing.assert_allclose(estimates["probabilities[smoker=True]"], [0.1, 0.5, 0.8], atol=0.15)
    assert "means[visits]" in (text := str(posterior.summary())) and "region=N" in text and "log(" not in text

    cells = posterior.imputed().groupby("column")
    assert (
        set(cells.get_group("region").level) <= set("NESW")
        and cells.get_group("mass").upper.max() <= ceiling + 0.01
    )
    assert set(cells.get_group("pain").upper) <= set(range(1, 8))
    new = posterior.sample_predictive(3000)
    assert set(new.region) == set("NESW") and set(new.pain) == set(range(1, 8)) and not (new.visits % 1).any()
    assert (new.mass >= ceiling - 0.01).mean() == pytest.approx(0.15, abs=0.04)

    posterior.save(tmp_path / "posterior.nc")
    loaded = sip.load(tmp_path / "posterior.nc")
    assert repr(loaded.model) == repr(model) and str(loaded.summary()) == text
    pd.testing.assert_frame_equal(loaded.data, posterior.data)
    assert (loaded.predict(y[::10]) == posterior.partition()[::10]).mean() > 0.95
    assert "smoker=True" in loaded.to_arviz()["posterior"]["level"]
    with pytest.raises(ValueError, match="level 'X', which the fit has not seen"):
        loaded.predict(y.head(1).assign(region="X"))
    with pytest.raises(ValueError, match="'visits' is negative"):
        loaded.predict(y.head(1).assign(visits=-1))

    assert sip.plots.density(loaded, columns=["region"]).lines[0].get_ydata().sum() == pytest.approx(
        1, abs=1e-3
    )
    assert sip.plots.profiles(loaded).shape == (2,) and len(sip.plots.clusters(loaded)[0, 0].patches) == 3
    plt.close("all")


def run_gibbs(model, *arguments):
    kernel = Gibbs([(sip.SIPKernel(model), sip.SIPKernel.sites), (NUTS(model, max_tree_depth=4), None)])
    mcmc = MCMC(kernel, num_warmup=300, num_samples=300, progress_bar=False)
    mcmc.run(jax.random.key(0), *arguments)
    return mcmc


@pytest.mark.parametrize("family", ["student_t", pytest.param("skewed", marks=pytest.mark.slow)])
def test_residuals_in_a_larger_model(family):
    rng, truth = np.random.default_rng(0), np.repeat([0, 1], [120, 80])
    x, noise = rng.normal(size=200), rng.standard_t(3, 200) if family == "student_t" else rng.gamma(2, 1, 200)
    mixture = sip.SIPMixture(family=family, standardize=False, max_components=8)

    def model(y):
        mixture(y - numpyro.sample("slope", dist.Normal(0, 2)) * x)

    mcmc = run_gibbs(model, 6 * truth - 3 + 0.3 * noise + 0.7 * x)
    assert mcmc.get_samples()["slope"].mean() == pytest.approx(0.7, abs=0.1)
    assert adjusted_rand_score(truth, sip.Posterior.from_mcmc(mcmc).partition()) > 0.9


@pytest.mark.slow
def test_typed_columns_in_a_larger_model():
    case = CASES["mixed"]
    y = case.y[::4].round({"height": 0, "mass": 0})
    types = {**case.settings["column_types"], "height": "rounded", "mass": "rounded"}

    def model(y):
        alpha = numpyro.sample("alpha", dist.Gamma(4, 4))
        sip.SIPMixture(alpha=alpha, column_types=types, max_components=8)(y)

    posterior = sip.Posterior.from_mcmc(run_gibbs(model, y))
    assert adjusted_rand_score(case.classes[::4], posterior.partition()) > 0.85
    assert posterior.clusters().mean["rates"].shape == (3, 2)

    def moving(y):
        sip.SIPMixture(limits={0: (0, None)}, standardize=False)(y - numpyro.sample("shift", dist.Normal()))

    with pytest.raises(ValueError, match="describe observed cells"):
        run_gibbs(moving, case.y["height"].to_numpy())
    with pytest.raises(ValueError, match="no closed form, so NUTS"):
        fixed = sip.SIPMixture(num_components=2, column_types="rounded")
        MCMC(NUTS(fixed), num_warmup=1, num_samples=1, progress_bar=False).run(
            jax.random.key(0), y[["height", "mass"]]
        )


def test_latent_classes_through_mcmc_and_arviz(capsys):
    import arviz

    case = CASES["nine binary items"]
    y = pd.DataFrame(case.y[::4], columns=list("abcdefghi")).astype("category")
    mcmc = MCMC(
        sip.SIPKernel(),
        num_warmup=300,
        num_samples=300,
        num_chains=2,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), y)
    mcmc.print_summary()
    assert "num_clusters" in capsys.readouterr().out
    assert arviz.from_numpyro(mcmc).posterior["probabilities"].shape == (2, 300, 20, 18)
    assert adjusted_rand_score(case.classes[::4], sip.Posterior.from_mcmc(mcmc).partition()) > 0.9
