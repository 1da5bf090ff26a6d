"""A user's program that uses every name, argument, site and flag of commit 626dd00, and nothing private."""

import subprocess
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS, Gibbs, Predictive

import sip_numpyro as sip

from .runs import RUNS, SHORT, noise_prior, regression

KEY = jax.random.key(0)
Y, SPECIES = sip.data.penguins()
# Short runs warn, which is no part of the promise.
pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def posterior():
    return sip.fit(y=Y, model=None, seed=1, num_chains=2, num_warmup=200, num_samples=200, progress_bar=False)


def test_distributions():
    weights = sip.SelbergDirichlet(alpha=1.0, gamma=2.0, num_components=3, symmetric=False, ordered=False)
    np.testing.assert_allclose(weights.mean, [3 / 7, 3 / 7, 1 / 7], rtol=1e-6)
    np.testing.assert_allclose(np.diag(weights.covariance_matrix), weights.variance)
    assert 0 < weights.product_moment(k=1) < weights.expected_dispersion(tau=1) < 1
    general = sip.GeneralizedSelbergDirichlet(
        alpha=np.ones(3), gamma=0.5, symmetric=True, num_steps=20, unnormalized=True
    )
    assert np.isfinite(general.estimate_log_normalizer(key=KEY, num_draws=100)).all()
    locations = sip.GaussianEnsemble(zeta=2.0, num_components=4, loc=1.0, scale=2.0, ordered=False)
    np.testing.assert_allclose(np.diag(locations.covariance_matrix), 8)
    sparse = sip.SparsePoisson(rate=3.0, alpha=1.0, gamma=0.25, max_components=10)
    np.testing.assert_allclose(sparse.probs[:3], [0.453, 0.453, 0.087], atol=1e-3)
    for prior in (
        weights,
        general,
        locations,
        sparse,
        sip.ShiftedPoisson(rate=3.0),
        sip.ShiftedGeometric(rate=3.0),
    ):
        assert np.isfinite(prior.log_prob(prior.sample(KEY, (2,)))).all()


def test_the_model_and_its_prior():
    settings = {
        "alpha": 1.0,
        "gamma": 0.5,
        "zeta": None,
        "rho": 2.0,
        "num_components": sip.ShiftedPoisson(2.0),
        "max_components": 4,
        "symmetric": False,
        "cov_scale": np.eye(2),
        "cov_df": 4.0,
        "covariance": "full",
        "standardize": False,
        "missing": "error",
        "family": None,
    }
    model = sip.SIPMixture(**settings)
    assert model.settings.keys() >= settings.keys() and model.replace(zeta=1.0).settings["rho"] is None
    draws = Predictive(model, num_samples=3, parallel=True)(
        KEY, y=None, covariates=None, num_rows=5, num_columns=2
    )
    assert draws["y"].shape == (3, 5, 2) and draws["allocations"].shape == (3, 5)
    probs = sip.prior_num_clusters(model=model, num_rows=50, num_draws=20_000, seed=1)
    assert probs.shape == (4,) and probs.sum() == pytest.approx(1)
    assert sip.calibrate_rate(model=model, num_rows=50, mean_clusters=2.0, seed=1) > 0
    fixed = sip.SIPMixture(num_components=8, symmetric=False)
    assert sip.calibrate_gamma(model=fixed, num_rows=100, mean_clusters=6.65, seed=1) == pytest.approx(
        1, abs=0.2
    )
    y, labels = sip.data.simulate(num_rows=300, seed=0)
    assert labels.shape == (300,) and 0.1 < sip.calibrate_zeta(y=y, num_clusters=5, seed=1) < 0.25


def test_sites_and_extra_fields():
    model = sip.SIPMixture(
        gamma=dist.Gamma(2.0, 8.0),
        zeta=dist.Gamma(2.0, 4.0),
        cov_scale=dist.LogUniform(0.05, 100.0),
        max_components=6,
        missing="impute",
    )
    kernel = sip.SIPKernel(
        model=model, moves="auto", sweeps_per_draw=2, birth_prob=0.4, store_allocations=True
    )
    mcmc = MCMC(kernel, num_warmup=50, num_samples=10, progress_bar=False)
    start = {"allocations": pd.factorize(SPECIES)[0]}
    mcmc.run(KEY, RUNS["diagonal"]["y"], init_params=start, extra_fields=["potential_energy"])
    draws = mcmc.get_samples()
    shapes = {
        **dict.fromkeys(["num_clusters", "num_components", "gamma", "zeta"], ()),
        **{"weights": (6,), "means": (6, 4), "covariances": (6, 4, 4), "allocations": (342,)},
        **{"cov_scale": (4,), "imputed": (15,)},
    }
    assert {name: draws[name].shape[1:] for name in shapes} == shapes and draws[
        "allocations"
    ].dtype == np.int8
    moves = [
        "means",
        "weights",
        "gamma",
        "zeta",
        "cov_scale",
        "birth_death",
        "split_merge",
        "guided_split_merge",
    ]
    for name in [
        "log_joint",
        "log_rows",
        "potential_energy",
        "failed_covariances",
        *map("accept_{}".format, moves),
    ]:
        assert np.isfinite(mcmc.get_extra_fields()[name]).sum() == 10, name
    cells = sip.Posterior.from_mcmc(mcmc=mcmc, site=None).imputed(prob=0.5)
    assert list(cells) == ["row", "column", "mean", "lower", "upper"] and len(cells) == 15


def test_a_block_of_gibbs():
    mixture = sip.SIPMixture(num_components=2, covariance="diagonal", standardize=False)
    y = np.repeat([-3.0, 3.0], [30, 20]) + np.random.default_rng(0).normal(size=50) / 2

    def model():
        numpyro.handlers.scope(mixture, "first")(y - numpyro.sample("shift", dist.Normal(0.0, 0.1)))

    blocks = [(sip.SIPKernel(model, moves="paper"), sip.SIPKernel.sites), (NUTS(model), None)]
    mcmc = MCMC(Gibbs(blocks), num_warmup=200, num_samples=50, progress_bar=False)
    mcmc.run(KEY)
    posterior = sip.Posterior.from_mcmc(mcmc, site="first/means")
    assert posterior.samples["variances"].shape == (50, 2, 1)
    assert posterior.partition().tolist() == [0] * 30 + [1] * 20


def test_fits_with_a_family(tmp_path):
    family = sip.Family(likelihood=regression, prior=noise_prior, location_size=2)
    model, y, x = (
        sip.SIPMixture(num_components=2, family=family),
        *map(RUNS["family"].get, ("y", "covariates")),
    )
    point = sip.fit_map(
        y=y, model=model, seed=1, optimizer=optax.adam(0.02), num_steps=50, batch_size=64, covariates=x
    )
    options = {"sweeps_per_draw": 1, "moves": "auto", "init_params": point, "store_allocations": False}
    sip.fit(y, model, covariates=x, checkpoint=tmp_path / "run.nc", **options, **SHORT).save(
        path=tmp_path / "fit.nc"
    )
    posterior = sip.load(path=tmp_path / "fit.nc", model=model)
    assert posterior.samples["noise"].shape == (40, 2) and "allocations" not in posterior.samples
    assert (
        posterior.predict(y=y, covariates=x).shape == posterior.log_density(y=y, covariates=x).shape == (342,)
    )
    assert posterior.density_band(y=y, covariates=x).shape == (2, 342)
    assert posterior.predict_proba(y=y, covariates=x).sum() == pytest.approx(342)
    assert posterior.sample_predictive(covariates=x).shape == (342, 1)


def test_sensitivity():
    for grid in ({"zeta": [0.1]}, {"rho": [0.5]}):
        study = sip.sensitivity(y=Y, model=sip.SIPMixture(num_components=3), gamma=[0.1, 1], **grid, **SHORT)
        assert study.posteriors[1][0].model.settings["gamma"] == 1 and len(study.to_frame()) == 2
    assert {"mean_clusters", "sd_clusters", "mode", "r_hat", "ess", "mean_gamma"} <= set(study.to_frame())
    assert sip.plots.sensitivity_counts(study=study, ax=None).shape == (2, 1)
    assert sip.plots.sensitivity_similarity(study=study, ax=None).shape == (2, 1)


def test_the_posterior(posterior):
    costs = {"cost_apart": 2.0, "cost_together": 1.0}
    labels = posterior.partition(loss="vi", max_clusters=3, **costs)
    assert (
        type(labels) is np.ndarray
        and set(labels) == {0, 1, 2}
        and posterior.partition("binder").shape == (342,)
    )
    assert posterior.expected_loss(labels=labels, loss="vi", **costs) < posterior.expected_loss(
        SPECIES, "vi", **costs
    )
    assert isinstance(posterior.model, sip.SIPMixture) and posterior.data.equals(Y)
    assert posterior.samples["weights"].shape == (400, 20)
    assert posterior.num_clusters().idxmax() == posterior.num_components().idxmax() == 3
    assert posterior.similarity(rows=[0, 1]).shape == (2, 2) and posterior.uncertainty(
        labels=labels
    ).shape == (342,)

    ball = posterior.credible_ball(prob=0.9, loss="binder")
    assert ball.radius > 0 and ball.probability >= 0.9
    assert ball.center.shape == ball.farthest.shape == ball.coarsest.shape == ball.finest.shape
    clusters = posterior.clusters(labels=labels, prob=0.8)
    assert (clusters.lower["means"] < clusters.mean["means"]).all() and clusters.upper[
        "covariances"
    ].shape == (3, 4, 4)
    assert clusters.sizes.sum() == 342 and clusters.matched.min() > 0.7
    assert list(clusters.to_frame()) == ["mean", "lower", "upper"]
    summary = posterior.summary(labels=labels, prob=0.8)
    assert summary.num_clusters.idxmax() == 3 and isinstance(summary.notes, list) and "r_hat" in str(summary)
    assert {"mean", "sd", "lower", "upper", "r_hat", "ess"} <= set(summary.scalars)
    np.testing.assert_array_equal(summary.clusters.sizes, clusters.sizes)

    assert np.mean(posterior.predict(Y, labels=labels) == labels) > 0.98
    assert posterior.predict_proba(Y[:2], labels=labels).shape == (2, 3)
    band = posterior.density_band(Y[:2], prob=0.99, max_draws=50)
    assert (np.exp(posterior.log_density(Y[:2], max_draws=50)) < band[1]).all()
    assert posterior.sample_predictive(num_rows=7, seed=1).shape == (7, 4)
    outside = pd.DataFrame({"species": SPECIES, "rank": np.arange(342) // 100})
    tests = posterior.compare(variables=outside, labels=labels, ordered=["rank"])
    assert list(tests) == ["test", "statistic", "df", "p_value", "rows"] and tests.p_value.max() < 1e-6
    assert posterior.to_arviz(log_likelihood=True)["log_likelihood"]["y"].shape == (2, 200, 342)


def test_plots(posterior):
    plots, labels, axes = sip.plots, posterior.partition(), plt.subplots(6)[1]
    drawn = [
        plots.clusters(posterior=posterior, ax=axes[0], labels=labels, columns=[0, "body_mass_g"], prob=0.5),
        plots.density(posterior=posterior, ax=axes[1], columns=[0], prob=0.5),
        plots.similarity(posterior=posterior, ax=axes[2], rows=[0, 1], colorbar=False),
        plots.num_clusters(posterior=posterior, ax=axes[3], prior=False),
        plots.ternary(distribution=sip.SelbergDirichlet(1.0, 1.0, 3), ax=axes[4]),
        plots.dispersion(alpha=1.0, num_components=3, ax=axes[5], gammas=[0, 1], symmetric=True, max_tau=2.0),
    ]
    assert drawn == list(axes) and all(ax.has_data() for ax in axes)
    assert plots.traces(posterior=posterior, ax=None, names=["gamma"]).shape == (1, 2)
    assert plots.overview(posterior=posterior, ax=None, labels=labels).shape == (2, 2)


def command(folder, line):
    call = [sys.executable, "-m", "sip_numpyro", *line.split()]
    result = subprocess.run(call, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-2000:]
    return result.stdout


def test_the_command(tmp_path):
    assert sip.__version__ in command(tmp_path, "--version")
    assert "Found 3 clusters" in command(tmp_path, "demo --figure demo.png --seed 1")
    assert (tmp_path / "demo.png").exists()
    Y.to_excel(tmp_path / "in.xlsx", sheet_name="birds", index=False, header=False)
    dry = "--rate 2 --size-prior sparse --max-components 9 --rho 2 --no-standardize --missing error --dry-run"
    assert "Read 342 rows" in command(tmp_path, f"fit in.xlsx --sheet birds --no-header {dry}")

    Y.mask(Y == 3750).to_csv(tmp_path / "in.txt", sep="\t", decimal=",", na_rep="lost", encoding="cp1250")
    command(
        tmp_path,
        "fit in.txt --out out --overwrite --seed 1 --columns bill_length_mm bill_depth_mm body_mass_g "
        "--exclude bill_depth_mm --na lost --encoding cp1250 --delimiter tab --decimal , --header "
        "--num-components 3 --no-symmetric --alpha 2 --gamma 0.1 --zeta 0.2 --covariance diagonal "
        "--cov-scale 1 --cov-df 3 --missing impute --num-chains 2 --num-warmup 50 --num-samples 40 "
        "--sweeps-per-draw 2 --loss vi --quiet",
    )
    assert {"clusters.csv", "summary.txt", "overview.png", "posterior.nc"} <= {
        p.name for p in tmp_path.glob("out/*")
    }
    assert {"cluster", "probability"} <= set(pd.read_csv(tmp_path / "out/clusters.csv"))
    loaded = sip.load(tmp_path / "out/posterior.nc")
    assert loaded.samples["variances"].shape == (80, 3, 2) and loaded.model.settings["alpha"] == 2
