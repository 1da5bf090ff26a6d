"""How well a fit with a fixed number of components predicts its rows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from .analysis import Analysis
from .partitions.search import thin
from .predictive import Mixtures
from .record import Record

# Draws times rows that are evaluated; the probability of censored cells costs so many times as much.
MOST_CELLS, COST_OF_CENSORING = 20_000_000, 10
FEWEST_DRAWS = 400


class Criteria(NamedTuple):
    loo: Float[np.ndarray, " rows"]  # each row's log density given the others
    pareto_k: Float[np.ndarray, " rows"]
    bic: float


def num_parameters(record: Record) -> int:
    """The free ones of the likelihood."""
    family, size = record.family, record.capacity
    if family.user_code is not None:
        own, shared = family.user_code.num_parameters
        return size * (1 + own) - 1 + shared
    count = size - 1 + record.sites["means"][0, 0].size
    for name in family.sites.required:
        shape = record.sites[name].shape[2:]
        is_symmetric = record.dims(name)[-1:] and record.dims(name)[-1].endswith("_2")
        count += int(np.prod(shape[:-1]) * (shape[-1] + 1) // 2 if is_symmetric else np.prod(shape))
    return count - size * len(record.y.levels)


def _leave_one_out(log_densities: Float[np.ndarray, "draws rows"]) -> Float[np.ndarray, "2 rows"]:
    """By Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry 2017)."""
    from arviz_stats.base import array_stats  # slow to import, and needed only here

    values = log_densities.T
    found, varies = np.array([values[:, 0], np.zeros(len(values))]), np.ptp(values, 1) > 1e-6
    if varies.any():
        log_weights, shapes = array_stats.psislw(values[varies], r_eff=1.0, axis=-1)
        found[:, varies] = logsumexp(log_weights + values[varies], 1) - logsumexp(log_weights, 1), shapes
    return found


def criteria(analysis: Analysis) -> Criteria:
    record, (chains, length) = analysis.record, analysis.counts.shape
    codes = np.zeros((record.num_rows, 0)) if analysis.known_codes is None else analysis.known_codes[:, None]
    cells = np.nan_to_num(np.hstack([record.matrix, codes]), nan=np.inf)
    _, first, of_row, counts = np.unique(cells, True, True, True, axis=0)  # equal rows are scored once
    most = max(
        MOST_CELLS // len(first) // (COST_OF_CENSORING if record.family.censoring else 1), FEWEST_DRAWS
    )
    draws = length * np.arange(chains)[:, None] + thin(length, max(most // chains, 2))
    totals, done = np.zeros(draws.size), 0

    def reduce(block: np.ndarray) -> np.ndarray:
        nonlocal done, totals
        block = block.astype(float)
        totals, done = totals + block @ counts[done : done + block.shape[1]], done + block.shape[1]
        return _leave_one_out(block)

    known = None if analysis.known_codes is None else analysis.known_codes[first]
    loo, shapes = Mixtures(record, draws.ravel()).log_densities(record.matrix[first], reduce, known)[
        :, of_row.ravel()
    ]
    # The log likelihood falls short of its maximum by a gamma variate, whose variance is its mean (Raftery,
    # Newton, Satagopan and Krivitsky 2007). That also holds where probabilities lie at 0 or 1.
    by_chain = totals.reshape(draws.shape)
    highest = max(np.median(by_chain.mean(1) + by_chain.var(1)), totals.max())
    return Criteria(loo, shapes, float(num_parameters(record) * np.log(record.num_rows) - 2 * highest))
