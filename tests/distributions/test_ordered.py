"""The ordered forms under NUTS and SVI."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO

import sip_numpyro as sip

from ..support.monte_carlo import assert_mean, assert_same_mean

KEY = jax.random.key(0)
REPULSIONS = np.array([1.0, 3.0])
FORMS = {
    "paper": lambda r, ordered=True: sip.SelbergDirichlet(1.0, r, 4, ordered=ordered),
    "symmetric": lambda r, ordered=True: sip.SelbergDirichlet(1.0, r, 4, symmetric=True, ordered=ordered),
    "ensemble": lambda r, ordered=True: sip.GaussianEnsemble(r, 4, ordered=ordered),
}


@pytest.mark.parametrize("form", FORMS)
def test_bijector(form, float64):
    support = FORMS[form](1.0).support
    transform = dist.biject_to(support)
    x = np.random.default_rng(0).normal(size=transform.inverse_shape((4,)))
    y = transform(x)
    assert support(y) and not support(y[::-1])
    np.testing.assert_allclose(transform.inv(y), x)
    jacobian = jax.jit(jax.jacobian(transform))(x)[: len(x)]
    np.testing.assert_allclose(transform.log_abs_det_jacobian(x, y), np.linalg.slogdet(jacobian)[1])


@pytest.mark.extended
@pytest.mark.parametrize("form", FORMS)
def test_nuts_reproduces_exact_draws(form):
    @jax.jit
    def run(repulsion):
        kernel = NUTS(lambda: numpyro.sample("x", FORMS[form](repulsion)))
        mcmc = MCMC(kernel, num_warmup=1000, num_samples=8000, progress_bar=False)
        mcmc.run(KEY)
        return mcmc.get_samples()["x"], mcmc.get_extra_fields()["diverging"]

    for repulsion in REPULSIONS:
        draws, diverging = run(repulsion)
        exact = FORMS[form](repulsion).sample(KEY, (40_000,))
        assert diverging.mean() < 0.01
        for entry in range(4):
            for power in (1, 2):
                assert_same_mean(draws[None, :, entry] ** power, exact[None, :, entry] ** power)


@pytest.mark.extended
@pytest.mark.parametrize("form", FORMS)
def test_draws_are_reparameterised(form):
    def pathwise(key):
        return jax.grad(lambda r: (FORMS[form](r).rsample(key) ** 2).sum())(1.5)

    def closed_form(repulsion):
        unordered = FORMS[form](repulsion, ordered=False)
        return (unordered.variance + unordered.mean**2).sum()

    assert_mean(jax.jit(jax.vmap(pathwise))(jax.random.split(KEY, 10_000)), jax.grad(closed_form)(1.5))


@pytest.mark.parametrize(("alpha", "gamma"), [(1.0, 1.5), (0.1, 0.05)])
def test_gradients_pass_the_weight_that_does_not_repel(alpha, gamma):
    """It leaves a singular value of 0, and a small alpha leaves others that underflow."""

    def pathwise(key):
        return jax.grad(lambda r: (sip.SelbergDirichlet(alpha, r, 4).rsample(key) ** 2).sum())(gamma)

    def closed_form(repulsion):
        weights = sip.SelbergDirichlet(alpha, repulsion, 4)
        return (weights.variance + weights.mean**2).sum()

    assert_mean(jax.jit(jax.vmap(pathwise))(jax.random.split(KEY, 10_000)), jax.grad(closed_form)(gamma))


@pytest.mark.extended
def test_repulsions_can_be_latent_under_nuts():
    def model():
        numpyro.sample("w", FORMS["paper"](numpyro.sample("gamma", dist.Gamma(6.0, 4.0))))
        numpyro.sample("x", FORMS["ensemble"](numpyro.sample("zeta", dist.Gamma(6.0, 4.0))))

    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(KEY)
    exact = np.random.default_rng(0).gamma(6.0, 1 / 4.0, (1, 40_000))
    for name in ("gamma", "zeta"):
        assert_same_mean(mcmc.get_samples(True)[name], exact, name)


@pytest.mark.extended
def test_they_serve_as_guides():
    def program(gamma, zeta):
        numpyro.sample("w", FORMS["symmetric"](gamma))
        numpyro.sample("x", FORMS["ensemble"](zeta))

    def guide():
        program(*jnp.exp(numpyro.param("log_repulsions", jnp.zeros(2))))

    optimiser = numpyro.optim.Adam(lambda step: 0.1 / (1 + step / 50))
    svi = SVI(lambda: program(2.0, 3.0), guide, optimiser, Trace_ELBO(num_particles=16))
    learned = np.exp(svi.run(KEY, 1500, progress_bar=False).params["log_repulsions"])
    np.testing.assert_allclose(learned, [2.0, 3.0], rtol=0.1)
