"""Why a column is no measurement, as far as its name and its cells show."""

import dataclasses
import re

import numpy as np
import pandas as pd

from .cells import Cells
from .column import Column
from .identifiers import names_an_identifier
from .numbers import NUMERIC, Kind
from .options import Gaps

# A column with fewer numbers than this among its filled cells is text; with more, the rest are mistakes.
NUMERIC_SHARE = 0.7
MOST_CODES = 5
# A column with more spellings than this is first judged by as many of its cells.
SAMPLE = 2000
DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.+Z-]+)?|\d\d?([./])\d\d?\2\d{4}( [\d:]+)?|\d\d:\d\d:\d\d")


def _are_distinct(values: np.ndarray) -> bool:
    if len(values) < 2 or np.ptp(values) < len(values) - 1:
        return len(values) < 2
    return bool((np.diff(values) > 0).all() or len(pd.unique(values)) == len(values))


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
    cells = column.cells
    values = cells.filled_with(np.where(column.kinds == Kind.GAP, np.nan, cells.readings.under(".", True)))
    if (
        not (values[:SAMPLE] > np.floor(values[:SAMPLE])).any()
        or np.ptp(values[:2]) == 0
        or len(values) <= SAMPLE
    ):
        values = values[np.isfinite(values) & ~np.isin(values, column.gaps.codes)]
        if not (len(values) and np.ptp(values)) and not column.count(Kind.TEXT):
            return "constant" if len(values) else "empty"
    if (values > np.floor(values)).any():
        # An identifier may have been saved with points between its thousands.
        filled = cells.spellings[column.kinds != Kind.GAP]
        is_grouped = not cells.num_parsed and all(re.fullmatch(r"\d{1,3}(\.\d{3})*", cell) for cell in filled)
        return "identifier" if is_grouped and names_an_identifier(name, _never_repeats(cells)) else None
    # Floats cannot tell long identifiers apart.
    is_unique = len(values) > 0 and (np.abs(values).max() > 2**53 or _are_distinct(values))
    if is_unique and len(values) > 4 and np.ptp(values) == len(values) - 1:
        return "row numbers"
    is_identifier = names_an_identifier(name, is_unique) or (
        is_unique and (is_unnamed_first or is_padded(cells))
    )
    return "identifier" if is_identifier else None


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
