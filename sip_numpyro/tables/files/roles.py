"""Why a column is no measurement, as far as its name and its cells show."""

import dataclasses
import re

import numpy as np
import pandas as pd

from ...system.messages import Message, Setting
from .cells import Cells
from .column import Column
from .names import holds_dates, names_an_identifier
from .numbers import NUMERIC, Kind
from .options import MissingCodes

# A column with fewer numbers than this among its filled cells is text; with more, the rest are mistakes.
NUMERIC_SHARE = 0.7
MOST_CODES = 5
NUMBERED_DATES = Message("dates written as numbers; name it in {} to cluster it", Setting("columns"))
# A column with more spellings than this is first judged by as many of its cells.
SAMPLE = 1000
DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.+Z-]+)?|\d\d?([./])\d\d?\2\d{4}( [\d:]+)?|\d\d:\d\d:\d\d")


def _are_distinct(column: Column) -> bool:
    spelled = np.where(column.kinds == Kind.NUMBER, column.cells.readings.under(".", or_other=True), np.nan)
    values = column.cells.filled_with(spelled)
    values = values[~np.isnan(values) & ~np.isin(values, column.missing.codes)]
    return bool((values[1:] > values[:-1]).all() or len(pd.unique(values)) == len(values))


def _sampled(column: Column) -> Column:
    if len(column.cells.spellings) <= SAMPLE:
        return column
    rows = np.linspace(0, len(column.cells) - 1, SAMPLE).astype(int)
    return dataclasses.replace(column, cells=column.cells.take(rows), lines=column.lines[rows])


def is_padded(cells: Cells) -> bool:
    return any(re.match(r"0\d", cell) for cell in cells.spellings)


def _never_repeats(cells: Cells) -> bool:
    return not cells.num_parsed and all(cell == "" for cell in cells.spellings[cells.counts > 1])


def _reason(column: Column, is_unnamed_first: bool) -> str | None:
    sample, name = _sampled(column), column.name
    numbers, words = sample.count(*NUMERIC), sample.count(Kind.TEXT)
    if not numbers + words and sample is column:
        return "empty"
    if numbers < NUMERIC_SHARE * (numbers + words) or not sample.count(Kind.NUMBER, Kind.DOUBTFUL):
        if all(map(DATE.fullmatch, sample.cells.spellings[sample.kinds == Kind.TEXT])) and words:
            return "date"
        return "identifier" if names_an_identifier(name, True) and _never_repeats(column.cells) else "text"
    if sample.count(Kind.DOUBTFUL, Kind.BELOW, Kind.ABOVE):
        return None  # reading it gives the reason to stop
    if sample is not column and is_padded(sample.cells) and _never_repeats(column.cells):
        return "identifier"
    return _reason_among_numbers(column, is_unnamed_first)


def _reason_among_numbers(column: Column, is_unnamed_first: bool) -> str | None:
    cells, is_number = column.cells, column.kinds == Kind.NUMBER
    spelled = cells.readings.under(".", or_other=True)[is_number]
    ends = used = [f.reduce(np.append(spelled, f.reduce(cells.parsed))) for f in (np.fmin, np.fmax)]
    if column.missing.codes or ends[0] == ends[1]:
        values = np.append(spelled, cells.parsed)
        values = values[~np.isnan(values) & ~np.isin(values, column.missing.codes)]
        if not (len(values) and values.min() < values.max()) and not column.count(Kind.TEXT):
            return "constant" if len(values) else "empty"
        used = [values.min(), values.max()] if len(values) else used
    # An identifier or a date may have been saved with points between its thousands.
    grouped = (re.fullmatch(r"\d{1,3}(\.\d{3})*", cell) for cell in cells.spellings[is_number])
    is_grouped = not cells.num_parsed and all(grouped)
    if holds_dates(column.name, *used) or (is_grouped and holds_dates(column.name, *1000 * np.array(used))):
        return NUMBERED_DATES
    if (spelled > np.floor(spelled)).any() or cells.has_fractions:
        return (
            "identifier" if is_grouped and names_an_identifier(column.name, _never_repeats(cells)) else None
        )
    count, span = column.count(Kind.NUMBER), ends[1] - ends[0]
    # Floats cannot tell long identifiers apart.
    is_unique = np.isfinite(span) and (ends[1] > 2**53 or (span >= count - 1 and _are_distinct(column)))
    if is_unique and count > 4 and span == count - 1:
        return "row numbers"
    has_signs = is_unique and (is_unnamed_first or is_padded(cells))
    return "identifier" if has_signs or names_an_identifier(column.name, bool(is_unique)) else None


def why_not(column: Column, is_unnamed_first: bool) -> str | None:
    """Codes for missing values do not apply to an identifier, so it is recognised without them."""
    if column.missing.codes and not column.missing.own:
        reason = _reason(dataclasses.replace(column, missing=MissingCodes()), is_unnamed_first)
        if reason in ("identifier", "row numbers"):
            return reason
    return _reason(column, is_unnamed_first)


def has_few_codes(values: np.ndarray) -> bool:
    most = min(MOST_CODES, len(values) / 10)
    for part in (values[:100], values):
        found = pd.unique(part)
        if len(found := found[~np.isnan(found)]) > most or (found % 1).any():
            return False
    return True
