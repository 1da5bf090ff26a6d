"""Each form of covariance as a full member: its density, its posterior, its units, files and figures."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpyro.infer import MCMC, Predictive
from numpyro.infer.util import log_density
from scipy import special

import sip_numpyro as sip

from ...support import models, oracle
from ...support.marks import COVARIANCES, each_covariance
from ...support.monte_carlo import Z_LIMIT, chain_mean

pytestmark = pytest.mark.extended
FEW_ROWS = np.array([[0.0, 0.3], [0.6, -0.2], [2.0, 1.5], [-1.5, 1.0]])


def with_covariances(draws):
    diagonals = (
        draws["variances"][..., None] * np.eye(draws["means"].shape[-1]) if "variances" in draws else None
    )
    return {"covariances": diagonals, **{name: np.asarray(value) for name, value in draws.items()}}


@pytest.mark.filterwarnings("ignore:The posterior presses")
@each_covariance(usual=["full", "tied"])
def test_a_small_posterior_matches_weighted_prior_draws(covariance):
    """In three columns, where the sweep goes row by row."""
    factor, y = covariance in ("full", "tied"), np.column_stack([FEW_ROWS, [0.5, 0.0, 1.0, -1.0]])
    spec = oracle.Spec(covariance=covariance, cov_scale=(6.0, 2.0), cov_factor=factor, columns=3)
    options = {"num_chains": 2, "num_samples": 20_000, "sweeps_per_draw": 2, "progress_bar": False}
    draws = with_covariances(sip.fit(y, models.from_spec(spec), **options).samples)
    found = {
        "components": draws["num_components"],
        "clusters": draws["num_clusters"],
        "together": draws["allocations"][:, 0] == draws["allocations"][:, -1],
        "log variance": (draws["weights"] * np.log(draws["covariances"][..., 0, 0])).sum(1),
    }
    # Variances that are free in each column give the prior's draws the most uneven weights.
    count = 1_600_000 if covariance == "diagonal" else 400_000
    for name, (expected, error) in oracle.posterior_means(spec, y, count).items():
        mean, variance = chain_mean(found[name].reshape(2, -1))
        assert abs(mean - expected) < Z_LIMIT * np.sqrt(variance + error**2) < 0.1, name


@each_covariance(usual=COVARIANCES)
def test_densities_in_the_datas_units(covariance, float64):
    spec, scale = oracle.Spec(covariance=covariance, gamma=(4.0, 6.0)), np.array([10.0, 0.2])
    unit = (FEW_ROWS - FEW_ROWS.mean(0)) / FEW_ROWS.std(0)
    y, model = 5 + scale * unit, models.from_spec(spec).replace(standardize=True)
    mcmc = MCMC(sip.SIPKernel(model, moves="paper"), num_warmup=20, num_samples=5, progress_bar=False)
    mcmc.run(jax.random.key(0), y)
    draws = with_covariances(mcmc.get_samples())
    programs = jax.jit(jax.vmap(lambda sites: log_density(model, (y,), {}, sites)[0]))(mcmc.get_samples())
    for index, program in enumerate(programs):
        draw = {name: value[index] for name, value in draws.items()}
        draw.update(
            means=(draw["means"] - 5) / scale, covariances=draw["covariances"] / np.outer(scale, scale)
        )
        size, terms = draw["num_components"], oracle.row_terms(draw, unit)
        powers = 4 + size + {"full": 3 * size, "diagonal": 2 * size, "tied": 3, "spherical": 0}[covariance]
        expected = oracle.log_joint(spec, draw, unit) - powers * np.log(scale).sum()
        summed_out = special.logsumexp(terms, 0).sum() - terms[draw["allocations"], np.arange(4)].sum()
        np.testing.assert_allclose(mcmc.get_extra_fields()["log_joint"][index], expected, rtol=1e-9)
        np.testing.assert_allclose(program, expected + summed_out, rtol=1e-9)


@each_covariance(usual=["spherical"])
def test_from_a_point_fit_to_a_file_and_a_figure(covariance, tmp_path):
    truth = np.repeat([0, 1], [120, 60])
    y = [100, 1] * (6.0 * truth[:, None] + np.random.default_rng(0).normal(size=(180, 2)))
    model = sip.SIPMixture(num_components=2, covariance=covariance)
    sip.fit(y, model, init_params=sip.fit_map(y, model), progress_bar=False).save(tmp_path / "fit.nc")
    posterior = sip.load(tmp_path / "fit.nc")
    assert posterior.model.covariance == covariance and "means[x1]" in str(posterior.summary())
    np.testing.assert_array_equal(posterior.predict(y), truth)
    spreads = np.diagonal(with_covariances(posterior.clusters().mean)["covariances"], 0, 1, 2) ** 0.5
    np.testing.assert_allclose(spreads, [[100, 1]] * 2, rtol=0.2)
    draws = with_covariances(posterior.samples)
    by_draw = special.logsumexp(oracle.row_terms(draws, y[:3]), 1)
    np.testing.assert_allclose(posterior.log_density(y[:3]), np.log(np.exp(by_draw).mean(0)), atol=1e-4)
    few = {name: value[::40] for name, value in posterior.samples.items()}
    for new in (
        posterior.sample_predictive(5000),
        Predictive(model, few, parallel=True)(jax.random.key(0), y)["y"],
    ):
        np.testing.assert_allclose(new.reshape(-1, 2).std(0), y.std(0), rtol=0.05)
    curve = sip.plots.density(posterior, columns=[1]).lines[0]
    assert np.trapezoid(curve.get_ydata(), curve.get_xdata()) == pytest.approx(1, abs=0.01)
    assert len(sip.plots.clusters(posterior).patches) == 2
    plt.close("all")
