"""``SIPMixture``: its checks, and its use as a NumPyro model."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import NUTS, Predictive
from numpyro.infer.util import log_density
from scipy import special

import sip_numpyro as sip

from ..support import models, oracle
from ..support.monte_carlo import assert_mean

KEY = jax.random.key(0)
Y = np.random.default_rng(0).normal(size=(60, 2))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rho": 1.0, "zeta": 1.0}, "not both"),
        ({"rho": 1.0, "gamma": 0.0}, "zeta must be positive"),
        ({"alpha": -1.0}, "alpha must be finite and positive"),
        ({"gamma": -1.0}, "gamma must be finite and non-negative"),
        ({"zeta": 0.0}, "zeta must be finite and positive"),
        ({"rho": np.nan}, "rho must be finite"),
        ({"gamma": dist.Normal()}, "allows negative values"),
        ({"zeta": dist.Poisson(1.0)}, "is discrete"),
        ({"num_components": dist.Poisson(3.0)}, "mass at 0"),
        ({"num_components": dist.Gamma(3.0)}, "on the integers"),
        ({"num_components": dist.Categorical(np.array([0, 0.5, 0, 0.5]))}, "skips some sizes"),
        ({"num_components": dist.DiscreteUniform(30, 40)}, "Raise max_components"),
        ({"num_components": 0}, "at least 1"),
        ({"num_components": 5, "max_components": 3}, "exceeds max_components"),
        ({"cov_scale": [[1, 2], [2, 1]]}, "positive definite"),
        ({"covariance": "banded"}, "'full' or 'diagonal'"),
        ({"covariance": "spherical", "cov_scale": np.diag([1.0, 2.0])}, "one variance"),
        ({"family": sip.Family(dist.Normal), "cov_df": 4.0}, "apply to Gaussian"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        sip.SIPMixture(**settings)


SPEC = oracle.Spec(gamma=(4.0, 6.0), size="sparse", rate=6.0)


@pytest.mark.extended
def test_the_prior_predictive_matches_the_oracle():
    count = 4000
    simulate = Predictive(models.from_spec(SPEC), num_samples=count, parallel=True)
    draws = jax.jit(lambda key: simulate(key, num_rows=5, num_columns=2))(KEY)
    exact = oracle.draw_joint(SPEC, count)
    ours, theirs = oracle.features({**exact, **draws}), oracle.features(exact)
    for name in ours:
        assert_mean(np.asarray(ours[name], float) - theirs[name], 0, name)
    np.testing.assert_array_equal(draws["num_clusters"], ours["clusters"])
    np.testing.assert_array_equal(draws["num_components"], (draws["weights"] > 0).sum(1))


def test_the_log_density_matches_the_oracle(float64):
    draws = oracle.draw_joint(SPEC, 6)
    sites = {name: draws[name] for name in ("gamma", "weights", "means", "covariances", "allocations", "y")}
    sites["num_components"] = (draws["weights"] > 0).sum(1)
    model, sizes = models.from_spec(SPEC), {"num_rows": 5, "num_columns": 2}
    both = jax.jit(
        jax.vmap(lambda s: (log_density(model, (), sizes, s)[0], log_density(model, (s["y"],), {}, s)[0]))
    )
    for index, (latent, observed) in enumerate(zip(*both(sites), strict=True)):
        draw = {name: value[index] for name, value in draws.items()}
        complete, terms = oracle.log_joint(SPEC, draw, draw["y"]), oracle.row_terms(draw, draw["y"])
        summed_out = special.logsumexp(terms, 0).sum() - terms[draw["allocations"], np.arange(5)].sum()
        np.testing.assert_allclose([latent, observed], [complete, complete + summed_out], rtol=1e-9)


def test_nuts_with_a_random_size_points_to_the_kernel():
    with pytest.raises(RuntimeError, match="SIPKernel"):
        jax.eval_shape(lambda key: NUTS(sip.SIPMixture()).init(key, 1, model_args=(Y,)), KEY)
