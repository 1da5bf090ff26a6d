"""The model in NumPy and SciPy, sharing no code with the package: exact joint draws and densities."""

import dataclasses

import numpy as np
from scipy import special, stats


@dataclasses.dataclass(frozen=True)
class Spec:
    """Tuples (shape, rate) stand for gamma hyperpriors."""

    alpha: float = 0.8
    gamma: float | tuple = 0.7
    zeta: float | tuple | None = 0.8
    rho: float | None = None
    size: str = "shifted"  # or "sparse", or "fixed" at the capacity
    rate: float = 1.8
    capacity: int = 4
    symmetric: bool = False
    cov_scale: float | tuple = 3.0
    cov_df: float = 5.0
    cov_factor: bool = False
    covariance: str = "full"
    columns: int = 2
    rows: int = 5


def log_selberg_normaliser(alpha, gamma, size, n):
    lg = special.gammaln
    product = sum(lg(alpha + (j - 1) * gamma) + lg(1 + j * gamma) - lg(1 + gamma) for j in range(1, n + 1))
    return (size - n) * lg(alpha) - lg(size * alpha + gamma * n * (n - 1)) + product


def size_probs(spec, gamma):
    sizes = range(1, spec.capacity + 1)
    logs = np.array([stats.poisson.logpmf(m - 1, spec.rate) + 0 * gamma for m in sizes])
    if spec.size == "fixed":
        logs[:-1] = -np.inf
    if spec.size == "sparse":
        for m in sizes:
            ratio = log_selberg_normaliser(spec.alpha, gamma, m, m) - log_selberg_normaliser(
                spec.alpha, gamma, m, m - 1
            )
            logs[m - 1] += ratio - special.gammaln(m + 1)
    return special.softmax(logs, 0).T


def _weights(rng, spec, gamma, size):
    n = size if spec.symmetric else size - 1
    matrix = np.zeros((len(gamma), n, n))
    for i in range(n):
        matrix[:, i, i] = np.sqrt(rng.gamma(spec.alpha + gamma * (n - 1 - i)))
        if i:
            matrix[:, i, i - 1] = np.sqrt(rng.gamma(gamma * (n - i)))
    values = np.hstack(
        [np.linalg.svd(matrix, compute_uv=False) ** 2, rng.gamma(spec.alpha, size=(len(gamma), size - n))]
    )
    # The sampler's slots are exchangeable, so the unrepelled weight is shuffled in too.
    return rng.permuted(values / values.sum(1, keepdims=True), axis=1)


def ensemble(rng, zeta, size):
    matrix = np.zeros((len(zeta), size, size))
    for i in range(size):
        matrix[:, i, i] = rng.normal(size=len(zeta))
        if i:
            matrix[:, i, i - 1] = np.sqrt(rng.gamma(zeta * i / 2))
    return rng.permuted(np.linalg.eigvalsh(matrix) / np.sqrt(zeta)[:, None], axis=1)


def draw_joint(spec, count, seed=0):
    """Parameters, allocations and rows. Padding has weight 0."""
    rng, k, d = np.random.default_rng(seed), spec.capacity, spec.columns

    def hyper(setting, shape=count):
        return (
            rng.gamma(setting[0], 1 / setting[1], shape)
            if isinstance(setting, tuple)
            else np.full(shape, setting)
        )

    gamma, scale = hyper(spec.gamma), hyper(spec.cov_scale, (count, d))
    zeta = hyper(spec.zeta) if spec.rho is None else spec.rho * gamma
    size = 1 + (size_probs(spec, gamma).cumsum(1) < rng.random((count, 1))).sum(1)
    weights, means = np.zeros((count, k)), np.zeros((count, k, d))
    for m in np.unique(size):
        weights[size == m, :m] = _weights(rng, spec, gamma[size == m], m)
        for column in range(d):
            means[size == m, :m, column] = ensemble(rng, zeta[size == m], m)
    if spec.covariance == "spherical":
        scale = np.repeat(scale[:, :1], d, 1)
        standard = np.eye(d) / rng.chisquare(spec.cov_df, (count, k, 1, 1))
    elif spec.covariance == "diagonal":
        standard = np.eye(d) / rng.chisquare(spec.cov_df, (count, k, d, 1))
    else:
        standard = stats.invwishart(spec.cov_df, np.eye(d)).rvs((count, k), rng).reshape(count, k, d, d)
    if spec.covariance == "tied":
        standard = np.repeat(standard[:, :1], k, 1)
    covariances = standard * np.sqrt(scale[:, None, :, None] * scale[:, None, None, :])
    factor = np.zeros((count, d))
    if spec.cov_factor:
        factor = rng.normal(0, np.sqrt(spec.cov_df), (count, d))
        root = np.linalg.cholesky(scale[:, None] * np.eye(d) + factor[:, None] * factor[..., None])[:, None]
        covariances = root @ standard @ root.mT
    labels = (weights.cumsum(1)[:, None] < rng.random((count, spec.rows, 1))).sum(2)
    own = np.arange(count)[:, None], labels
    y = (
        means[own]
        + (np.linalg.cholesky(covariances)[own] @ rng.normal(size=(count, spec.rows, d, 1)))[..., 0]
    )
    sites = {"weights": weights, "means": means, "covariances": covariances, "allocations": labels}
    return {**sites, "gamma": gamma, "zeta": zeta, "cov_scale": scale, "cov_factor": factor, "y": y}


def row_terms(draw, y):
    """log(weight * density) of shape (..., K, rows), for one draw or many."""
    residuals = y[..., None, :, :] - draw["means"][..., None, :]
    distance = (residuals @ np.linalg.inv(draw["covariances"]) * residuals).sum(-1)
    with np.errstate(divide="ignore"):
        peaks = np.log(draw["weights"]) - np.linalg.slogdet(2 * np.pi * draw["covariances"])[1] / 2
    return peaks[..., None] - distance / 2


def features(draw):
    """Functions of parameters, allocations and rows together, for many draws."""
    draw = {name: np.asarray(value, int if name == "allocations" else float) for name, value in draw.items()}
    w, labels, y = draw["weights"], draw["allocations"], draw["y"]
    live, terms = w > 0, row_terms(draw, y)
    size, log_det = live.sum(1), np.linalg.slogdet(draw["covariances"])[1]
    pairs = live[:, :, None] & live[:, None] & ~np.eye(w.shape[1], dtype=bool)

    def per_pair(x):
        return np.where(pairs, np.sqrt(np.abs(x[:, :, None] - x[:, None])), 0).sum((1, 2)) / size**2

    def per_live(x):
        return np.where(live, x, 0).sum(1) / size

    covariances, first = draw["covariances"], draw["means"][..., 0]
    of_highest = np.take_along_axis(labels, y[..., 0].argmax(1, keepdims=True), 1)
    correlation = covariances[..., 0, -1] / np.sqrt(covariances[..., 0, 0] * covariances[..., -1, -1])
    return {
        **{f"{m} components": size == m for m in range(1, w.shape[1] + 1)},
        "clusters": sum((labels == slot).any(1) for slot in range(w.shape[1])),
        "rows together": labels[:, 0] == labels[:, 1],
        "cluster of the highest row": np.log((labels == of_highest).sum(1)),
        "largest weight": w.max(1),
        "smallest weight": np.log(np.where(live, w, 1).min(1)),
        "weight of a row": np.take_along_axis(w, labels[:, :1], 1)[:, 0],
        "weight gaps": per_pair(w),
        "weight gaps and gamma": per_pair(w) * np.log1p(draw["gamma"]),
        "mean gaps": per_pair(first),
        "last mean gaps": per_pair(draw["means"][..., -1]),
        "mean sizes": per_live(np.log1p(draw["zeta"][:, None] * first**2)),
        "log determinant": per_live(log_det),
        "determinant gaps": per_pair(log_det),
        "determinant and scale": per_live(log_det - np.log(draw["cov_scale"]).sum(1)[:, None]) ** 2,
        "correlation": per_live(correlation**2),
        "likelihood": special.logsumexp(terms, 1).mean(1),
        "own likelihood": np.take_along_axis(terms, labels[:, None], 1).mean((1, 2)),
        "first cell": np.tanh(y[:, 0, 0]) * np.tanh(y[:, 0, -1]),
        "gamma": np.log(draw["gamma"]),
        "zeta": np.log(draw["zeta"]),
        "cov_scale": np.log(draw["cov_scale"]).sum(1),
        "cov_factor": np.log1p(draw["cov_factor"] ** 2).sum(1),
        "factor and correlation": np.tanh(draw["cov_factor"][:, 0] * draw["cov_factor"][:, -1])
        * per_live(correlation),
    }


def log_joint(spec, draw, y):
    """The density of one draw and its rows, for fixed zeta and cov_scale, with the last weight unrepelled."""
    size = int((draw["weights"] > 0).sum())
    w, means, gamma, zeta = draw["weights"][:size], draw["means"][:size], draw["gamma"], spec.zeta
    n, lg = size if spec.symmetric else size - 1, special.gammaln

    def log_vandermonde(x):
        return sum(np.log(np.abs(x[i] - x[j])).sum() for i in range(len(x)) for j in range(i))

    ensemble_normaliser = -(size / 2 + zeta * size * (size - 1) / 4) * np.log(zeta) + size / 2 * np.log(
        2 * np.pi
    )
    ensemble_normaliser += sum(lg(1 + j * zeta / 2) - lg(1 + zeta / 2) for j in range(1, size + 1))
    wishart = stats.invwishart(spec.cov_df, spec.cov_scale * np.eye(spec.columns))
    inverse_gamma, covariances = (
        stats.invgamma(spec.cov_df / 2, scale=spec.cov_scale / 2),
        draw["covariances"][:size],
    )
    log_covariances = {
        "full": sum(map(wishart.logpdf, covariances)),
        "tied": wishart.logpdf(covariances[0]),
        "diagonal": inverse_gamma.logpdf(np.diagonal(covariances, 0, 1, 2)).sum(),
        "spherical": inverse_gamma.logpdf(covariances[:, 0, 0]).sum(),
    }
    return (
        stats.gamma(spec.gamma[0], scale=1 / spec.gamma[1]).logpdf(gamma)
        + np.log(size_probs(spec, gamma)[size - 1])
        + (spec.alpha - 1) * np.log(w).sum()
        + 2 * gamma * log_vandermonde(w[:n])
        - log_selberg_normaliser(spec.alpha, gamma, size, n)
        + zeta * (log_vandermonde(means) - (means**2).sum() / 2)
        - spec.columns * ensemble_normaliser
        + log_covariances[spec.covariance]
        + row_terms(draw, y)[draw["allocations"], np.arange(len(y))].sum()
    )


def with_all_sites(draw):
    """A draw's covariances under the name that each family gives them."""
    covariances = draw["covariances"]
    variances = np.diagonal(covariances, 0, -2, -1)
    return {
        **draw,
        "variances": variances,
        "variance": variances[..., 0],
        "covariance": covariances[..., 0, :, :],
    }


def posterior_means(spec, y, count):
    """By weighting exact prior draws with their likelihood: each mean with its standard error."""
    draws = draw_joint(dataclasses.replace(spec, rows=1), count)
    terms = row_terms(draws, y)
    weights, shares = special.softmax(special.logsumexp(terms, 1).sum(1)), special.softmax(terms, 1)
    values = {
        "components": (draws["weights"] > 0).sum(1),
        "clusters": (1 - (1 - shares).prod(2)).sum(1),
        "together": (shares[..., 0] * shares[..., -1]).sum(1),
        "log variance": (draws["weights"] * np.log(draws["covariances"][..., 0, 0])).sum(1),
    }
    return {name: (weights @ x, np.linalg.norm(weights * (x - weights @ x))) for name, x in values.items()}
