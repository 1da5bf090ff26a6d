"""Which lines of a grid are data, and what its columns are called."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ....system.messages import Message, Setting
from ..cells import Cells, Grid
from ..notes import Caution, quoted_lines
from ..numbers import NUMERIC, as_shown
from .excerpt import MOST_LINES, Excerpt
from .header import Header, find_header
from .totals import find_totals

FOOTNOTE = re.compile(r"(?i)[*†‡©]|#\s|(sources?|notes?|quelle|fuente|n\.b\.)\s*:")


class Layout(NamedTuple):
    names: dict[int, str]  # by position in the grid
    rows: np.ndarray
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
    text, cells = end.cells(row)[0], end.grid.columns[column]
    usual = 0 if end.is_numeric[column] else np.median([len(cell.split()) for cell in cells.spellings])
    is_sentence = end.is_lone[row] and len(text.split()) > max(2 * usual, 1)
    return bool(end.grid.widths[row] != width or FOOTNOTE.match(text) or is_sentence or is_set_apart)


def _num_footnotes(end: Excerpt, width: int) -> int:
    # A blank line sets notes apart only if the data has none between its own lines.
    breaks = (np.flatnonzero(np.diff(end.grid.lines) > 1) + 1).tolist()
    apart = (
        breaks[0] if len(breaks) and not end.numbers[breaks[0] :].any() and end.numbers.any() else len(end)
    )
    rows = range(len(end) - 1, 0, -1)
    return next(
        (n for n, row in enumerate(rows) if not _is_footnote(end, row, width, row >= apart)), len(rows)
    )


def _interruptions(grid: Grid, names: int | None, start: int) -> list[int]:
    """Repeated headers and comments among the data."""
    first = next((c for c in grid.columns if names is not None and c.at(names)), grid.columns[0])
    heading, found = [] if names is None else grid.row(names), []
    if names is not None:
        found += [row for row in first.where(first.spellings == first.at(names)) if row >= start]
        found = [row for row in found if grid.row(row) == heading]
    first = grid.columns[0]
    spellings = first.spellings if "\n#" in first.joined else ()
    for row in first.where(np.array([cell.startswith("#") for cell in spellings], bool)):
        is_narrow = grid.widths[row] < grid.widths[start]
        if row >= start and (is_narrow or (first.at(row)[1:2] == " " and not any(grid.row(row)[1:]))):
            found.append(row)
    return found


def _check_widths(grid: Grid, names: int | None, rows: np.ndarray) -> None:
    """A line with extra or missing delimiters would shift its cells into other columns."""
    widths = grid.widths[rows]
    usual = int(np.bincount(widths).argmax())
    allowed = usual if names is None else max(grid.widths[names], usual)
    last_filled = next(c for c in reversed(range(len(grid.columns))) if _is_filled(grid.columns[c]))
    wrong = [rows[(widths < min(usual, last_filled + 1)) | (widths > len(grid.columns))]]
    wrong += [rows[cells.take(rows).text() != ""] for cells in grid.columns[allowed:]]
    if len(wrong_rows := np.concatenate(wrong)):
        row = wrong_rows.min()
        raise ValueError(
            Message(
                "Line {} has {} cells, but the others have {}. Look for a missing or unquoted delimiter "
                "there, or pass {}.",
                grid.lines[row],
                grid.widths[row],
                allowed,
                Setting("delimiter"),
            )
        )


def _is_filled(cells: Cells) -> bool:
    return bool(cells.num_parsed or any(cells.spellings))


def _all_match(pattern: str, cells: Cells) -> bool:
    return all(re.fullmatch(pattern, cell) for cell in cells.text()[:MOST_LINES])


def _shifted_for_row_names(headings: list[str], first: Cells) -> list[str]:
    """R's write.table leaves the column of row names out of the header."""
    counts_up = _all_match(r"\d+", first) and (np.diff(first.numbers()) > 0).all()
    are_names = len(first.spellings) == len(first) and not first.count(*NUMERIC)
    if headings.count("") == 1 and (counts_up or are_names):
        return ["", *headings[:-1]]
    raise ValueError(
        "The data lines have more cells than the header. If commas are both the delimiter and the decimal "
        "mark, save the file with semicolons."
    )


def _names(grid: Grid, header: Header, rows: np.ndarray, delimiter: str | None) -> dict[int, str]:
    named = [""] * len(grid.columns) if header.names is None else grid.row(header.names)
    positions = [c for c, cells in enumerate(grid.columns) if named[c] or _is_filled(cells.take(rows))]
    headings = [named[position] for position in positions]
    if header.names is None:
        pair = [grid.columns[position].take(rows) for position in positions[:3]]
        if delimiter == "," and len(pair) == 2 and rows[0] and _all_match(r"-?\d+", pair[0]):
            _refuse_split_decimals(pair[1], grid.lines[rows[0]])
    elif grid.widths[header.names] < grid.widths[rows[0]] and not headings[-1]:
        headings = _shifted_for_row_names(headings, grid.columns[positions[0]].take(rows))
    else:
        for row in reversed(header.headings):  # a name that the header lacks may stand in another heading
            spare = [grid.columns[position].at(row) for position in positions]
            spare = ["" if re.match(r"[({\[]|[-–—=]+$", cell) else cell for cell in spare]
            headings = [own or other for own, other in zip(headings, spare, strict=True)]
    return dict(zip(positions, distinct_names(list(map(as_shown, headings))), strict=True))


def _refuse_split_decimals(second: Cells, line: int) -> None:
    if _all_match(r"\d*", second):
        raise ValueError(
            Message(
                "Line {} may be two whole numbers, or one with a decimal comma. For two, give each a name "
                "in the header. For one column pass {}.",
                line,
                Setting("delimiter", ";"),
            )
        )


def _quoted(grid: Grid, rows: Sequence[int]) -> str:
    texts = [", ".join(filter(None, (as_shown(c.at(row)) for c in grid.columns[:20]))) for row in rows[:8]]
    return quoted_lines(grid.lines[list(rows)].tolist(), texts)


def find_layout(
    grid: Grid, has_header: bool | None, missing: Collection[str], delimiter: str | None, notes: list[str]
) -> Layout:
    """Every line that is skipped is added to ``notes``."""
    everything = np.arange(len(grid.lines))
    header = find_header(Excerpt(grid, everything[:MOST_LINES], missing), has_header)
    if not len(rows := everything[header.first_data :]):
        raise ValueError("The file has no data lines below its header.")
    skipped = {"titles or other headings": [row for row in range(rows[0]) if row != header.names]}
    skipped["repeated headers or comments"] = _interruptions(grid, header.names, int(rows[0]))
    if not len(rows := np.delete(rows, np.array(skipped["repeated headers or comments"], int) - rows[0])):
        raise ValueError("The file has no data lines below its header.")

    end, offset = Excerpt(grid, rows[-MOST_LINES:], missing), max(len(rows) - MOST_LINES, 0)
    num_data = len(rows) - _num_footnotes(end, int(np.median(grid.widths[rows])))
    rows, skipped["footnotes"] = rows[:num_data], rows[num_data:].tolist()

    def is_like_data(row: int) -> bool:
        place = int(np.searchsorted(rows, row)) - offset
        return place < 0 or any(end.signs_of_data(place, np.arange(place)))

    totals, doubtful = find_totals(grid, np.flatnonzero(end.is_numeric), rows, is_like_data)
    rows = np.delete(rows, np.searchsorted(rows, totals))
    skipped["totals or means of the lines above"] = totals
    _check_widths(grid, header.names, rows)

    notes += [
        Caution(f"Skipped line(s) {_quoted(grid, found)}: {why}.") for why, found in skipped.items() if found
    ]
    blank = grid.blank_lines[
        (grid.blank_lines > grid.lines[rows[0]]) & (grid.blank_lines < grid.lines[rows[-1]])
    ]
    if len(blank):
        notes.append(
            Caution(f"Skipped {len(blank):,} line(s) whose cells are all empty, from line {blank[0]} on.")
        )
    if doubtful:
        notes.append(
            Caution(
                f"Kept line(s) {_quoted(grid, doubtful)} as data, because the numbers there are not the "
                "totals or the means of the other lines. Delete any that is no observation."
            )
        )
    if header.names is None and has_header is None:
        notes.append(
            Caution(
                "Found no header, so the columns are numbered. If the first line holds names, pass {}.",
                Setting("header", True),
            )
        )
    return Layout(_names(grid, header, rows, delimiter), rows, header.names is not None)
