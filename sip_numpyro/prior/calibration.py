"""Settings that give a wanted spread of the locations, or a wanted number of clusters."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
from scipy import optimize, special
from scipy.cluster.vq import kmeans2

from ..distributions import GaussianEnsemble, ShiftedGeometric, ShiftedPoisson, SparsePoisson
from ..model.mixture import SIPMixture
from ..system.arguments import as_count, check_positive
from ..tables.checks import check_missing
from ..tables.table import as_table
from .implied import draw_weights

NUM_DRAWS = 20_000
KMEANS_RESTARTS = 20
LARGEST_ZETA = 1000.0


def _mean_gap(x: np.ndarray) -> float:
    """The mean distance between two entries of the last axis."""
    size = x.shape[-1]
    return float((np.sort(x) @ (2 * np.arange(size) - size + 1)).mean() / special.comb(size, 2))


def _kmeans_centres(y: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a restart that empties a cluster simply loses
        runs = [kmeans2(y, count, 50, minit="++", seed=rng) for _ in range(KMEANS_RESTARTS)]
    return min(runs, key=lambda run: ((y - run[0][run[1]]) ** 2).sum())[0]


def calibrate_zeta(y: Any, num_clusters: int, *, seed: int = 0) -> float:
    """The paper's rule: the zeta whose locations lie as far apart, per dimension, as k-means centres do.

    The result is for ``y`` as it is given, so use it with ``SIPMixture(standardize=False)``.

    >>> y, _ = sip.data.simulate()
    >>> 0.1 < sip.calibrate_zeta(y, 5) < 0.25
    True
    """
    table, count = as_table(y), as_count("num_clusters", num_clusters, minimum=2)
    check_missing(table, False, "The data")
    if len(np.unique(table.values, axis=0)) < count:
        raise ValueError(f"y has fewer than {count} distinct rows. Lower num_clusters.")
    wanted = _mean_gap(
        _kmeans_centres(table.values - table.values.mean(0), count, np.random.default_rng(seed)).T
    )

    def gap(log_zeta: float) -> float:
        draws = GaussianEnsemble(np.exp(log_zeta), count).sample(jax.random.key(seed), (NUM_DRAWS,))
        return _mean_gap(np.asarray(draws, float))

    if wanted <= (closest := gap(np.log(LARGEST_ZETA))):
        raise ValueError(
            f"No zeta matches: the k-means centres lie {wanted:.3g} apart per dimension, but {count} "
            f"locations of a Gaussian ensemble never average less than {closest:.3g}. That is usual for "
            "standardised data. Keep the default zeta or give it a hyperprior; or multiply y by more than "
            f"{closest / wanted:.2g} and use standardize=False."
        )
    # At this zeta the normal part alone spreads the locations twice as far as wanted.
    smallest = np.log(1 / (np.pi * wanted**2))
    return float(
        np.exp(optimize.brentq(lambda x: gap(x) - wanted, smallest, np.log(LARGEST_ZETA), xtol=1e-3))
    )


def _solve(
    name: str, build: Callable[[float], SIPMixture], grid: np.ndarray, num_rows: int, wanted: float, seed: int
) -> float:
    """The first root along ``grid``; the mean need not be monotone. One seed makes it continuous enough."""
    num_rows = as_count("num_rows", num_rows)
    check_positive("mean_clusters", wanted)

    @cache
    def excess(value: float) -> float:
        weights = draw_weights(build(value), np.random.default_rng(seed), NUM_DRAWS)
        return float((1 - (1 - weights) ** num_rows).sum(1).mean()) - wanted

    for low, high in zip(grid[:-1].tolist(), grid[1:].tolist(), strict=True):
        if excess(low) * excess(high) <= 0:
            return float(optimize.brentq(excess, low, high, xtol=1e-4, rtol=2e-3))
    means = [excess(value) + wanted for value in grid.tolist()]
    raise ValueError(
        f"No {name} gives a prior mean of {wanted:g} clusters: between {grid[0]:g} and {grid[-1]:g} it gives "
        f"{min(means):.2f} to {max(means):.2f}. Change alpha, num_components, max_components or the other "
        "repulsion."
    )


def calibrate_gamma(model: SIPMixture, num_rows: int, mean_clusters: float, *, seed: int = 0) -> float:
    """The fixed gamma at which ``model`` expects ``mean_clusters`` clusters among ``num_rows`` rows.

    >>> model = sip.SIPMixture(num_components=8, symmetric=False)
    >>> print(f"{sip.calibrate_gamma(model, 100, 6.65):.0f}")
    1
    """
    grid = np.array([0, 0.1, 0.3, 1, 3, 10, 100])
    return _solve(
        "gamma", lambda gamma: model.replace(gamma=gamma, zeta=1.0), grid, num_rows, mean_clusters, seed
    )


def calibrate_rate(model: SIPMixture, num_rows: int, mean_clusters: float, *, seed: int = 0) -> float:
    """The rate of the model's prior on the number of components that gives that prior mean.

    >>> model = sip.SIPMixture(gamma=0.0, num_components=sip.ShiftedPoisson(1.0), max_components=12)
    >>> print(f"{sip.calibrate_rate(model, 10_000, 3.0):.1f}")
    2.0
    """
    kind = type(model.num_components)
    if kind not in (ShiftedGeometric, ShiftedPoisson, SparsePoisson):
        raise ValueError("The model has no rate. Give it a num_components such as ShiftedGeometric(3.0).")
    grid = np.array([0.001, 1, 3, 10, 100, 1e4, 1e6])
    return _solve(
        "rate", lambda rate: model.replace(num_components=kind(rate)), grid, num_rows, mean_clusters, seed
    )
