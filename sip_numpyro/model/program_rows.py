"""The rows that a mixture is called with: to be fitted, or to be scored or simulated under given draws."""

from typing import Any

import numpy as np

from ..system.arguments import is_jax_array
from ..tables.cells import scored_rows
from ..tables.columns import Columns
from ..tables.table import Table, as_matrix, listed, stays_in_jax
from . import callers, fitted
from .binding import Data, data_of, keys_of_columns, labels_of
from .reading import Described, check_draws_keep_digits, checked_cells, describe, table_of
from .settings import Settings


def _scored(model: Settings, y: Any) -> Described:
    """Rows that are read as the fitted ones were."""
    table = table_of(model, y)
    if (before := fitted.recall(model, table)) is None:
        if callers.is_log_likelihood():
            fitted.check_describes_itself(model, table, callers.given_draw("probabilities"))
        before = fitted.Fitted(table, describe(model, table).columns, len(table.values))
    rows = y.to_frame() if isinstance(y, Table) else y
    return Described(
        model, scored_rows(rows, *before, allows_missing=model.missing == "impute"), before.columns
    )


def observed_rows(model: Settings, y: Any, covariates: Any, known_labels: Any) -> Data:
    if stays_in_jax(y):
        blank = Table(np.zeros((0, as_matrix(y).shape[1])))
        before = fitted.recall(model, blank) if callers.is_log_likelihood() else None
        described = Described(model, Table(as_matrix(y)), before.columns) if before else describe(model, y)
    elif callers.has_draws():
        described = _scored(model, y)
    else:
        checked_cells(described := describe(model, y))
        if not callers.is_predictive():
            fitted.remember(*described)
    # Other sites may have moved the rows.
    if not (stays_in_jax(y) or (is_jax_array(y) and callers.follows_other_sites())):
        check_draws_keep_digits(described.y, described.columns)
    return data_of(described, covariates, labels_of(y, described.y, known_labels))


def simulated_columns(model: Settings) -> Columns | None:
    """Without rows, draws simulate the columns that they were fitted to, if there is anything to know."""
    tables, names = model.fitted_tables.values(), [x for x in keys_of_columns(model) if isinstance(x, str)]
    is_needed = names or not all(each.columns.is_plain for each in tables)
    if is_needed and callers.has_draws() and (before := fitted.recall(model, None)):
        return before.columns
    if names:
        raise ValueError(
            f"The model's settings name the column(s) {listed(names)}, but without a table the columns "
            "have no names. Use Predictive(numpyro.handlers.uncondition(model), ...)(key, y), or give the "
            "settings by position."
        )
    return None
