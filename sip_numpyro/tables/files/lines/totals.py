"""Lines whose numbers are the totals or the means of the lines above them."""

import re
from collections.abc import Callable

import numpy as np
from jaxtyping import Int

from ..cells import Cells, Grid
from ..numbers import UNCALCULATED

SUMS = ("total", "totaal", "sum", "summe", "somme", "suma", "gesamt", "итого", "всего", "合计", "合計")
MEANS = ("mean", "average", "avg", "mittelwert", "durchschnitt", "moyenne", "media", "promedio")
LABEL = re.compile(
    rf"(?i)(?:\S+ )?(?:sub|ins|zwischen)?(?:(?P<sum>{'|'.join(SUMS)})|{'|'.join(MEANS)})e?s?\b.{{0,20}}"
)
# Lines that stand beside totals or means.
OTHER_STATISTICS = re.compile(
    r"(?i)(median|s\.?d|st\.? ?d\w*|standard \w+|se|sem|var\w*|n|count|min\w*|max\w*)\W*"
)
LABEL_COLUMNS = 3
# How rarely a line of data may match by accident: with a label, and without one.
LABELLED_CHANCE, UNLABELLED_CHANCE = 0.05, 1e-5
FEWEST_ROWS = 4


def _rounding_error(value: float) -> float:
    """Half a unit in the last digit that is shown."""
    digits = next((digits for digits in range(10) if round(value, digits) == value), 10)
    return 0.5 * 10.0**-digits + 1e-9 * abs(value)


def _chance_of_match(cells: Cells, row: int, rows: np.ndarray) -> float | None:
    """How likely a cell of data would be as near to the total or the mean of ``rows``. None if it is not."""
    if cells.at(row).startswith(UNCALCULATED):
        return 0.0
    for mark in ".,":
        numbers = cells.filled_with(cells.readings.under(mark, or_other=True))
        value, others = float(numbers[row]), numbers[rows][np.isfinite(numbers[rows])]
        if not (len(others) and np.isfinite(value)):
            continue
        error, spread = _rounding_error(value), np.ptp(others)
        if abs(value - others.sum()) <= error and max(others.min() - value, value - others.max()) > error:
            return 0.0
        if min(abs(value - others.sum()), abs(value - others.mean())) <= error:
            return min(4 * error / spread, 1.0) if spread else 1.0
    return None


def _sums_up(grid: Grid, numeric: np.ndarray, row: int, rows: np.ndarray, label: re.Match | None) -> bool:
    """Beside the word for a total, half of the numbers suffice: the others may be shares or counts."""
    columns = [grid.columns[c] for c in numeric if re.search(r"\d", grid.columns[c].at(row))]
    misses, chance = len(columns) // 2 if label and label["sum"] else 0, 1.0
    for cells in columns:
        if (found := _chance_of_match(cells, row, rows)) is None and (misses := misses - 1) < 0:
            return False
        chance *= 1.0 if found is None else found
    return bool(chance < (LABELLED_CHANCE if label else UNLABELLED_CHANCE))


def _labelled_rows(grid: Grid, rows: np.ndarray) -> list[tuple[re.Match, np.ndarray]]:
    """Each label such as Total or Average, with the rows that bear it."""
    found = []
    for cells in grid.columns[:LABEL_COLUMNS]:
        text = cells.joined.lower()
        spellings = (
            cells.spellings if any(word[0] in text and word in text for word in (*SUMS, *MEANS)) else ()
        )
        for place, label in enumerate(map(LABEL.fullmatch, spellings)):
            if label and len(bearers := np.intersect1d(cells.spelled[cells.codes == place], rows, True)):
                found.append((label, bearers))
    return found


def find_totals(
    grid: Grid, numeric: np.ndarray, rows: Int[np.ndarray, " rows"], is_like_data: Callable[[int], bool]
) -> tuple[list[int], list[int]]:
    """The rows that sum others up, and those that are only labelled as if they did."""
    labelled = _labelled_rows(grid, rows) if len(numeric) else []
    tail: list[int] = []
    for row in rows[::-1].tolist():
        if not any(
            map(OTHER_STATISTICS.fullmatch, (cells.at(row) for cells in grid.columns[:LABEL_COLUMNS]))
        ):
            if not any(row in bearers and len(bearers) == 1 for _, bearers in labelled):
                break
        elif len(tail) < 10:
            tail.append(row)
        else:
            break
    marked = np.concatenate([rows[:0], *(bearers for _, bearers in labelled)])
    plain = rows[~np.isin(rows, [*tail, *marked])] if len(marked) else rows

    def sums_up(row: int, label: re.Match) -> bool:
        """Of the whole table, or of the lines since the last subtotal."""
        earlier = marked[marked < row]
        last = next((mark for mark in np.sort(earlier)[::-1] if ((plain > mark) & (plain < row)).any()), -1)
        group = plain[(plain > last) & (plain < row)]
        return any(_sums_up(grid, numeric, row, part, label) for part in (plain, group) if len(part) > 1)

    # A label that also stands beside other numbers is a level, such as Average between Good and Poor.
    totals = [
        row for label, bearers in labelled if all(sums_up(r, label) for r in bearers) for row in bearers
    ]
    doubtful = [
        bearers[0]
        for label, bearers in labelled
        if len(bearers) == 1
        and bearers[0] not in totals
        and (label["sum"] or bearers[0] > plain.max(initial=-1))
    ]
    if any(row > plain.max(initial=-1) for row in totals):
        totals += tail
    elif (
        len(rows) > FEWEST_ROWS
        and rows[-1] not in marked
        and not is_like_data(rows[-1])
        and _sums_up(grid, numeric, rows[-1], rows[:-1], None)
    ):
        totals.append(rows[-1])
    return sorted(set(map(int, totals))), sorted(set(map(int, doubtful)))
