"""Which lines of a grid are data, and what its columns are called."""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from ..grid import Cells, Grid, is_filled, matches
from ..notes import Caution, quoted_lines
from ..numbers import as_shown
from ..options import Options
from .header import Excerpt, Header, find_header
from .totals import find_totals

# The header and the footnotes are judged among so many lines, or fewer if they hold this many cells.
JUDGED_LINES, JUDGED_CELLS, FEWEST_JUDGED_LINES = 300, 30_000, 30
FOOTNOTE = re.compile(r"(?i)[*†‡©]|#\s|(sources?|notes?|quelle|fuente|n\.b\.)\s*:")


class Layout(NamedTuple):
    names: dict[int, str]  # by position in the grid
    data: Grid
    has_header: bool


def distinct_names(headings: Sequence[str]) -> list[str]:
    names: dict[str, None] = {}
    for position, heading in enumerate(headings, 1):
        name = " ".join(heading.split()) or f"column_{position}"
        while name in names:
            name = f"{name}_{position}"
        names[name] = None
    return list(names)


def _is_footnote(end: Excerpt, row: int, width: int, is_set_apart: bool) -> bool:
    """Words after the data. A line as wide as the header needs more proof than that it holds no number."""
    if end.numbers[row] or not end.is_text[row].any() or any(end.signs_of_data(row, np.arange(row))):
        return False
    column = end.is_filled[row].argmax()
    text = end.table[row, column]
    usual = (
        0 if end.is_numeric[column] else np.median([len(cell.split()) for cell in set(end.table[:, column])])
    )
    is_sentence = end.is_lone[row] and len(text.split()) > max(2 * usual, 1)
    return bool(end.widths[row] != width or FOOTNOTE.match(text) or is_sentence or is_set_apart)


def _num_footnotes(end: Excerpt, width: int) -> int:
    # A blank line sets notes apart only if the data has none between its own lines.
    breaks = (np.flatnonzero(np.diff(end.lines) > 1) + 1).tolist()
    apart = (
        breaks[0] if len(breaks) and not end.numbers[breaks[0] :].any() and end.numbers.any() else len(end)
    )
    rows = range(len(end) - 1, 0, -1)
    return next(
        (n for n, row in enumerate(rows) if not _is_footnote(end, row, width, row >= apart)), len(rows)
    )


def _interruptions(grid: Grid, names: int | None, start: int) -> list[int]:
    """Repeated headers and comments among the data."""
    found = []
    if names is not None:
        heading = grid.row(names)
        place = next(place for place, name in enumerate(heading) if name)
        alike = np.flatnonzero(pc.equal(grid.columns[place], heading[place])).tolist()
        found = [row for row in alike if grid.row(row) == heading]
    for row in np.flatnonzero(pc.starts_with(grid.columns[0], "#")).tolist():
        first, *others = grid.row(row)
        if grid.widths[row] < grid.widths[start] or (first.startswith("# ") and not any(others)):
            found.append(row)
    return [row for row in found if row >= start]


def _check_widths(data: Grid, header_width: int) -> None:
    """A line with extra or missing delimiters would shift its cells into other columns."""
    usual = int(np.bincount(data.widths).argmax())
    allowed = max(header_width, usual)
    needed = max(place + 1 for place, cells in enumerate(data.columns) if is_filled(cells).any())
    is_wrong = np.any([data.widths < min(usual, needed), *map(is_filled, data.columns[allowed:])], 0)
    if is_wrong.any():
        row = is_wrong.argmax()
        raise ValueError(
            f"Line {data.lines[row]} has {data.widths[row]} cells, but the others have {allowed}. Look "
            "for a missing or unquoted delimiter there, or pass --delimiter."
        )


def _shifted_for_row_names(headings: list[str], first: Cells) -> list[str]:
    """R's write.table leaves the column of row names out of the header."""
    counts_up = matches(first, r"^\d+$").all() and (np.diff(first.cast("float64")) > 0).all()
    are_names = len(first.unique()) == len(first) and matches(first, r"[^-+\d.,]").all()
    if headings.count("") == 1 and (counts_up or are_names):
        return ["", *headings[:-1]]
    raise ValueError(
        "The data lines have more cells than the header. If commas are both the delimiter and the decimal "
        "mark, save the file with semicolons."
    )


def _names(grid: Grid, header: Header, data: Grid, delimiter: str | None) -> dict[int, str]:
    named = [""] * len(grid.columns) if header.names is None else grid.row(header.names)
    places = [place for place, cells in enumerate(data.columns) if named[place] or is_filled(cells).any()]
    headings = [named[place] for place in places]
    if header.names is None:
        if delimiter == "," and len(places) == 2 and header.first_data:
            _refuse_split_decimals(data.columns[places[0]], data.columns[places[1]], data.lines[0])
    elif grid.widths[header.names] < data.widths[0] and not headings[-1]:
        headings = _shifted_for_row_names(headings, data.columns[places[0]])
    else:
        for other in map(grid.row, reversed(header.headings)):  # it may have a name that the header lacks
            spare = ["" if re.match(r"[({\[]|[-–—=]+$", other[place]) else other[place] for place in places]
            headings = [own or name for own, name in zip(headings, spare, strict=True)]
    return dict(zip(places, distinct_names(list(map(as_shown, headings))), strict=True))


def _refuse_split_decimals(first: Cells, second: Cells, line: int) -> None:
    if matches(first, r"^-?\d+$").all() and matches(second, r"^\d*$").all():
        raise ValueError(
            f"Line {line} may be two whole numbers, or one with a decimal comma. For one column "
            "pass --delimiter ';'. For two, give each a name in the header."
        )


def _quoted(grid: Grid, rows: Sequence[int]) -> str:
    texts = [", ".join(filter(None, map(as_shown, grid.row(row)[:20]))) for row in rows[:8]]
    return quoted_lines(grid.lines[list(rows)].tolist(), texts)


def find_layout(grid: Grid, options: Options, delimiter: str | None, notes: list[str]) -> Layout:
    """Every line that is skipped is added to ``notes``."""
    is_blank = ~functools.reduce(np.logical_or, map(is_filled, grid.columns))
    if is_blank.all():
        raise ValueError("The file is empty.")
    blank_lines, grid = grid.lines[is_blank], grid.take(np.flatnonzero(~is_blank))
    judged = int(np.clip(JUDGED_CELLS // len(grid.columns), FEWEST_JUDGED_LINES, JUDGED_LINES))
    rows = np.arange(len(grid.lines))
    header = find_header(Excerpt(grid.take(rows[:judged]), options.gap_words), options.header)
    rows, start = rows[header.first_data :], header.first_data
    repeats = _interruptions(grid, header.names, start) if len(rows) else []
    if not len(rows := np.delete(rows, np.array(repeats, int) - start)):
        raise ValueError("The file has no data lines below its header.")

    end = Excerpt(grid.take(rows[-judged:]), options.gap_words)
    num_footnotes = _num_footnotes(end, int(np.median(end.widths)))
    rows, footnotes = np.split(rows, [len(rows) - num_footnotes])
    totals, doubtful = find_totals(grid.take(rows), end, len(end) - num_footnotes - 1)
    data = grid.take(np.delete(rows, totals))
    _check_widths(data, 0 if header.names is None else grid.widths[header.names])

    skipped = {
        "titles or other headings": [row for row in range(start) if row != header.names],
        "repeated headers or comments": repeats,
        "footnotes": footnotes.tolist(),
        "totals or means of the lines above": rows[totals].tolist(),
    }
    cautions = [f"Skipped line(s) {_quoted(grid, found)}: {why}." for why, found in skipped.items() if found]
    if len(blank := blank_lines[(blank_lines > data.lines[0]) & (blank_lines < data.lines[-1])]):
        cautions.append(f"Skipped {len(blank):,} line(s) whose cells are all empty, from line {blank[0]} on.")
    if doubtful:
        cautions.append(
            f"Kept line(s) {_quoted(grid, rows[doubtful].tolist())} as data, because the numbers there are "
            "not the totals or the means of the other lines. Delete any that is no observation."
        )
    if header.names is None and options.header is None:
        cautions.append(
            "Found no header, so the columns are numbered. If the first line holds names, pass --header."
        )
    notes += map(Caution, cautions)
    return Layout(_names(grid, header, data, delimiter), data, header.names is not None)
