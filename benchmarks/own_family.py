"""A user's ``Family``: beside the built-in one that it restates, and as a growth mixture."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import sip_numpyro as sip
from sip_numpyro.posterior.diagnostics.convergence import effective_size
from sip_numpyro.posterior.posterior import analysis_of

from . import data_sets
from .common import compile_time, quiet_fit, report, timed

TABLES = ("iris", "ais", "penguins", "possums", "glass", "olive")
COV_SCALE, COV_DF = 1.0, 3.0
VISITS = 7
LINES = np.array([[-2.0, 0.0], [1.0, 0.6], [3.0, -0.5]])
TRUTH = {"effects": [0.8, -0.5], "spreads": [0.5, 0.1], "noise": 0.5}


def diagonal_gaussian(width: int) -> sip.Family:
    def prior() -> None:
        numpyro.sample("variance", dist.InverseGamma(COV_DF / 2, COV_SCALE / 2).expand([width]))

    return sip.Family(lambda location, params: dist.Normal(location, jnp.sqrt(params["variance"])), prior)


def mixing(y: Any, model: sip.SIPMixture) -> tuple[float, str]:
    compiling = compile_time(y, model)
    seconds, posterior = timed(lambda: quiet_fit(y, model, num_chains=4, num_warmup=200, sweeps_per_draw=4))
    counts = analysis_of(posterior).record.sites["num_clusters"]
    size = effective_size(counts)
    mean = f"{counts.mean():.2f} ± {counts.std() / size**0.5:.2f} clusters"
    return (
        size / seconds,
        f"{mean}, {size:.0f} effective draws in {seconds:.1f} s, compiles in {compiling:.0f} s",
    )


def restated(tables: tuple[str, ...] = TABLES) -> None:
    ratios = []
    for name, y, _ in [*data_sets.labelled(), *data_sets.from_r(data_sets.HELD_OUT)]:
        if name in tables:
            y = np.asarray((y - y.mean(axis=0)) / y.std(axis=0))
            built_in = sip.SIPMixture(
                covariance="diagonal", cov_scale=COV_SCALE, cov_df=COV_DF, standardize=False
            )
            fast, first = mixing(y, built_in)
            slow, second = mixing(y, sip.SIPMixture(family=diagonal_gaussian(y.shape[1]), standardize=False))
            ratios.append(slow / fast)
            report(f"{name} {y.shape}, built in", first)
            report(f"  as a Family: {ratios[-1]:.3f} of the rate", second)
    report("median ratio", f"{np.median(ratios):.3f}")


def growth_data(seed: int, count: int = 80) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each subject's visits, with gaps after the last; the two covariates; and the classes."""
    rng, times = np.random.default_rng(seed), np.arange(VISITS)
    classes, x = rng.choice(3, count, p=[0.45, 0.35, 0.2]), rng.normal(size=(count, 2))
    x[:, 0] = x[:, 0] > 0
    lines = LINES[classes] + TRUTH["spreads"] * rng.normal(size=(count, 2))
    y = lines[:, :1] + lines[:, 1:] * times + (x @ TRUTH["effects"])[:, None]
    y += TRUTH["noise"] * rng.normal(size=y.shape)
    return np.where(times < rng.integers(2, VISITS + 1, (count, 1)), y, np.nan), x, classes


def _shared() -> None:
    numpyro.sample("effects", dist.Normal(0, 2).expand([2]))
    numpyro.sample("spreads", dist.HalfNormal(jnp.array([1.0, 0.5])))
    numpyro.sample("noise", dist.HalfNormal(1.0))


def _visits(line: Any, params: dict, x: Any) -> dist.Distribution:
    design = jnp.vander(jnp.arange(float(VISITS)), 2, increasing=True)
    return dist.LowRankMultivariateNormal(
        design @ line + x @ params["effects"],
        design * params["spreads"],
        jnp.full(VISITS, params["noise"] ** 2),
    )


GROWTH = sip.SIPMixture(family=sip.Family(_visits, location_size=2, shared=_shared), missing="impute")


def growth(seeds: int = 4) -> None:
    for seed in range(seeds):
        y, x, _ = growth_data(seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            seconds, posterior = timed(lambda y=y, x=x: sip.fit(y, GROWTH, covariates=x, progress_bar=False))
        diagnosis, draws = analysis_of(posterior).diagnosis, posterior.samples
        ends = {name: np.quantile(draws[name], [0.025, 0.975], 0) for name in TRUTH}
        covered = np.hstack(
            [(low < TRUTH[name]) & (TRUTH[name] < high) for name, (low, high) in ends.items()]
        )
        clusters = posterior.clusters(prob=0.95)
        lower, upper = clusters.lower["means"][:, None], clusters.upper["means"][:, None]
        nearest = np.abs(clusters.mean["means"][:, None] - LINES).sum(2).argmin(0)
        covered = np.hstack([covered, ((lower < LINES) & (upper > LINES))[nearest, np.arange(3)].ravel()])
        report(
            f"growth mixture, table {seed}" + ", with compilation" * (seed == 0),
            f"{seconds:.0f} s, R-hat {diagnosis.worst_r_hat:.3f}, {diagnosis.least_ess:.0f} effective draws, "
            f"P(3 classes) {posterior.num_clusters().get(3, 0):.2f}, {covered.sum()} of {len(covered)} 95% "
            f"intervals cover, {len(caught)} warning(s)",
        )
