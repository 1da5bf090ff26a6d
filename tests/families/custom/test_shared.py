"""A user's family with shared parameters, covariates and missing cells, as a regression."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, Gibbs
from scipy import stats

import sip_numpyro as sip
from sip_numpyro.families.custom import rows as user_rows

from ...support.monte_carlo import Z_LIMIT, assert_mean, chain_mean

RNG = np.random.default_rng(0)
TRUTH = np.repeat([0, 1], [70, 50])
X = RNG.normal(size=(120, 1))
Y = np.where(TRUTH, 4.0, -4.0)[:, None] + X * [1.0, -2.0] + RNG.normal(size=(120, 2)) / 2
Y[::10, 1] = np.nan


def shared():
    numpyro.sample("slopes", dist.Normal(0.0, 3.0).expand([2]))


def visits(level, params, x):
    return dist.Normal(level + x * params["slopes"], 0.5)


MODEL = sip.SIPMixture(family=sip.Family(visits, location_size=1, shared=shared), missing="impute")


@pytest.mark.extended
def test_shared_parameters_reach_every_result(tmp_path):
    sip.fit(Y, MODEL, covariates=X, progress_bar=False).save(tmp_path / "a.nc")
    without_code, posterior = sip.load(tmp_path / "a.nc"), sip.load(tmp_path / "a.nc", MODEL)
    assert posterior.partition().tolist() == TRUTH.tolist()
    assert (
        without_code.clusters().columns == posterior.clusters().columns == ("0",)
    )  # not the covariate's name
    assert {"slopes[0]", "slopes[1]"} <= set(without_code.summary().scalars.index)
    assert without_code.to_arviz()["posterior"]["slopes"].dims == ("chain", "draw", "slopes_dim_0")
    # The clusters are certain, so the slopes have the posterior of a linear model, but for a faint repulsion.
    rows, columns = np.nonzero(~np.isnan(Y))
    design = np.hstack([np.eye(2)[TRUTH[rows]], np.eye(2)[columns] * X[rows]])
    covariance = np.linalg.inv(4 * design.T @ design + np.diag([0.1, 0.1, 1 / 9, 1 / 9]))
    exact, slopes = covariance @ (4 * design.T @ Y[rows, columns]), posterior.samples["slopes"]
    for place in range(2):
        draws = slopes[:, place].reshape(4, -1)
        for values, expected in [
            (draws, exact[2 + place]),
            ((draws - exact[2 + place]) ** 2, covariance[2 + place, 2 + place]),
        ]:
            mean, variance = chain_mean(values)
            assert abs(mean - expected) < Z_LIMIT * variance**0.5

    lines = posterior.predict_mean([[0.0], [2.0]], by_cluster=True)
    assert lines.index.names == ["row", "cluster", "column"] and (lines.lower < lines.upper).all()
    np.testing.assert_allclose(lines.estimate.loc[1, 1], exact[1] + 2 * exact[2:], atol=0.02)
    overall = posterior.predict_mean([[0.0]]).estimate
    np.testing.assert_allclose(overall, posterior.clusters().mean["weights"] @ exact[:2], atol=0.05)
    grid = np.column_stack([np.linspace(-12, 12, 481), np.full(481, np.nan)])
    assert np.exp(posterior.log_density(grid, [[1.0]])).sum() * 0.05 == pytest.approx(1, abs=0.01)
    assert posterior.sample_predictive(7, [[1.0]]).shape == (7, 2)
    cells = posterior.imputed()
    np.testing.assert_allclose(cells["mean"], exact[TRUTH[::10]] + exact[3] * X[::10, 0], atol=0.08)
    data = posterior.to_arviz(prior=True, predictive=True, log_likelihood=True)
    assert_mean(data["prior"]["slopes"].values[0] ** 2, 9, "the prior of the slopes")
    assert np.array_equal(np.isnan(data["posterior_predictive"]["y"][0, 0]), np.isnan(Y))
    assert sip.plots.traces(posterior, names=["slopes"]).shape == (2, 2)
    assert sum(line.get_linewidth() == 2 for line in sip.plots.overview(posterior)[0, 0].lines) == 2
    plt.close("all")


def test_missing_cells_are_integrated_out_of_a_multivariate_normal():
    mean, factor = jnp.arange(4.0), jnp.array([[1.0], [0.5], [-1.0], [2.0]])
    given, row = (
        dist.LowRankMultivariateNormal(mean, factor, jnp.full(4, 0.3)),
        jnp.array([1.0, jnp.nan, 0.5, jnp.nan]),
    )
    covariance, seen = np.asarray(given.covariance_matrix, float), np.array([0, 2])
    margin = covariance[np.ix_(seen, seen)]
    expected = stats.multivariate_normal(mean[seen], margin).logpdf(row[seen])
    assert user_rows.log_density(given, row, True) == pytest.approx(expected, abs=1e-4)
    drawn = jax.vmap(lambda key: user_rows.completed(key, given, row))(
        jax.random.split(jax.random.key(0), 4000)
    )
    assert_mean(
        drawn, mean + covariance[:, seen] @ np.linalg.solve(margin, row[seen] - mean[seen]), rounding=1e-4
    )


def test_what_cannot_be_integrated_out_is_refused():
    joint = sip.Family(lambda location, _: dist.MultivariateStudentT(3.0, location, jnp.eye(2)))
    with pytest.raises(ValueError, match="cannot be integrated out of a MultivariateStudentT"):
        sip.fit(Y, MODEL.replace(family=joint))
    with pytest.raises(ValueError, match="Row 3 lacks a covariate"):
        sip.fit(Y, MODEL, covariates=np.where(np.arange(120)[:, None] == 3, np.nan, X))
    with pytest.raises(ValueError, match="both sample 'slopes'"):
        sip.fit(Y, MODEL.replace(family=sip.Family(visits, shared, 1, shared)), covariates=X)


@pytest.mark.extended
def test_the_sites_of_an_outer_block_reach_the_posterior(tmp_path):
    mixture = sip.SIPMixture(standardize=False, cov_scale=1.0, max_components=6)

    def model():
        mixture(Y[:, 0] - numpyro.sample("slope", dist.Normal(0.0, 3.0)) * X[:, 0])

    kernel = Gibbs([(sip.SIPKernel(model), sip.SIPKernel.sites), (NUTS(model), None)])
    mcmc = MCMC(kernel, num_warmup=200, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(0), extra_fields=["block_states.1.diverging"])
    sip.Posterior.from_mcmc(mcmc).save(tmp_path / "a.nc")
    posterior, draws = sip.load(tmp_path / "a.nc"), mcmc.get_samples()
    data = posterior.to_arviz()
    np.testing.assert_array_equal(data["posterior"]["slope"].values[0], draws["slope"])
    assert "slope" in posterior.summary().scalars.index and data["sample_stats"]["diverging"].shape == (
        1,
        3000,
    )
    # Given the parameters, these are two independent draws of the number of clusters.
    assert np.ptp(draws["num_clusters"])
    assert_mean(draws["num_clusters"] - posterior.samples["num_clusters"], 0, "num_clusters")
