"""What one column's values show of its type, its resolution and its limits."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import gammaln

from ..tables.ties import TIED_ROWS, TIED_SHARE, coarse_step

# Up to this many values are categories, and up to the next number of whole ones are a rating.
MOST_CATEGORIES, MOST_RATINGS = 4, 11
# A column has few values only if each of them has this many rows, on average.
ROWS_PER_VALUE = 5
POISSON_RATES, EM_STEPS = 60, 300


class Finding(NamedTuple):
    """Settings for a column, and the reason for each."""

    kind: str | None = None
    resolution: float | None = None
    limits: tuple[float | None, float | None] | None = None
    reasons: dict[str, str] = {}  # by keyword


def type_by_dtype(cells: pd.Series) -> Finding | None:
    """For a column that holds no numbers."""
    if cells.dtype == "category" and cells.cat.ordered and len(cells.cat.categories) > MOST_CATEGORIES:
        return Finding("rounded", reasons={"column_types": "its levels have an order"})
    if cells.dtype == "category" or pd.api.types.infer_dtype(cells) in ("string", "boolean"):
        return Finding("categorical", reasons={"column_types": "it holds levels, and not numbers"})
    return None


def _is_mixed_poisson(levels: Float[np.ndarray, " levels"], counts: Int[np.ndarray, " levels"]) -> bool:
    """Whether some mixture of Poisson distributions fits, as one of negative binomial clusters must.

    Measurements in whole units have peaks that are too narrow for that.
    """
    rates = np.linspace(0.05, np.sqrt(levels[-1]), POISSON_RATES)[:, None] ** 2
    masses = np.exp(levels * np.log(rates) - rates - gammaln(levels + 1)) + 1e-300
    weights, shares = np.full(POISSON_RATES, 1 / POISSON_RATES), counts / counts.sum()
    for _ in range(EM_STEPS):
        weights *= masses @ (shares / (weights @ masses))
    deviance, free = 2 * counts @ np.log(shares / (weights @ masses)), levels[-1]
    return bool(deviance < free + 4 * np.sqrt(2 * free))


def _is_count(levels: Float[np.ndarray, " levels"], counts: Int[np.ndarray, " levels"]) -> bool:
    """Whole numbers that run up from 0 into a thin tail. A sum of money has its zeros, but few ones."""
    if (levels % 1).any() or levels[:3].tolist() != [0, 1, 2]:
        return False
    median = levels[np.searchsorted(counts.cumsum(), counts.sum() / 2)]
    has_tail = levels[-1] > 2 * median and counts[-1] <= max(0.01 * counts.sum(), 1)
    return bool(has_tail and counts[1:3].sum() >= counts[0] / 10) and _is_mixed_poisson(levels, counts)


def _piles_up(counts: Int[np.ndarray, " levels"]) -> bool:
    """Whether the first value is too common for the end of a tail, so that the scale must stop there."""
    return bool(counts[0] >= max(TIED_ROWS, TIED_SHARE / 2 * counts.sum(), counts[1:3].max() / 2))


def examine(values: Float[np.ndarray, " rows"], kind: str | None) -> Finding:
    """``kind`` is the type that the user gave, if any."""
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    size, has_few = counts.sum(), counts.sum() >= ROWS_PER_VALUE * len(levels)
    if kind not in (None, "continuous") or len(levels) < 2:
        return Finding()
    if kind is None and has_few and len(levels) <= MOST_CATEGORIES:
        return Finding("categorical", reasons={"column_types": f"it takes only {len(levels)} values"})
    if kind is None and has_few and _is_count(levels, counts):
        return Finding("count", reasons={"column_types": "its whole numbers run up from 0 into a thin tail"})
    span = levels[-1] - levels[0]
    if kind is None and has_few and not (levels % 1).any() and span < MOST_RATINGS:
        reason = f"it holds whole scores from {levels[0]:g} to {levels[-1]:g}"
        return Finding("rounded", reasons={"column_types": reason})

    reasons, is_limit = {}, (_piles_up(counts), _piles_up(counts[::-1]))
    floor, ceiling = (float(levels[end]) if is_limit[end] else None for end in (0, -1))
    if any(is_limit):
        piles = (f"{counts[end] / size:.0%} at {levels[end]:g}" for end in (0, -1) if is_limit[end])
        reasons["limits"] = f"the rows pile up where the scale ends, with {' and '.join(piles)}"
    if step := coarse_step(values[(values != floor) & (values != ceiling)]):
        reasons["resolution"] = "its values come in steps, on which a cluster could otherwise sit"
    return Finding(None, step, (floor, ceiling) if any(is_limit) else None, reasons)
