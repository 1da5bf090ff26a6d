"""Answers about rows that were not fitted, and about cells that were not seen."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import logsumexp

from ..system.arguments import as_count
from ..tables.alignment import aligned
from ..tables.cells import at_limits, check_cells
from ..tables.checks import check_gaps
from ..tables.table import Table, is_plain_count
from .analysis import Analysis, check_prob
from .partition import thin
from .predictive import Mixtures
from .record import Record


def _covariates(record: Record, covariates: Any) -> Float[np.ndarray, "rows covariates"] | None:
    fitted = record.covariates
    if (fitted is None) != (covariates is None):
        raise ValueError(
            f"The model was fitted {'with' if fitted else 'without'} covariates. Do the same here."
        )
    if fitted is None:
        return None
    table = fitted.matching(covariates, "covariates")
    check_gaps(table, False, "covariates")
    return table.values


def _matrix(analysis: Analysis, y: Any, covariates: Any) -> Float[np.ndarray, "rows columns+covariates"]:
    columns = analysis.record.columns
    limits = dict(enumerate(zip(columns.floors, columns.ceilings, strict=True)))
    table = at_limits(analysis.record.y.matching(y), limits)
    # A Series beside one row is that row's covariates, and its index names columns.
    covariates = aligned(covariates, table, "covariates") if len(table.values) > 1 else covariates
    extra = _covariates(analysis.record, covariates)
    check_gaps(table, analysis.allows_gaps)
    check_cells(table, columns)
    if extra is not None and len(extra) != len(table.values):
        raise ValueError(f"y has {len(table.values)} rows but covariates has {len(extra)}. They must match.")
    return table.values if extra is None else np.hstack([table.values, extra])


def memberships(
    analysis: Analysis, y: Any, covariates: Any, labels: Any
) -> Float[np.ndarray, "rows clusters"]:
    return analysis.probabilities(_matrix(analysis, y, covariates), analysis.labels(labels))


def _over_draws(
    analysis: Analysis, y: Any, covariates: Any, max_draws: int | None, reduce: Callable
) -> np.ndarray:
    record = analysis.record
    most = record.num_draws if max_draws is None else as_count("max_draws", max_draws)
    matrix = _matrix(analysis, y, covariates)
    return Mixtures(record, thin(record.num_draws, most)).log_densities(matrix, reduce)


def log_density(
    analysis: Analysis, y: Any, covariates: Any, max_draws: int | None
) -> Float[np.ndarray, " rows"]:
    return _over_draws(analysis, y, covariates, max_draws, lambda x: logsumexp(x, 0) - np.log(len(x)))


def density_band(
    analysis: Analysis, y: Any, covariates: Any, prob: float, max_draws: int | None
) -> Float[np.ndarray, "2 rows"]:
    check_prob(prob)
    levels = [(1 - prob) / 2, (1 + prob) / 2]
    return _over_draws(analysis, y, covariates, max_draws, lambda x: np.quantile(np.exp(x), levels, 0))


def sample(
    record: Record, num_rows: int | None, covariates: Any, seed: int
) -> Float[np.ndarray, "rows columns"] | pd.DataFrame:
    extra = _covariates(record, covariates)
    if extra is None:
        extra = np.zeros((as_count("num_rows", record.num_rows if num_rows is None else num_rows), 0))
    elif num_rows not in (None, len(extra)):
        raise ValueError(f"num_rows is {num_rows}, but covariates has {len(extra)} rows. Leave num_rows out.")
    rows = Mixtures(record).new_rows(extra, jax.random.key(seed))
    return Table(rows, record.y.names, record.y.levels).to_frame() if record.y.levels else rows


def imputed(record: Record, prob: float) -> pd.DataFrame:
    check_prob(prob)
    rows, columns = np.nonzero(np.isnan(record.y.values))
    if len(rows) and "imputed" not in record.sites:
        raise ValueError("This run integrated the gaps out. Use sip.fit or SIPKernel to sample them.")
    draws = record.samples.get("imputed", np.zeros((1, 0)))
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], 0)
    names = np.array(record.y.columns)[columns]
    cells = pd.DataFrame(
        {"row": rows, "column": names, "mean": draws.mean(0, dtype=float), "lower": lower, "upper": upper}
    )
    if record.y.index is not None and not is_plain_count(record.y.index):
        cells["index"] = record.y.index[rows].to_flat_index()
    if record.y.levels:
        cells["level"], cells["probability"] = pd.Series([None] * len(cells), dtype=object), np.nan
    for gap in np.flatnonzero(np.isin(columns, list(record.y.levels))):
        shares = np.bincount(draws[:, gap].astype(int)) / len(draws)
        cells.loc[gap, ["mean", "lower", "upper", "probability"]] = [np.nan, np.nan, np.nan, shares.max()]
        cells.at[gap, "level"] = record.y.levels[columns[gap]][shares.argmax()]
    return cells
