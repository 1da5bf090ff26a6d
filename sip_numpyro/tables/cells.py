"""Whether the cells of a table suit their columns' types, limits and transforms."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..system.caution import DataWarning, warn
from .checks import check_missing
from .columns import Columns
from .table import Table
from .transforms import ranges

# A categorical column may have this many levels, or half as many as it has cells.
FEW_LEVELS = 20
# New rows are on another scale below this. Their true chance is smaller still, as rounded values are tied.
OFF_SCALE_BY_CHANCE = 1e-3


def _check_whole_numbers(table: Table, columns: Columns) -> None:
    for column in columns.where("rounded", "count"):
        values, kind, name = table.values[:, column], columns.kinds[column], table.labels[column]
        if kind == "count" and (values < 0).any():
            raise ValueError(
                f"The count column {name!r} is negative in row {(values < 0).argmax()}: "
                f'{np.nanmin(values):g}. Make a code for a missing value NaN, or use the type "rounded".'
            )
        is_whole = kind == "count" or (columns.steps[column] == 1 and not columns.origins[column])
        if is_whole and (broken := values % 1 > 0).any():
            raise ValueError(
                f"The {kind} column {name!r} holds {values[broken.argmax()]:g} in row {broken.argmax()}, "
                'which is not a whole number. Correct it, or make the column "continuous" and give it a '
                "resolution."
            )


def _check_ranges(table: Table, columns: Columns) -> None:
    (low, high), values = ranges(columns.transforms), table.values
    outside = ((values <= low) & (columns.floors < low)) | ((values >= high) & (columns.ceilings > high))
    if outside.any():
        row, column = np.argwhere(outside)[0].tolist()
        name, transform = table.labels[column], columns.transforms[column]
        limits = tuple(int(end) if np.isfinite(end) else None for end in (low[column], high[column]))
        raise ValueError(
            f"The column {name!r} holds {values[row, column]:g} in row {row}, where the transform "
            f"{transform!r} has no density. Correct that cell, or choose another transform. If such cells "
            f"are censored, as the zeros of a sum of money are, fit with limits={ {name: limits} }."
        )


def check_cells(table: Table, columns: Columns) -> None:
    """Of the rows that are fitted, and of new ones."""
    _check_whole_numbers(table, columns)
    if columns.is_transformed:
        _check_ranges(table, columns)


def scored_rows(y: Any, fitted: Table, columns: Columns, num_fitted: int, allows_missing: bool) -> Table:
    """New rows, read as the fitted ones were. ``fitted`` holds at least the extremes of those."""
    table = at_limits(fitted.matching(y), dict(enumerate(zip(columns.floors, columns.ceilings, strict=True))))
    check_missing(table, allows_missing)
    check_cells(table, columns)
    for column in columns.where("rounded"):
        seen, values, name = fitted.values[:, column], table.values[:, column], fitted.labels[column]
        low = min(np.nanmin(seen), columns.floors[column])
        high = max(np.nanmax(seen), columns.ceilings[column])
        if not (count := ((values < low) | (values > high)).sum()):
            continue
        problem = (
            f"{count:,} of {len(values):,} new row(s) are off the scale of {name!r}, which runs from "
            f"{low:g} to {high:g}: they run from {np.nanmin(values):g} to {np.nanmax(values):g}."
        )
        if chance_outside(count, len(values), num_fitted) < OFF_SCALE_BY_CHANCE:
            raise ValueError(
                f"{problem} Code them as the fitted rows were. If the scale is that wide, clip them to its "
                "fitted ends, or fit with its limits."
            )
        warn(f"{problem} They count as the ends of the scale. Check how they are coded.", DataWarning)
    return table


def chance_outside(outside: Any, new: Any, fitted: Any) -> Any:
    """That so many of the new rows, or more, fall outside the range of so many like them."""
    from scipy.stats import betabinom  # slow to import, and the command's dry run goes without it

    return betabinom.sf(outside - 1, new, 2, np.maximum(fitted - 1, 1))


def at_limits(table: Table, limits: Mapping[int, tuple]) -> Table:
    """A cell that is a limit in single precision, as 2.7000000477 is 2.7, becomes that limit."""
    values = table.values
    for column, pair in limits.items():
        for limit in (end for end in pair if end is not None and abs(end) < np.finfo(np.float32).max):
            if (single := float(np.float32(limit))) != limit and (hits := values[:, column] == single).any():
                values = values.copy()
                values[hits, column] = limit
    return dataclasses.replace(table, values=values)


def check_variety(table: Table, columns: Columns) -> None:
    """Of the rows that are fitted."""
    for column, name in enumerate(table.labels):
        values = table.values[:, column]
        values = values[~np.isnan(values)]
        levels = len(np.unique(values)) if columns.num_levels[column] else 0
        if levels > 2 and (levels == len(values) or levels > max(FEW_LEVELS, len(values) / 2)):
            raise ValueError(
                f"The categorical column {name!r} has {levels} levels in {len(values)} rows, so it tells "
                "rows apart and not groups. Leave it out if it is an identifier, or group its levels."
            )
        floor, ceiling = columns.floors[column], columns.ceilings[column]
        if len(values) > 1 and np.ptp(values) and (values.max() <= floor or values.min() >= ceiling):
            raise ValueError(
                f"Every cell of {name!r} is at or past the same limit, of {floor:g} and {ceiling:g}. Correct "
                "the limits, which are in the data's units, or leave the column out."
            )
