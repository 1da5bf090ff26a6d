"""The mixture under NUTS, with users' families, and as a block of Gibbs."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, CustomGibbs, Gibbs

import sip_numpyro as sip

from ..support import models, oracle
from ..support.monte_carlo import assert_mean, assert_same_mean

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
Y = 500 + 20 * (RNG.normal(size=(60, 2)) + np.repeat([[-2.0, 1.0], [2.0, -1.0]], [40, 20], 0))


@pytest.mark.extended
def test_nuts_and_the_kernel_agree():
    model = sip.SIPMixture(num_components=2)
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=3000, progress_bar=False)
    mcmc.run(KEY, Y)
    posteriors = (
        sip.Posterior.from_mcmc(mcmc),
        sip.fit(Y, model, num_chains=1, num_samples=10_000, progress_bar=False),
    )

    def summaries(draws):
        weights = draws["weights"]
        return {
            "gamma": draws["gamma"],
            "cov_scale": np.log(draws["cov_scale"][:, 0]),
            "largest weight": weights.max(1),
            "lowest mean": draws["means"][..., 0].min(1),
            "covariance": (weights * draws["covariances"][..., 0, 1]).sum(1),
            "variance": (weights * draws["covariances"][..., 1, 1]).sum(1),
            "together": (draws["allocations"] == draws["allocations"][:, :1]).mean(1),
        }

    ours, theirs = (summaries(posterior.samples) for posterior in posteriors)
    for name in ours:
        assert_same_mean(ours[name][None], theirs[name][None], name)


@pytest.mark.extended
def test_fit_map_with_minibatches_starts_the_sampler():
    model = sip.SIPMixture(num_components=2)
    point = sip.fit_map(Y, model, batch_size=20)
    order = np.argsort(-point["weights"])
    np.testing.assert_allclose(point["means"][order], [Y[:40].mean(0), Y[40:].mean(0)], atol=3)
    with pytest.warns(UserWarning, match="effective|disagree"):
        first = sip.fit(
            Y, model, init_params=point, num_chains=1, num_warmup=0, num_samples=5, progress_bar=False
        )
    np.testing.assert_allclose(first.samples["means"][0], point["means"], atol=20)
    with pytest.raises(ValueError, match="fixed number"):
        sip.fit_map(Y, sip.SIPMixture())


@pytest.mark.extended
def test_gibbs_composition_leaves_the_joint_distribution_invariant():
    """Latent rows from the mixture, seen through noise: SIPKernel and NUTS, from exact joint draws."""
    spec, count = oracle.Spec(columns=1, rows=3, gamma=(4.0, 6.0)), 4000
    mixture, before = models.from_spec(spec), oracle.draw_joint(spec, count)
    before["seen"] = before["y"] + np.random.default_rng(1).normal(size=before["y"].shape)

    def model():
        numpyro.sample("seen", dist.Normal(mixture(num_rows=3, num_columns=1), 1.0).to_event(2))

    def new_data(rng_key, gibbs_sites, hmc_sites):
        return {"seen": hmc_sites["y"] + jax.random.normal(rng_key, (3, 1))}

    nuts = NUTS(model, step_size=0.4, adapt_step_size=False, adapt_mass_matrix=False, max_tree_depth=4)
    kernel = Gibbs(
        [
            (sip.SIPKernel(model, moves="paper"), sip.SIPKernel.sites),
            (nuts, ["y"]),
            (CustomGibbs(new_data), ["seen"]),
        ]
    )
    names = ("gamma", "weights", "means", "covariances", "allocations", "y", "seen")

    def replicate(inputs):
        key, draw = inputs
        state = kernel.init(key, 0, {**draw, "num_components": (draw["weights"] > 0).sum()}, (), {})
        return jax.lax.fori_loop(0, 10, lambda _, state: kernel.sample(state, (), {}), state).z

    after = jax.lax.map(
        replicate, (jax.random.split(KEY, count), {name: jnp.asarray(before[name]) for name in names})
    )
    old, new = oracle.features(before), oracle.features({**before, **after})
    assert np.mean(old["clusters"] != new["clusters"]) > 0.2
    for name in old:
        assert_mean(np.asarray(new[name], float) - old[name], 0, name)


LATENT = sip.SIPMixture(standardize=False)


def observe(rows):
    numpyro.sample("seen", dist.Normal(rows, 1.0).to_event(2), obs=jnp.zeros((4, 1)))


def standardised():
    observe(sip.SIPMixture()(num_rows=4))


def standardised_residuals():
    sip.SIPMixture()(Y - numpyro.sample("shift", dist.Normal()))


def scaled():
    observe(handlers.scale(LATENT, 2.0)(num_rows=4))


def masked():
    observe(handlers.mask(LATENT, jnp.array(True))(num_rows=4))


def conditioned():
    observe(handlers.condition(LATENT, {"gamma": 1.0})(num_rows=4))


def peeking():
    with handlers.trace() as sites:
        rows = LATENT(num_rows=4)
    observe(rows + sites["means"]["value"][0])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (standardised, "standardize=False"),
        (standardised_residuals, "standardize=False"),
        (scaled, "scale or mask"),
        (masked, "scale or mask"),
        (conditioned, "'gamma' is conditioned"),
        (peeking, "'seen' depends on the mixture's 'means'"),
    ],
)
def test_what_the_kernel_would_ignore_is_refused(model, message):
    kernel = Gibbs([(sip.SIPKernel(model), sip.SIPKernel.sites), (NUTS(model), None)])
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda key: kernel.init(key, 1, None, (), {}), KEY)


def test_a_block_is_given_the_sites_of_its_mixture_alone():
    kernel = Gibbs([(sip.SIPKernel(lambda: observe(LATENT(num_rows=4))), None)])
    with pytest.raises(ValueError, match="samples one mixture, and not 'y'"):
        jax.eval_shape(lambda key: kernel.init(key, 1, None, (), {}), KEY)


@pytest.mark.extended
@pytest.mark.parametrize("given", [None, {"allocations": jnp.arange(60) % 2}], ids=["own", "given"])
def test_a_block_starts_from_its_rows_unless_told_otherwise(given):
    rows = (Y - 500) / 4

    def model():
        sip.SIPMixture(num_components=2, standardize=False)(num_rows=60, num_columns=2)

    kernel = Gibbs(
        [(CustomGibbs(lambda **_: {"y": rows}), ["y"]), (sip.SIPKernel(model), sip.SIPKernel.sites)]
    )
    means = kernel.init(KEY, 10, {"y": rows, **(given or {})}, (), {}).z["means"]
    parts = (rows[::2], rows[1::2]) if given else (rows[:40], rows[40:])
    np.testing.assert_allclose(np.sort(means, 0), np.sort([part.mean(0) for part in parts], 0), atol=0.5)


@pytest.mark.extended
def test_a_block_imputes_rows_that_move():
    y = np.where(np.arange(120).reshape(60, 2) == 3, np.nan, (Y - 500) / 20)
    mixture = sip.SIPMixture(num_components=2, standardize=False, missing="impute")

    def model():
        mixture(y - numpyro.sample("shift", dist.Normal(0.0, 0.01)))

    def shift(rng_key, **_):
        return {"shift": 0.01 * jax.random.normal(rng_key)}

    kernel = Gibbs([(sip.SIPKernel(model), sip.SIPKernel.sites), (CustomGibbs(shift), ["shift"])])
    mcmc = MCMC(kernel, num_warmup=100, num_samples=200, progress_bar=False)
    mcmc.run(KEY)
    means = np.sort(mcmc.get_samples()["means"][..., 0], 1)
    np.testing.assert_allclose(means.mean(0), [-2, 2], atol=0.5)
    assert means.std(0).min() > 0.05
