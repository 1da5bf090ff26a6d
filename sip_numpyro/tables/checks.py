"""Data that a mixture cannot fit is refused; data that it may mislead on draws a warning."""

import numpy as np

from ..system.arguments import float_type
from ..system.caution import DataWarning, warn
from ..system.messages import Message, Term
from .resolution import finest_scales, spaced_rows
from .table import Table

# Below this many rows, ties, outliers and straight lines say little.
ENOUGH_ROWS = 20
FAR_OUTLIER = 1000.0
FEW_VALUES = 10
# Of the width that a tenth of the values take up, so about a fiftieth of a standard deviation.
COARSEST = 0.1


def _warn(message: str) -> None:
    warn(message, DataWarning)


def check_missing(table: Table, impute: bool, label: str = "y") -> None:
    missing = np.isnan(table.values)
    if missing.any() and not impute:
        remedy = 'Use SIPMixture(missing="impute") to sample them, or remove' if label == "y" else "Remove"
        raise ValueError(
            f"{label} has {missing.sum()} missing (NaN) cell(s) in {missing.any(1).sum()} row(s), in "
            f"column(s) {table.columns_where(missing.any(0))}. {remedy} those rows."
        )


def check_seen(table: Table) -> None:
    if (unseen := np.isnan(table.values).all(0)).any():
        raise ValueError(f"Column(s) {table.columns_where(unseen)} have no observed value. Leave them out.")


def check_spread(table: Table, standardize: bool) -> None:
    values = table.values
    limits = np.finfo(float_type())
    extent = np.nanmax(values, 0) - np.nanmin(values, 0)
    if standardize and len(values) == 1:
        raise ValueError(
            f"y has one row, of shape {values.shape}, so it cannot be standardised. Transpose it if its "
            "columns are the observations, or use SIPMixture(standardize=False)."
        )
    if standardize and (extent == 0).any():
        raise ValueError(
            f"Column(s) {table.columns_where(extent == 0)} are constant, so they cannot be standardised and "
            "say nothing about clusters. Leave them out."
        )
    too_large = np.nanmax(np.abs(values), 0) > float(limits.max) ** 0.4
    too_small = standardize & (extent < float(limits.tiny) ** 0.4)
    if (too_large | too_small).any():
        raise ValueError(
            f"Column(s) {table.columns_where(too_large | too_small)} are so large or so small that their "
            f"variances do not fit in {limits.dtype}. Rescale them, or call numpyro.enable_x64()."
        )


def lacks_digits(table: Table) -> np.ndarray:
    """For each column, whether JAX's floats at its offset are too coarse for the detail that it has."""
    rows = np.ma.masked_invalid(spaced_rows(table.values))
    detail = np.minimum(finest_scales(rows.filled(np.nan)), rows.std(0).filled(0.0))
    spacing = np.finfo(float_type()).eps * np.abs(np.ma.median(rows, 0).filled(0.0))
    return (rows.max(0) > rows.min(0)).filled(False) & (spacing > COARSEST * detail)


def check_digits(table: Table, other_remedy: str = "") -> None:
    if (coarse := lacks_digits(table)).any():
        raise ValueError(
            f"Column(s) {table.columns_where(coarse)} lie so far from 0, beside their spread, that "
            f"{float_type()} would lose their last digits. Subtract a constant from them{other_remedy}, "
            "or call numpyro.enable_x64()."
        )


def check_orientation(table: Table, full: bool) -> None:
    rows, columns = table.values.shape
    if rows >= columns:
        return
    message = f"y has fewer rows ({rows}) than columns ({columns}). If it is transposed, pass y.T."
    remedy = ' If not, use SIPMixture(covariance="diagonal"): so few rows cannot inform full covariances.'
    if full and columns >= max(ENOUGH_ROWS, 4 * rows):
        raise ValueError(message + remedy)
    if full or rows < ENOUGH_ROWS <= columns:
        _warn(message + remedy if full else message)


def warn_of_awkward_columns(table: Table, standardize: bool) -> None:
    """For continuous columns."""
    values = table.values
    if len(values) < ENOUGH_ROWS:
        return
    distinct = [np.unique(column[~np.isnan(column)]) for column in values.T]
    counts = np.array([len(levels) for levels in distinct])
    if (coarse := (counts <= FEW_VALUES) & (counts <= len(values) / 5)).any():
        _warn(
            Message(
                "Column(s) {} take at most {} distinct values. Gaussian clusters will form on the ties. "
                "Give them their type {}, or let {} choose it.",
                table.columns_where(coarse),
                counts[coarse].max(),
                Term(
                    'in SIPMixture(column_types=...): "rounded", "count" or "categorical"',
                    "with --rounded, --count or --categorical",
                ),
                Term("sip.suggest_model(y)", "--auto"),
            )
        )
    middle = np.nanmedian(values, 0)
    typical = np.array([np.median(np.abs(levels - m)) for levels, m in zip(distinct, middle, strict=True)])
    if (far := np.abs(values - middle) > FAR_OUTLIER * typical).any():
        _warn(
            f"Row {far.any(1).argmax()} holds an extreme outlier in column(s) "
            f"{table.columns_where(far.any(0))}. It sets the scale of the prior, so the other rows may look "
            "like one cluster. Correct or remove it, or transform the column."
        )
        return
    if not standardize and (huge := np.nanmax(np.abs(values), 0) > FAR_OUTLIER).any():
        _warn(
            f"Column(s) {table.columns_where(huge)} reach beyond {FAR_OUTLIER:g}, but the prior on the means "
            "is centred at 0 with a scale near 1/sqrt(zeta). Use standardize=True, or rescale them."
        )
    _warn_of_collinearity(table, counts > 1)


def _warn_of_collinearity(table: Table, varying: np.ndarray) -> None:
    complete = table.values[~np.isnan(table.values).any(1)][:10_000]
    if len(complete) <= complete.shape[1] or not (varying.all() and complete.std(0).all()):
        return
    variances, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(complete.T)))
    if (involved := (np.abs(directions[:, variances < 1e-9]) > 1e-3).any(1)).any():
        _warn(
            f"Column(s) {table.columns_where(involved)} are duplicates or exact linear combinations of each "
            "other, which favours too few clusters. Leave one of them out."
        )
