"""The priors that are shown beside a learned repulsion, and those that power-scaling needs."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import sip_numpyro as sip
from sip_numpyro.posterior.posterior import analysis_of
from sip_numpyro.posterior.repulsions import priors_of

from ..support.monte_carlo import assert_mean

pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore::sip_numpyro.ConvergenceWarning")]

Y = 100 + 5 * (np.random.default_rng(0).normal(size=(90, 2)) + np.repeat([[-9.0], [0.0], [9.0]], 30, 0))
RUN = {"num_chains": 2, "num_warmup": 200, "num_samples": 200, "progress_bar": False}
MODEL = sip.SIPMixture(gamma=dist.Gamma(3.0, 2.0), rho=0.5, max_components=8)


@pytest.fixture(scope="module")
def posterior():
    return sip.fit(Y, MODEL, **RUN)


def test_the_prior_given_the_number_of_components_is_that_of_joint_draws(posterior):
    rng = np.random.default_rng(1)
    gamma = rng.gamma(3.0, 1 / 2, 200_000)
    chances = np.asarray(sip.SparsePoisson(3.0, gamma=gamma, max_components=8).probs, float)
    shares = posterior.num_components()
    weights = (chances / chances.mean(0))[:, shares.index - 1] @ shares.to_numpy()
    priors = priors_of(analysis_of(posterior))
    for share in (0.1, 0.5, 0.9):
        assert priors["gamma"].before.quantile(share) == pytest.approx(
            stats.gamma.ppf(share, 3) / 2, rel=1e-3
        )
        assert_mean(weights * ((gamma < priors["gamma"].given_size.quantile(share)) - share), 0)
        assert_mean(weights * ((gamma / 2 < priors["zeta"].given_size.quantile(share)) - share), 0)


def test_the_summary_and_the_traces_show_both_priors(posterior):
    given_size = priors_of(analysis_of(posterior))["gamma"].given_size.quantile(0.5)
    assert f"is 1.3 under its prior, {given_size:.2g} given only the number" in str(posterior.summary())
    for ax in sip.plots.traces(posterior, names=["gamma", "zeta"])[:, 0]:
        assert [text.get_text() for text in ax.get_legend().get_texts()] == ["prior", "prior given M"]


def test_the_log_prior_has_each_site_given_those_before_it(posterior):
    group, draws = posterior.to_arviz(log_prior=True)["log_prior"], posterior.samples
    assert {"gamma", "num_components", "weights", "means", "covariances"} <= set(group.data_vars)
    logs = {name: x.values.ravel() for name, x in group.data_vars.items()}
    assert np.isfinite(list(logs.values())).all()
    np.testing.assert_allclose(logs["gamma"], stats.gamma.logpdf(draws["gamma"], 3, scale=0.5), atol=1e-4)
    for index in range(0, 400, 100):
        gamma, size = draws["gamma"][index], int(draws["num_components"][index])
        locations = sip.GaussianEnsemble(gamma / 2, size, loc=Y.mean(0), scale=Y.std(0))
        expected = {
            "num_components": sip.SparsePoisson(3.0, gamma=gamma, max_components=8).log_prob(size),
            "weights": sip.SelbergDirichlet(1.0, gamma, size, symmetric=True).log_prob(
                draws["weights"][index, :size]
            ),
            "means": locations.log_prob(draws["means"][index, :size].T).sum(),
        }
        for name, value in expected.items():
            np.testing.assert_allclose(logs[name][index], value, atol=2e-3, err_msg=name)


def test_a_study_varies_the_prior_on_the_number_of_components():
    priors = [sip.SparsePoisson(0.01), sip.SparsePoisson(300.0)]
    study = sip.sensitivity(Y, MODEL, num_components=priors, **RUN)
    assert study.column_labels == [
        f"rho = 0.5, num_components ~ SparsePoisson({rate})" for rate in (0.01, 300)
    ]
    few, many = (posterior.samples["num_components"].mean() for posterior in study.posteriors[0])
    assert few < 3.01 < many - 0.05
