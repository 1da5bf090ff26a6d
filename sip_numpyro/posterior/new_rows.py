"""Answers about rows that were not fitted, and about cells that were not seen."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import logsumexp

from ..system.arguments import as_count
from ..system.caution import DataWarning, warn
from ..tables.alignment import aligned
from ..tables.cells import chance_outside, scored_rows
from ..tables.checks import check_missing
from ..tables.table import Table, is_plain_count
from .analysis import STREAMED_DRAWS, Analysis
from .partitions.partitioning import check_prob
from .partitions.search import thin
from .predictive import Mixtures
from .record import Record

# New rows lie outside the fitted ones if this share of them is beyond a column's range, and chance would give
# so many less often than this.
OUTSIDE_SHARE, BY_CHANCE = 0.05, 1e-6


def covariates_of(record: Record, covariates: Any) -> Table | None:
    fitted = record.covariates
    if (fitted is None) != (covariates is None):
        raise ValueError(
            f"The model was fitted {'with' if fitted else 'without'} covariates. Do the same here."
        )
    if fitted is None:
        return None
    is_one_row = np.shape(covariates) == (len(fitted.columns),) and not isinstance(covariates, pd.Series)
    return fitted.matching([covariates] if is_one_row else covariates, "covariates")


def _matrix(analysis: Analysis, y: Any, covariates: Any) -> Float[np.ndarray, "rows columns+covariates"]:
    record = analysis.record
    table = scored_rows(y, record.y, record.columns, record.num_rows, analysis.allows_missing)
    # A Series with one entry for each covariate may be one row, whose index names columns.
    is_one_row = isinstance(covariates, pd.DataFrame) and len(covariates) == 1
    if isinstance(covariates, pd.Series) and record.covariates:
        is_one_row = set(record.covariates.columns) <= set(map(str, covariates.index))
    if len(table.values) > 1 and not is_one_row:
        covariates = aligned(covariates, table, "covariates")
    if (extra := covariates_of(record, covariates)) is None:
        return table.values
    check_missing(extra, analysis.allows_missing, "covariates")
    if len(extra.values) not in (1, count := len(table.values)):
        raise ValueError(
            f"y has {count} rows but covariates has {len(extra.values)}. Give it as many, or one."
        )
    x = np.broadcast_to(extra.values, (count, len(extra.columns)))
    if record.family.user_code:
        record.family.user_code.check_missing_covariates(table.values, x)
    return np.hstack([table.values, x])


def _warn_if_outside(record: Record, matrix: np.ndarray) -> None:
    """A row gets a cluster however far it lies from all, as it does if a column is in other units."""
    fitted, new = (record.columns.transformed(x)[:, : record.columns.width] for x in (record.matrix, matrix))
    low, high = np.nanmin(fitted, 0), np.nanmax(fitted, 0)
    beyond, seen = np.nan_to_num(np.maximum(low - new, new - high)), (~np.isnan(new)).sum(0)
    counts = (beyond > 0).sum(0)
    are_many = (counts > OUTSIDE_SHARE * seen) & (
        chance_outside(counts, seen, (~np.isnan(fitted)).sum(0)) < BY_CHANCE
    )
    is_far = (beyond > np.where(are_many, 0, high - low)) & (np.array(record.columns.kinds) != "categorical")
    if is_far.any():
        worst = is_far.sum(0).argmax()
        now, before = (
            f"{np.nanmin(x[:, worst]):.4g} to {np.nanmax(x[:, worst]):.4g}" for x in (matrix, record.y.values)
        )
        warn(
            f"{is_far.any(1).sum():,} of {len(new):,} new row(s) lie far outside the fitted rows, in "
            f"column(s) {record.y.columns_where(is_far.any(0))}: {record.y.labels[worst]!r} runs from {now}, "
            f"and was fitted from {before}. Their clusters are not to be trusted. Check the units, the "
            "scoring and the codes for missing values.",
            DataWarning,
        )


def memberships(
    analysis: Analysis, y: Any, covariates: Any, labels: Any
) -> Float[np.ndarray, "rows clusters"]:
    matrix = _matrix(analysis, y, covariates)
    found = analysis.probabilities(matrix, analysis.labels(labels))
    _warn_if_outside(analysis.record, matrix)
    return found


def _over_draws(
    analysis: Analysis, y: Any, covariates: Any, max_draws: int | None, reduce: Callable
) -> np.ndarray:
    record = analysis.record
    most = record.num_draws if max_draws is None else as_count("max_draws", max_draws)
    matrix = _matrix(analysis, y, covariates)
    return Mixtures(record, *analysis.population(most)).log_densities(matrix, reduce)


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
    analysis: Analysis, num_rows: int | None, covariates: Any, seed: int
) -> Float[np.ndarray, "rows columns"] | pd.DataFrame:
    record = analysis.record
    if given := covariates_of(record, covariates):
        check_missing(given, False, "covariates")
    extra = given.values if given else np.zeros((1, 0))
    count = (len(extra) if given else record.num_rows) if num_rows is None else as_count("num_rows", num_rows)
    if len(extra) not in (1, count):
        raise ValueError(f"num_rows is {num_rows}, but covariates has {len(extra)} rows. Leave num_rows out.")
    extra = np.broadcast_to(extra, (count, extra.shape[1]))
    rows = Mixtures(record, *analysis.population(record.num_draws)).new_rows(extra, jax.random.key(seed))
    return Table(rows, record.y.names, record.y.levels).to_frame() if record.y.levels else rows


def _drawn_now(analysis: Analysis) -> Float[np.ndarray, "draws missing"]:
    """A user's family does not sample missing cells. One that depends on a missing covariate stays NaN."""
    record, draws = analysis.record, thin(analysis.record.num_draws, STREAMED_DRAWS)
    rows = np.flatnonzero(np.isnan(record.y.values).any(1))
    mixtures, slots, matrix = Mixtures(record, draws), analysis.components(draws, rows), record.matrix[rows]
    found, missing = mixtures.completed(matrix, slots), np.isnan(record.y.values[rows])
    if np.isnan(covariates := matrix[:, record.columns.width :]).any():
        other = mixtures.completed(
            np.hstack([record.y.values[rows], np.nan_to_num(covariates, nan=1.7)]), slots
        )
        found = np.where(np.isclose(found, other, 1e-4, 1e-4).all(0), found, np.nan)
    return found[:, missing]


def imputed(analysis: Analysis, prob: float) -> pd.DataFrame:
    check_prob(prob)
    record, table, patterns = analysis.record, analysis.given_table, analysis.annotations.patterns
    rows, columns = np.nonzero(np.isnan(record.y.values))
    if len(rows) and record.family.user_code is None and "imputed" not in record.sites:
        if record.stopped_in:
            raise ValueError("The time limit ended this run before it had seen all rows. Let it run longer.")
        raise ValueError(
            "This run integrated the missing values out. Use sip.fit or SIPKernel to sample them."
        )
    is_stored = record.family.user_code is None or not len(rows)
    draws = record.samples.get("imputed", np.zeros((1, 0))) if is_stored else _drawn_now(analysis)
    if not (kept := ~np.isnan(draws[0])).all():
        warn(
            f"{(~kept).sum():,} missing cell(s) depend on a missing covariate, and are left out.", DataWarning
        )
    kept &= np.isin(rows, patterns.first_rows[patterns.counts > 0]) if patterns else True
    rows, columns, draws = (patterns.of_row[rows] if patterns else rows)[kept], columns[kept], draws[:, kept]
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], 0)
    names = np.array(record.y.columns)[columns]
    cells = pd.DataFrame(
        {"row": rows, "column": names, "mean": draws.mean(0, dtype=float), "lower": lower, "upper": upper}
    )
    if table.index is not None and not is_plain_count(table.index):
        cells["index"] = table.index[rows].to_flat_index()
    if record.y.levels:
        cells["level"], cells["probability"] = pd.Series([None] * len(cells), dtype=object), np.nan
    for cell in np.flatnonzero(np.isin(columns, list(record.y.levels))):
        shares = np.bincount(draws[:, cell].astype(int)) / len(draws)
        cells.loc[cell, ["mean", "lower", "upper", "probability"]] = [np.nan, np.nan, np.nan, shares.max()]
        cells.at[cell, "level"] = record.y.levels[columns[cell]][shares.argmax()]
    return cells
