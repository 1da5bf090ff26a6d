"""The prior on the number of clusters that a model implies. In NumPy, as compiling would take far longer."""

import jax
import numpy as np
from jaxtyping import Float, Int
from numpyro import distributions as dist
from scipy.special import gammaincinv, softmax

from ..model.mixture import SIPMixture, prior_without_data
from ..model.prior import Prior
from ..system.arguments import as_count

BATCH = 20_000

_log_size_probs = jax.jit(jax.vmap(Prior.log_size_probs, (None, 0)))


def _draw_gamma(
    rng: np.random.Generator, setting: dist.Distribution | float, count: int
) -> Float[np.ndarray, " count"]:
    if isinstance(setting, dist.Distribution) and type(setting) is dist.Gamma:
        return rng.gamma(float(setting.concentration), 1 / float(setting.rate), count)
    if isinstance(setting, dist.Distribution):
        return np.asarray(setting.sample(jax.random.key(rng.integers(2**31)), (count,)), float)
    return np.full(count, setting, float)


def _draw_sizes(
    rng: np.random.Generator, prior: Prior, gamma: Float[np.ndarray, " count"]
) -> Int[np.ndarray, " count"]:
    """Stratified."""
    if not prior.random_size:
        return np.full(len(gamma), prior.capacity)
    logs = _log_size_probs(prior, gamma) if prior.sparse else prior.log_size_base[None]
    quantiles = (np.arange(len(gamma)) + rng.random(len(gamma))) / len(gamma)
    return 1 + (softmax(np.asarray(logs, float), 1).cumsum(1)[:, :-1] < quantiles[:, None]).sum(1)


def _spectra(
    alpha: float,
    gamma: Float[np.ndarray, " count"],
    size: int,
    repelled: int,
    uniform: Float[np.ndarray, "2 count 2K"],
) -> Float[np.ndarray, "count size"]:
    """Of Dumitriu and Edelman's bidiagonal matrices. Quantiles make them continuous in gamma."""
    steps = np.arange(repelled)[::-1] * gamma[:, None]
    shapes = np.hstack([alpha + steps, np.full((len(gamma), size - repelled), alpha), steps[:, :-1]])
    quantile, boost = uniform[..., : shapes.shape[1]]
    with np.errstate(divide="ignore"):
        logs = np.log(gammaincinv(shapes + 1, quantile)) + np.log(boost) / shapes
    roots, slots = np.exp((logs - logs.max(1, keepdims=True)) / 2), np.arange(size)
    matrix = np.zeros((len(gamma), size, size))
    matrix[:, slots, slots] = roots[:, :size]
    matrix[:, slots[: max(repelled - 1, 0)], slots[1:repelled]] = roots[:, size:]
    return np.linalg.svd(matrix, compute_uv=False) ** 2


def draw_weights(model: SIPMixture, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count K"]:
    """Exact draws of the weights under all hyperpriors, in descending order and padded with zeros."""
    if not isinstance(model, SIPMixture):
        raise TypeError(f"model must be a SIPMixture, got {model!r}.")
    prior = prior_without_data(model)
    uniform, gamma = rng.random((2, count, 2 * prior.capacity)), _draw_gamma(rng, model.gamma, count)
    if not np.isfinite(gamma).all():
        raise FloatingPointError(
            "The prior on gamma reaches values beyond the precision. Give it lighter tails."
        )
    sizes, weights = _draw_sizes(rng, prior, gamma), np.zeros((count, prior.capacity))
    for size in np.unique(sizes):
        own, repelled = sizes == size, size - (not prior.symmetric)
        weights[own, :size] = _spectra(float(prior.alpha), gamma[own], size, repelled, uniform[:, own])
    return weights / weights.sum(1, keepdims=True)


def prior_num_clusters(
    model: SIPMixture, num_rows: int, *, num_draws: int = 100_000, seed: int = 0
) -> np.ndarray:
    """The prior probabilities of 1, 2, ..., ``max_components`` clusters among ``num_rows`` rows.

    They come from exact draws, so each has a standard error of at most ``0.5 / sqrt(num_draws)``.

    >>> model = sip.SIPMixture(gamma=1.0, num_components=8, symmetric=False)
    >>> probs = sip.prior_num_clusters(model, 100)
    >>> print(f"{probs @ np.arange(1, 9):.0f}")
    7
    """
    num_rows, num_draws = as_count("num_rows", num_rows), as_count("num_draws", num_draws)
    rng, batches, occupied = np.random.default_rng(seed), -(-num_draws // BATCH), []
    for _ in range(batches):
        # NumPy gives its rounding error to the last category, which must not be padding.
        weights = draw_weights(model, rng, -(-num_draws // batches))[:, ::-1]
        occupied.append((rng.multinomial(num_rows, weights) > 0).sum(1))
    counts = np.bincount(np.concatenate(occupied), minlength=model.max_components + 1)[1:]
    return counts / counts.sum()
