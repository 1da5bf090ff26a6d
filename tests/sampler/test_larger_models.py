"""``MCMC(SIPKernel(model))`` on models that have more in them than one mixture."""

import itertools
import pickle

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC

import sip_numpyro as sip
from sip_numpyro.posterior.posterior import analysis_of

from ..support.lowering import assert_stays_on_the_gpu
from ..support.monte_carlo import Z_LIMIT, assert_same_mean, chain_mean

KEY = jax.random.key(0)
COUNTS = np.array([120, 104, 96, 111, 60])
RNG = np.random.default_rng(0)
GROUPS = np.arange(60) % 2
READINGS = RNG.normal(4.0 * GROUPS[:, None] - 2 + 0.3 * RNG.normal(size=(60, 1)), 0.5, (60, 3))


def sampled(model, *arguments, chains=4, draws=1000, method="vectorized", **options):
    kernel = sip.SIPKernel(model, **options)
    mcmc = MCMC(
        kernel, num_warmup=500, num_samples=draws, num_chains=chains, chain_method=method, progress_bar=False
    )
    mcmc.run(KEY, *arguments)
    return mcmc


def assert_matches(chains, values, log_weights, name):
    """Against the weighted mean of independent draws."""
    weights = np.asarray(jax.nn.softmax(log_weights), float)
    expected = weights @ values
    mean, variance = chain_mean(chains)
    error = np.sqrt(variance + weights**2 @ (values - expected) ** 2)
    assert abs(mean - expected) <= Z_LIMIT * error, f"{name}: {mean} against {expected} +- {error}"
    assert split_gelman_rubin(np.asarray(chains)) < 1.05, name


def shares(gamma):
    weights = numpyro.sample("weights", sip.SelbergDirichlet(1.0, gamma, 5, symmetric=True))
    numpyro.sample("counts", dist.Multinomial(int(COUNTS.sum()), weights), obs=COUNTS)


@pytest.mark.extended
def test_strongly_repelled_weights_mix_and_match_importance_sampling():
    values = np.random.default_rng(1).dirichlet(1.0 + COUNTS, 1_000_000)
    log_gaps = sum(np.log(np.abs(a - b)) for a, b in itertools.combinations(values.T, 2))
    effective = {}
    for gamma in (0.0, 1.0, 3.0):
        draws = sampled(shares, gamma).get_samples(group_by_chain=True)["weights"]
        effective[gamma] = effective_sample_size(np.asarray(draws)).min()
        for index in range(5):
            assert_matches(draws[..., index], values[:, index], 2 * gamma * log_gaps, f"{gamma}, {index}")
    assert min(effective.values()) > effective[0.0] / 4, effective


@pytest.mark.extended
def test_a_learned_zeta_and_entries_of_unequal_precision_match_importance_sampling():
    seen, errors = np.array([0.0, 0.3, -0.2]), np.array([0.05, 1.0, 0.5])

    def model():
        zeta = numpyro.sample("zeta", dist.Gamma(12.0, 4.0))
        x = numpyro.sample("x", sip.GaussianEnsemble(zeta, 3))
        numpyro.sample("seen", dist.Normal(x, errors).to_event(), obs=seen)

    rng = np.random.default_rng(1)
    zeta, x = rng.gamma(12.0, 1 / 4, 400_000), rng.normal(seen, errors, (400_000, 3))
    log_weights = sip.GaussianEnsemble(zeta, 3).log_prob(x)
    draws = sampled(model).get_samples(group_by_chain=True)
    assert_matches(draws["zeta"], zeta, log_weights, "zeta")
    for index in range(3):
        assert_matches(draws["x"][..., index], x[:, index], log_weights, index)


@pytest.mark.extended
def test_the_generalized_form_matches_importance_sampling():
    alpha = np.array([30.0, 24.0, 27.0, 26.0])

    def model():
        numpyro.sample("weights", sip.GeneralizedSelbergDirichlet(alpha, 2.0, unnormalized=True))

    values = np.random.default_rng(1).dirichlet(alpha, 400_000)
    log_gaps = sum(np.log(np.abs(a - b)) for a, b in itertools.combinations(values.T[:3], 2))
    draws = sampled(model, chains=2, method="sequential").get_samples(group_by_chain=True)["weights"]
    for index in range(4):
        assert_matches(draws[..., index], values[:, index], 4 * log_gaps, index)


def random_effects(readings):
    mixture = sip.SIPMixture(standardize=False, max_components=6, zeta=dist.Gamma(2.0, 10.0))
    effects = mixture(num_rows=60, num_columns=1, name="effects")
    noise = numpyro.sample("noise", dist.HalfNormal(1.0))
    with numpyro.plate("person", 60):
        numpyro.sample("y", dist.Normal(effects, noise).expand((60, 3)).to_event(1), obs=readings)


@pytest.mark.extended
def test_latent_rows_need_no_gibbs(capsys):
    mcmc = sampled(random_effects, READINGS, chains=2)
    mcmc.print_summary()
    lines = capsys.readouterr().out.splitlines()
    shown = {line.split()[0].partition("[")[0] for line in lines[2:] if line.strip()}
    assert shown == {"effects", "noise", "gamma", "zeta", "num_clusters", "num_components", "Number"}
    assert arviz.from_numpyro(mcmc, log_likelihood=False)["posterior"]["zeta"].shape == (2, 1000)

    posterior = sip.Posterior.from_mcmc(pickle.loads(pickle.dumps(mcmc)))
    assert len(set(zip(posterior.partition(), GROUPS, strict=True))) == 2
    within = np.sqrt(READINGS.var(1, ddof=1).mean())
    assert abs(posterior.samples["noise"].mean() - within) < posterior.samples["noise"].std()
    groups = posterior.to_arviz()
    assert "diverging" in groups["sample_stats"] and "observed_data" not in groups

    advice = analysis_of(posterior).phrasing.call(num_components=2)
    assert advice == "num_components=2 in your model's SIPMixture"


@pytest.mark.extended
def test_each_of_two_mixtures_has_the_posterior_that_it_has_alone():
    tables = {"first": READINGS[:, :1], "second": 10 * READINGS[GROUPS == 0, 1:2]}
    mixture = sip.SIPMixture(max_components=6)

    def model():
        for name, table in tables.items():
            handlers.scope(mixture, name)(table)

    mcmc = sampled(model, chains=1, draws=6000)
    for name, table in tables.items():
        together = sip.Posterior.from_mcmc(mcmc, site=f"{name}/means").samples
        alone = sip.fit(table, mixture, num_chains=1, num_samples=6000, num_warmup=500, progress_bar=False)
        for site in ("gamma", "num_clusters"):
            assert_same_mean(together[site][None], alone.samples[site][None], f"{name}/{site}")


@pytest.mark.extended
def test_a_run_goes_on_from_its_warm_up_with_the_new_key():
    mcmc = MCMC(
        sip.SIPKernel(shares, nuts={"max_tree_depth": 2}), num_warmup=50, num_samples=20, progress_bar=False
    )
    mcmc.warmup(KEY, 1.0)
    runs = []
    for seed in (1, 1, 2):
        mcmc.run(jax.random.key(seed), 1.0, extra_fields=["num_steps"])
        runs.append(mcmc.get_samples()["weights"])
    assert (runs[0] == runs[1]).all() and (runs[0] != runs[2]).any()
    assert mcmc.get_extra_fields()["num_steps"].max() <= 3


@pytest.mark.extended
def test_a_mixture_and_a_repulsive_site_lower_for_cuda(monkeypatch):
    monkeypatch.setenv("SIP_NUMPYRO_PATH", "accelerator")

    def model():
        random_effects(READINGS)
        numpyro.sample("shares", sip.SelbergDirichlet(1.0, 2.0, 3))

    kernel = sip.SIPKernel(model)
    state = jax.eval_shape(lambda key: kernel.init(key, 10), KEY)
    step = jax.jit(lambda state: jax.tree.leaves(kernel.sample(state, (), {})))
    assert_stays_on_the_gpu(step.trace(state).lower(lowering_platforms=("cuda",)).as_text())


def discrete():
    numpyro.sample("state", dist.Categorical(numpyro.sample("weights", sip.SelbergDirichlet(1.0, 1.0, 3))))


def in_a_plate():
    with numpyro.plate("people", 4):
        sip.SIPMixture(standardize=False)(num_rows=4)


@pytest.mark.parametrize(
    ("model", "message"),
    [(discrete, r"discrete site\(s\) 'state'"), (in_a_plate, "inside the plate 'people'")],
)
def test_what_cannot_be_sampled_is_refused_by_name(model, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda key: sip.SIPKernel(model).init(key, 1), KEY)


def test_a_small_last_weight_survives_the_bijector():
    weights = jnp.array([0.7, 0.3, 1e-4, 1e-9])
    transform = dist.biject_to(sip.SelbergDirichlet(1.0, 1.0, 4).support)
    np.testing.assert_allclose(transform(transform.inv(weights)), weights / weights.sum(), rtol=0.02)
