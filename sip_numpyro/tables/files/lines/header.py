"""Finding the header among the titles, questions and units above the data.

A line below the header is data unless there is proof that it describes the columns.
"""

import re
from typing import NamedTuple

import numpy as np

from .excerpt import Excerpt

UNITS = r"[(\[].*[)\]]|\D{0,3}|[-–—=]+"
MARKUP = r"(?i:\{.*\}|<\w+>|numeric|number|integer|float|double|string|text|date|(open-ended )?response)"
DESCRIPTION = re.compile(f"{UNITS}|{MARKUP}")
QUESTION = re.compile(r".*\?|\S+(\s+\S+){2,}", re.DOTALL)
QUESTION_CODE = re.compile(r"[A-Za-z]{1,4}\d[\w.#]*")


class Header(NamedTuple):
    """Rows of the grid."""

    names: int | None
    headings: list[int]  # the names, and the lines of questions, groups or units beside them
    first_data: int


def _share(pattern: re.Pattern, cells: list[str]) -> float:
    return sum(bool(pattern.fullmatch(cell)) for cell in cells) / max(len(cells), 1)


def _is_markup(top: Excerpt, row: int) -> bool:
    """Units, types or JSON, which describe columns and do not name them."""
    return _share(DESCRIPTION, top.cells(row)) == 1


def _is_title(top: Excerpt, row: int) -> bool:
    """Far fewer cells than the data has, or a key with its value."""
    cells = top.cells(row)
    is_sparse = top.is_lone[row] or 2 * top.filled[row] < np.median(top.filled[row:])
    return bool(is_sparse or (len(cells) == 2 and cells[0].endswith(":") > cells[1].endswith(":")))


def _describes_columns(top: Excerpt, row: int, previous: int, data: np.ndarray) -> bool:
    """Whether a line below another heading is one too."""
    if any(top.signs_of_data(row, data[data > row])):
        return False
    cells, above = top.cells(row), top.cells(previous)
    if len(set(above)) < len(cells) and top.words[row] and not _is_markup(top, previous):
        return True  # the line above names groups of columns
    repeating = [np.median(c.counts[c.codes]) > 2 for c in top.grid.columns if len(c.codes)]
    if top.numbers[row] or not (top.is_numeric.any() or np.mean(repeating) >= 0.5):
        return False
    words = [top.grid.columns[c].at(row) for c in np.flatnonzero(top.is_numeric & top.is_text[row])]
    is_unit_line = _is_markup(top, row) and (top.is_text[row].any() or not "".join(cells).strip("-–—="))
    names_each = len(set(words)) == top.is_numeric.sum() > 1
    return bool(is_unit_line or names_each or (_share(QUESTION, cells) >= 0.5 and len(cells) > 1))


def _names_row(top: Excerpt, headings: list[int]) -> int:
    """Names are distinct and short. Other things being equal they are codes, such as Q1, or come last."""

    def fitness(row: int) -> tuple:
        cells = top.cells(row)
        describes = row != headings[0] and _is_markup(top, row) and len(cells) <= top.filled[headings[0]]
        is_plain = _share(re.compile(r"\S+"), cells) > 0.5
        return not describes, len(set(cells)), is_plain, _share(QUESTION_CODE, cells), row

    return max(headings, key=fitness)


def _are_numbered_names(top: Excerpt, row: int) -> bool:
    """Years, or 0, 1, 2, ... above numbers of another kind."""
    columns = [top.grid.columns[column] for column in np.flatnonzero(top.is_numeric)]
    if len(columns) < 2 or row + 1 == len(top):
        return False
    values = np.ma.masked_invalid(np.column_stack([cells.numbers()[row:] for cells in columns]))
    first, rest = values[0].filled(0.5), values[1:]
    if (first % 1).any() or not (np.diff(first) > 0).all():
        return False
    years, counting = ((first >= 1900) & (first <= 2100)).all(), first[0] <= 1 and (np.diff(first) == 1).all()
    above_years = (np.abs(rest.filled(0) - 2000) <= 100).mean() > 0.2
    return bool((years and not above_years) or (counting and (rest.filled(0) % 1 != 0).mean() > 0.5))


def find_header(top: Excerpt, has_header: bool | None) -> Header:
    """``has_header`` is None unless the user has said whether there is one."""
    rows = np.arange(len(top))
    # A title may hold a year, and a header may name most columns by numbers.
    plain = rows[(top.numbers > 0) & (top.words == 0) & ~top.is_lone]
    numbers_start = int(plain[0] if len(plain) else (top.numbers > top.words).argmax())
    has_numbers = top.is_numeric.any()
    data, above = (rows[numbers_start:], rows[:numbers_start]) if has_numbers else (rows, rows)
    wide = (row for row in above.tolist() if not _is_title(top, row))
    if (first := next(wide, None)) is None:
        first = numbers_start
    signs = top.signs_of_data(first, data[data > first])
    if has_numbers and not top.words[first]:
        is_header = first < numbers_start and top.is_text[first].any() and not any(signs)
        is_header = (is_header and top.filled[first] > np.median(top.filled)) or _are_numbered_names(
            top, first
        )
    else:
        is_header = not (signs and all(signs))
    if not (is_header if has_header is None else has_header):
        titles = (row for row in range(first) if any(top.signs_of_data(row, data)))
        return Header(None, [], next(titles, first))

    headings = [first]
    for row in above[above > first].tolist():
        if top.grid.lines[row] > top.grid.lines[headings[-1]] + 1 and _starts_a_table(top, row, data):
            headings = [row]  # what came before the blank line was a preamble
        elif _describes_columns(top, row, headings[-1], data):
            headings.append(row)
        elif not (_is_title(top, row) and _starts_a_table(top, row + 1, data)):
            break
    return Header(_names_row(top, headings), headings, headings[-1] + 1)


def _starts_a_table(top: Excerpt, row: int, data: np.ndarray) -> bool:
    """Whether a line has a distinct word above every column, and none that is like the data."""
    if row >= len(top) or not top.is_numeric.any() or _is_markup(top, row):
        return False
    is_full = len(set(top.cells(row))) >= top.filled[data].max() - 1 and top.words[row] > top.numbers[row]
    return bool(is_full and not top.is_lone[row] and not any(top.signs_of_data(row, data[data > row])))
