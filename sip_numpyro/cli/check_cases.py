"""The cases of ``check``: small posteriors whose answers are known."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, Gibbs
from scipy.special import digamma

from .. import data
from ..distributions import SelbergDirichlet, ShiftedPoisson
from ..families.assembly import Family
from ..fitting.fit import fit
from ..model.mixture import SIPMixture
from ..posterior.diagnostics.convergence import MAX_R_HAT
from ..posterior.posterior import Posterior, analysis_of
from ..sampler.kernel import SIPKernel

FIVE_ROWS = [[-1.6, -1.1], [-1.2, -1.5], [0.1, 0.4], [1.4, 1.0], [1.9, 1.3]]
# Of 1, 2 and 3 clusters, summed over all allocations of these rows with exact prior draws; good to 0.01.
KNOWN_SHARES = np.array([0.29, 0.561, 0.14])
# Made-up tables have two groups, far apart.
GROUP = np.repeat([0, 1], [240, 160])
SHORT_RUN: dict[str, Any] = {
    "num_warmup": 200,
    "num_samples": 100,
    "sweeps_per_draw": 1,
    "progress_bar": False,
}


class Finding(NamedTuple):
    subject: str
    error: float
    allowed: float

    @property
    def passed(self) -> bool:
        return bool(self.error <= self.allowed)  # NaN fails

    def __str__(self) -> str:
        verdict = "ok" if self.passed else "FAILED"
        return f"{verdict:<7}{self.subject}: off by {self.error:.4f}, at most {self.allowed:g} allowed"


def count_of_five_rows(seed: int) -> Finding:
    model = SIPMixture(
        gamma=1.0,
        zeta=1.0,
        num_components=ShiftedPoisson(3.0),
        max_components=14,
        symmetric=False,
        cov_scale=1.0,
        cov_df=2.0,
        standardize=False,
    )
    run = {"num_chains": 64, "num_warmup": 50, "num_samples": 500, "sweeps_per_draw": 2}
    shares = fit(FIVE_ROWS, model, seed=seed, progress_bar=False, **run).num_clusters()  # type: ignore[arg-type]
    error = np.abs(shares.reindex([1, 2, 3], fill_value=0).to_numpy() - KNOWN_SHARES).max()
    return Finding("the number of clusters in five rows, against enumeration", float(error), 0.025)


def covariance_in_six_columns(seed: int) -> Finding:
    """Nearly collinear columns, which a matrix product in fewer bits than float32 would get wrong."""
    rng, (rows, columns), df, scale = np.random.default_rng(0), (4000, 6), 8.0, 1e-4
    y = rng.normal(size=(rows, 1)) + 0.02 * rng.normal(size=(rows, columns))
    model = SIPMixture(num_components=1, gamma=0.0, zeta=1e-4, cov_scale=scale, cov_df=df, standardize=False)
    draws = fit(y, model, seed=seed, num_warmup=20, moves="paper", progress_bar=False).samples["covariances"]
    # Under a flat prior on the mean the covariance is inverse-Wishart.
    known = (scale * np.eye(columns) + (rows - 1) * np.cov(y.T)) / (df + rows - 2 - columns)
    ratios = np.linalg.eigvals(np.linalg.solve(known, draws[:, 0].mean(0, dtype=float)))
    return Finding(
        "a covariance in six columns, against its closed form", float(np.abs(ratios - 1).max()), 0.03
    )


def tiny_weights(seed: int) -> Finding:
    """The smallest of these weights is often below 1e-14, where a dense factorisation has no digit left."""
    alpha, gamma, size = 0.15, 1.0, 4
    weights = SelbergDirichlet(alpha, gamma, size, symmetric=True).sample(jax.random.key(seed), (100_000,))
    shapes = alpha + gamma * np.arange(size)
    known = digamma(shapes).sum() - size * digamma(size * alpha + gamma * size * (size - 1))
    error = abs(np.log(np.asarray(weights, float)).sum(1).mean() - known)
    return Finding("the log product of Selberg weights, against its closed form", float(error), 0.1)


def penguins(seed: int) -> Finding:
    y, species = data.penguins()
    posterior = fit(y, seed=seed, progress_bar=False)
    finds_species = pd.crosstab(species, posterior.partition()).to_numpy().max(1).sum() > 0.95 * len(y)
    error = analysis_of(posterior).diagnosis.worst_r_hat - 1 if finds_species else np.nan
    return Finding("the penguins' species, and the R-hat of their chains", error, MAX_R_HAT - 1)


def _errors(columns: int) -> np.ndarray:
    """Standard normal, but with the mean 0 in each group."""
    errors = pd.DataFrame(np.random.default_rng(0).normal(size=(len(GROUP), columns)))
    return (errors - errors.groupby(GROUP).transform("mean")).to_numpy()


def _means_of_groups(subject: str, draws: dict[str, Any], truth: Any) -> Finding:
    """The error is in posterior standard deviations. It is NaN unless the clusters are the groups."""
    labels = np.asarray(draws["allocations"])
    own = np.array([[np.bincount(row[group == GROUP]).argmax() for group in (0, 1)] for row in labels])
    means = np.take_along_axis(np.asarray(draws["means"]), own[..., None], 1)
    are_found = (labels == own[:, GROUP]).mean() > 0.95 and (own[:, 0] != own[:, 1]).all()
    error = (np.abs(means.mean(0) - truth) / means.std(0)).max() if are_found else np.nan
    return Finding(f"{subject}, against the truth", float(error), 4.0)


def shape_of_clusters(family: str | None, covariance: str, seed: int) -> Finding:
    truth = np.array([[0.0, 0.0], [8.0, -8.0]])
    y = truth[GROUP] + _errors(2)
    model = SIPMixture(family=family, covariance=covariance)  # type: ignore[arg-type]
    subject = f"the means of {family or 'Gaussian'} clusters with {covariance} covariances"
    return _means_of_groups(subject, fit(y, model, seed=seed, **SHORT_RUN).samples, truth)


def types_of_columns(seed: int) -> Finding:
    rng, truth = np.random.default_rng(1), np.array([[0.0, 2.0, 0.5], [9.0, 6.0, 2.5]])
    cells = truth[GROUP] + _errors(3)
    y = pd.DataFrame(
        {
            "censored": np.minimum(cells[:, 0], 10.0),
            "rounded": np.where(rng.random(len(GROUP)) < 0.1, np.nan, cells[:, 1].round()),
            "count": rng.poisson(np.exp(truth[GROUP, 2])),
            "category": pd.Categorical(rng.random(len(GROUP)) < 0.2 + 0.6 * GROUP),
        }
    )
    types = {"rounded": "rounded", "count": "count"}
    model = SIPMixture(column_types=types, limits={"censored": (None, 10.0)}, missing="impute")
    subject = "the means beside a limit, rounding, missing values, counts and categories"
    return _means_of_groups(subject, fit(y, model, seed=seed, **SHORT_RUN).samples, truth)


def regression_lines(seed: int) -> Finding:
    def prior() -> None:
        numpyro.sample("spread", dist.LogNormal(-1.0, 1.0))

    def likelihood(location: Any, params: dict[str, Any], x: Any) -> dist.Distribution:
        return dist.Normal(x @ location, params["spread"])

    rng, truth = np.random.default_rng(1), np.array([[-2.0, 1.0], [3.0, -0.5]])
    x = np.column_stack([np.ones(len(GROUP)), rng.uniform(-1, 1, len(GROUP))])
    y = (x * truth[GROUP]).sum(1) + 0.3 * _errors(1)[:, 0]
    draws = fit(y, SIPMixture(family=Family(likelihood, prior)), covariates=x, seed=seed, **SHORT_RUN).samples
    return _means_of_groups("the regression lines of a Family", draws, truth)


def block_of_gibbs(seed: int) -> Finding:
    rng, truth = np.random.default_rng(1), np.array([[-1.5], [1.5]])
    x = rng.normal(size=(len(GROUP), 1))
    mixture = SIPMixture(standardize=False, cov_scale=0.2, max_components=8)
    y = truth[GROUP] + 0.8 * x + 0.3 * _errors(1)

    def model() -> None:
        mixture(y - x * numpyro.sample("slope", dist.Normal(0.0, 1.0)))

    kernel = Gibbs([(SIPKernel(model), SIPKernel.sites), (NUTS(model), None)])
    mcmc = MCMC(kernel, num_warmup=300, num_samples=300, progress_bar=False)
    mcmc.run(jax.random.key(seed))
    return _means_of_groups(
        "the means of a mixture in Gibbs, beside NUTS", Posterior.from_mcmc(mcmc).samples, truth
    )


CASES = (
    tiny_weights,
    count_of_five_rows,
    covariance_in_six_columns,
    penguins,
    partial(shape_of_clusters, None, "spherical"),
    partial(shape_of_clusters, "student_t", "tied"),
    partial(shape_of_clusters, "skewed", "diagonal"),
    types_of_columns,
    regression_lines,
    block_of_gibbs,
)
