"""A table as a model's settings read it, with every check that needs no sampler. Nothing here imports JAX.

``model`` is a ``SIPMixture``, or the ``Options`` that hold its keywords for the components.
"""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..families.options import CORRELATED, degrees_of_freedom, is_users_own
from ..tables import checks
from ..tables.cells import at_limits, check_cells, check_variety
from ..tables.columns import MEASURED, Columns
from ..tables.keywords import by_position
from ..tables.levels import has_numbers, levels_of, scores_of
from ..tables.table import Coding, Table, as_matrix, as_table, lost_limits, stays_in_jax
from ..tables.ties import coarse_step

NEEDS_LEVELS = (
    "Categorical columns take their levels from the data, so they need y as a DataFrame or a NumPy array: "
    "not traced, as under jit_model_args=True, and not sharded or latent."
)


def table_of(model: Any, y: Any) -> Table:
    """The rows, with categorical columns as codes."""

    def find_levels(frame: pd.DataFrame, names: tuple[str, ...] | None) -> Coding:
        kinds = by_position(model.column_types, names, frame.shape[1], "column_types")
        columns = dict(enumerate(cells for _, cells in frame.items()))
        by_dtype = [c for c, cells in columns.items() if isinstance(cells.dtype, pd.CategoricalDtype)]
        by_dtype += [c for c, cells in columns.items() if pd.api.types.infer_dtype(cells) == "boolean"]
        kinds = {**dict.fromkeys(by_dtype, "categorical"), **kinds}
        words = [c for c in by_dtype if columns[c].dtype == "category" and not has_numbers(columns[c])]
        return Coding(
            levels={c: levels_of(columns[c]) for c in sorted(kinds) if kinds[c] == "categorical"},
            scores={c: scores_of(columns[c]) for c in words if kinds[c] == "rounded"},
        )

    if is_users_own(model.family):
        return as_table(y)
    table = as_table(y, "y", find_levels)
    table = dataclasses.replace(table, limits=table.limits or lost_limits(y, model.limits))
    return at_limits(table, by_position(_limits(model, table), table.names, table.values.shape[1], "limits"))


def _limits(model: Any, table: Table) -> dict[str | int, tuple]:
    return {**table.limits, **(model.limits or {})}


def matrix_of(model: Any, y: Any) -> Any:
    return as_matrix(y) if stays_in_jax(y) else table_of(model, y).values


def _of_measured(model: Any, keyword: str, table: Table, kinds: Mapping[int, str]) -> dict[int, Any]:
    """A keyword by position. One value for all columns passes over the counts and the categorical ones."""
    setting = getattr(model, keyword)
    found = by_position(setting, table.names, table.values.shape[1], keyword)
    for column in [column for column in found if kinds.get(column, "continuous") not in MEASURED]:
        if isinstance(setting, Mapping):
            remedy = (
                'Make it "rounded", or leave that out.' if kinds[column] == "count" else "Leave that out."
            )
            verb = "does" if keyword == "resolution" else "do"
            raise ValueError(
                f"{keyword} {verb} not work on the {kinds[column]} column {table.labels[column]!r}. {remedy}"
            )
        del found[column]
    return found


def columns_of(model: Any, y: Table | int) -> Columns:
    """From the settings as they stand. Before any data is seen, ``y`` is the number of columns."""
    table = Table(np.zeros((0, y))) if isinstance(y, int) else y
    kinds = by_position(model.column_types, table.names, table.values.shape[1], "column_types")
    if "categorical" in kinds.values() and not table.levels:
        raise ValueError(NEEDS_LEVELS)
    kinds |= dict.fromkeys(table.levels, "categorical")
    limits, steps, transforms = (
        _of_measured(model, keyword, table, kinds) for keyword in ("limits", "resolution", "transforms")
    )
    for column, pair in limits.items():
        if kinds.get(column) == "rounded" and not steps.get(column) and any(end and end % 1 for end in pair):
            raise ValueError(
                f"The limits of the rounded column {table.labels[column]!r} are the ends of its scale, so "
                f"they must be whole numbers, got {pair}."
            )
    # A column without cells is refused later, unless its rows are only scored.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return Columns.of(table.values, kinds, limits, table.levels, steps, transforms)


def steps_for_skew(model: Any, y: Table, columns: Columns) -> dict[str | int, float]:
    """The resolution that a skewed family needs, and was not given.

    The steep end of a short tail could otherwise put a spike of density on a tied value.
    """
    if model.family != "skewed" or model.resolution is not None:
        return {}
    inside = np.where(columns.within_limits(y.values), y.values, np.nan)
    return {y.labels[c]: step for c in columns.where("continuous") if (step := coarse_step(inside[:, c]))}


class Described(NamedTuple):
    model: Any  # with the settings that the table supplies
    y: Table  # its values stay in JAX if they are traced or sharded
    columns: Columns


def describe(model: Any, y: Any) -> Described:
    """The table supplies the limits that it was read with, and the steps that a skewed family needs."""
    if stays_in_jax(y):
        return Described(model, table := Table(as_matrix(y)), columns_of(model, table))
    table = table_of(model, y)
    if table.limits:
        model, table = model._replace(limits=_limits(model, table)), dataclasses.replace(table, limits={})
    columns = columns_of(model, table)
    if steps := steps_for_skew(model, table, columns):
        model = model._replace(resolution=steps)
        columns = columns_of(model, table)
    return Described(model, table, columns)


def checked_cells(described: Described) -> Table:
    """The cells on the scale that the model describes, if they suit their columns."""
    model, y, columns = described
    checks.check_missing(y, model.missing == "impute")
    checks.check_seen(y)
    check_cells(y, columns)
    check_variety(y, columns)
    cells = dataclasses.replace(y, values=columns.transformed(y.values))
    is_standardized = model.standardize and not is_users_own(model.family)
    checks.check_spread(cells, is_standardized)
    if not is_standardized:
        checks.check_digits(cells)
    return cells


def check_draws_keep_digits(y: Table, columns: Columns) -> None:
    """NumPyro holds rows and draws in JAX's floats, in the data's units. ``fit`` does not."""
    for values in (y.values, columns.transformed(y.values)):
        checks.check_digits(dataclasses.replace(y, values=values), ", use sip.fit")


def check_table(described: Described) -> None:
    """Refuse rows that the built-in families cannot fit, and warn of those that would mislead them."""
    cells, (model, _, columns) = checked_cells(described), described
    if is_users_own(model.family):
        return
    if not (measured := list(columns.where(*MEASURED))):
        if model.family:
            raise ValueError(
                f"family={model.family!r} shapes continuous and rounded columns, but there are none. Leave "
                "it out."
            )
        return

    def part(chosen: list[int]) -> Table:
        return cells if len(chosen) == columns.width else cells.select(chosen)

    is_correlated = model.covariance in CORRELATED
    degrees_of_freedom(model.cov_df, len(measured) if is_correlated else 1)
    checks.check_orientation(part(measured), is_correlated)
    if exact := [column for column in measured if not columns.steps[column]]:
        checks.warn_of_awkward_columns(part(exact), model.standardize)
