"""``SIPKernel`` beside plain NUTS, on models whose repulsive priors have walls inside the posterior."""

import itertools
from collections.abc import Callable

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS

import sip_numpyro as sip

from .common import report, timed

STRENGTHS = (0.0, 1.0, 3.0)


def five_weights(gamma: float) -> None:
    weights = numpyro.sample("x", sip.SelbergDirichlet(1.0, gamma, 5, symmetric=True))
    numpyro.sample("counts", dist.Multinomial(491, weights), obs=np.array([120, 104, 96, 111, 60]))


def thirty_vectors(gamma: float) -> None:
    counts = np.random.default_rng(0).multinomial(40, [0.35, 0.3, 0.2, 0.15], 30)
    with numpyro.plate("vectors", len(counts)):
        weights = numpyro.sample("x", sip.SelbergDirichlet(1.0, gamma, 4, symmetric=True))
        numpyro.sample("counts", dist.Multinomial(40, weights), obs=counts)


def eight_schools(zeta: float) -> None:
    """Rubin's (1981) effects of coaching. The ensemble needs a positive zeta, so 0 stands for 0.01."""
    zeta = zeta + 0.01 * (zeta == 0)
    effects = numpyro.sample("x", sip.GaussianEnsemble(zeta, 8, scale=5.0))
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    numpyro.sample(
        "seen", dist.Normal(effects, errors).to_event(), obs=np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    )


def _mixing(kernel: Callable, model: Callable, strength: float) -> str:
    mcmc = MCMC(
        kernel(model),
        num_warmup=500,
        num_samples=1000,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
    )

    def sample() -> np.ndarray:
        mcmc.run(jax.random.key(0), strength)
        return np.asarray(mcmc.get_samples(group_by_chain=True)["x"])

    seconds, draws = timed(sample)
    effective, r_hat = effective_sample_size(draws).min(), split_gelman_rubin(draws).max()
    return f"{effective:,.0f} effective draws, R-hat {r_hat:.2f}, {seconds:.1f} s with compilation"


def run() -> None:
    for model, strength in itertools.product((five_weights, thirty_vectors, eight_schools), STRENGTHS):
        for kernel in (sip.SIPKernel, NUTS):
            report(f"{model.__name__} at {strength:g}, {kernel.__name__}", _mixing(kernel, model, strength))
