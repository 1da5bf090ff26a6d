"""Whether a file holds the rows of a saved fit, in their order."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..posterior.analysis import Analysis
from ..tables.cells import at_limits
from ..tables.files.other_columns import other_columns
from ..tables.files.reader import Spreadsheet
from ..tables.levels import plain
from .origin import Origin


def _has_same_cells(sheet: Spreadsheet, analysis: Analysis) -> bool:
    fitted, columns = analysis.given_table, analysis.record.columns
    limits = dict(enumerate(zip(columns.floors, columns.ceilings, strict=True)))
    found = at_limits(fitted.matching(sheet.numbers), limits).values
    return found.shape == fitted.values.shape and np.allclose(found, fitted.values, 1e-6, 0, equal_nan=True)


def _by_row(analysis: Analysis) -> dict[str, pd.Series]:
    """By flag, what else the fit knows of the file's rows. Rows of which it knows nothing are left out."""
    notes, found = analysis.annotations, {}
    rows = pd.Series(np.arange(analysis.num_rows))
    if notes.patterns:
        found["--frequencies"] = pd.Series(notes.patterns.counts)
        rows = pd.Series(notes.patterns.first_rows)[notes.patterns.counts > 0]
    if notes.known:
        found["--known-labels"] = pd.Series(
            np.array([*notes.known.names, None])[notes.known.codes[rows]], rows.index
        )
    if notes.weights is not None:
        found["--weights"] = pd.Series(notes.weights[rows], rows.index)
    return found


def _holds(column: pd.Series, values: pd.Series) -> bool:
    values = values.dropna()
    if not pd.api.types.is_numeric_dtype(values):
        return all(
            str(plain(cell)) == str(value) for cell, value in zip(column[values.index], values, strict=True)
        )
    return np.allclose(pd.to_numeric(column[values.index].astype(object), errors="coerce"), values, 1e-6, 0)


def check_is_fitted(
    path: Path, sheet: Spreadsheet, analysis: Analysis, origin: Origin, new_weights: bool
) -> None:
    """Rows with equal cells can trade places unseen, which matters if the fit treats them differently."""
    remedy = "Give --file the fitted file. For new rows use sip-numpyro predict."
    if not _has_same_cells(sheet, analysis):
        raise ValueError(
            f"The rows of {path} are not those that were fitted, or are in another order. {remedy}"
        )
    equals = np.unique(np.nan_to_num(analysis.given_table.values, nan=np.inf), axis=0, return_inverse=True)[1]
    for flag, values in _by_row(analysis).items():
        can_matter = values.groupby(equals[values.index]).nunique(dropna=False).max() > 1
        if not can_matter or (flag == "--weights" and new_weights):
            continue
        # A fit from Python does not say which column it was.
        named = origin.reading.get("set_aside", {}).get(flag, ())
        names = [name for name in named if name in sheet.left_out] or list(sheet.left_out)
        if not any(_holds(column, values) for column in other_columns(sheet, names).values()):
            raise ValueError(
                f"No column of {path} has the {flag[2:].replace('-', ' ')} of the fit in their order, so "
                f"rows with equal answers may have traded places. {remedy}"
            )
