"""Why a column is no measurement, as far as its name and its cells show."""

import dataclasses
import re

import numpy as np
import pandas as pd

from .column import Column
from .grid import is_filled, matches
from .names import holds_dates, names_an_identifier
from .numbers import NUMERIC, Kind
from .options import Gaps

# A column with fewer numbers than this among its filled cells is text; with more, the rest are mistakes.
NUMERIC_SHARE = 0.7
MOST_CODES = 5
NUMBERED_DATES = "dates written as numbers; name it in --columns to cluster it"
# A longer column is told from text by this many of its cells.
SAMPLE = 1000
DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.+Z-]+)?|\d\d?([./])\d\d?\2\d{4}( [\d:]+)?|\d\d:\d\d:\d\d")


def is_padded(column: Column) -> bool:
    """Whether a cell starts like 007."""
    return bool(matches(column.cells, r"^0\d").any())


def _never_repeats(column: Column) -> bool:
    filled = column.cells.filter(is_filled(column.cells))
    return len(filled.unique()) == len(filled)


def _reason(column: Column, is_unnamed_first: bool) -> str | None:
    count, sample = len(column.lines), column
    if count > SAMPLE:
        sample = column.take(np.linspace(0, count - 1, SAMPLE).astype(int))
        sample = sample if sample.count(*NUMERIC, Kind.TEXT) else column
    numbers, words = sample.count(*NUMERIC), sample.count(Kind.TEXT)
    if not numbers + words:
        return "empty"
    if numbers < NUMERIC_SHARE * (numbers + words) or not sample.count(Kind.NUMBER, Kind.DOUBTFUL):
        if words and all(map(DATE.fullmatch, sample.distinct(sample.kinds == Kind.TEXT))):
            return "date"
        return "identifier" if names_an_identifier(column.name, True) and _never_repeats(column) else "text"
    if sample.count(Kind.DOUBTFUL, Kind.BELOW, Kind.ABOVE):
        return None  # reading it gives the reason to stop
    return _reason_among_numbers(column, sample, is_unnamed_first)


def _reason_among_numbers(column: Column, sample: Column, is_unnamed_first: bool) -> str | None:
    values = column.numbers
    low, high = values.min(), values.max()
    if low == high and not column.count(Kind.TEXT):
        return "constant"
    # An identifier or a date may have been saved with points between its thousands.
    is_grouped = (
        not column.mark and matches(sample.cells, r"^\d{1,3}(\.\d{3})*$")[sample.kinds == Kind.NUMBER].all()
    )
    if holds_dates(column.name, low, high) or (
        is_grouped and holds_dates(column.name, 1000 * low, 1000 * high)
    ):
        return NUMBERED_DATES
    if (values > np.floor(values)).any():
        return (
            "identifier" if is_grouped and names_an_identifier(column.name, _never_repeats(column)) else None
        )
    span = high - low
    # Floats cannot tell long identifiers apart.
    is_unique = np.isfinite(span) and (
        high > 2**53 or (span >= len(values) - 1 and pd.Index(values).is_unique)
    )
    if is_unique and len(values) > 4 and span == len(values) - 1:
        return "row numbers"
    has_signs = is_unique and (is_unnamed_first or is_padded(column))
    return "identifier" if has_signs or names_an_identifier(column.name, bool(is_unique)) else None


def why_not(column: Column, is_unnamed_first: bool) -> str | None:
    """Codes for gaps do not apply to an identifier, so it is recognised without them."""
    if column.gaps.codes and not column.gaps.own:
        reason = _reason(dataclasses.replace(column, gaps=Gaps()), is_unnamed_first)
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
