"""Finding the header and the data lines in a grid, among titles, notes and totals."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from .numbers import Column

TOTAL = r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|mean|average)\b:?"
UNITS = r"[(\[].*[)\]]|\D{0,3}"
MARKUP = r"(?i:\{.*\}|<\w+>|numeric|number|integer|float|double|string|text|date|(open-ended )?response)"
QUESTION_CODE = r"[A-Za-z]{1,4}\d[\w.#]*"


class Layout(NamedTuple):
    header: int | None
    headings: list[int]  # the header, and the lines of questions, groups or units beside it
    lines: pd.Index


def _looks_like_names(first: np.ndarray, rest: np.ndarray) -> bool:
    """Years, or 0, 1, 2, ... above numbers of another kind."""
    if len(first) < 2 or not len(rest) or (first % 1).any() or not (np.diff(first) > 0).all():
        return False
    years, counting = ((first >= 1900) & (first <= 2100)).all(), first[0] <= 1 and (np.diff(first) == 1).all()
    outside = ((first < np.nanmin(rest, 0)) | (first > np.nanmax(rest, 0))).all()
    return bool((years and outside) or (counting and (np.nan_to_num(rest) % 1 != 0).mean() > 0.5))


def _is_markup(cells: pd.Series) -> bool:
    """Units, types or JSON, which describe columns and do not name them."""
    cells = cells[cells != ""]
    return bool(cells.str.fullmatch(f"{UNITS}|{MARKUP}").all())


def _heading_lines(grid: pd.DataFrame, wide: list[int], numbers: pd.Series) -> list[int]:
    """The unbroken run of wide lines that ends at the last one with the fewest numbers, or at its units."""
    last = next(line for line in reversed(wide) if numbers[line] == numbers[wide].min())
    if len(wide) > 1 and wide[-2] == last and _is_markup(grid.loc[wide[-1]]):
        last = wide[-1]
    run = [last]
    earlier = [line for line in wide if line < last]
    while earlier and (earlier[-1] == run[0] - 1 or _is_markup(grid.loc[run[0]])):
        run.insert(0, earlier.pop())
    return run


def _names_line(grid: pd.DataFrame, headings: list[int]) -> int:
    """Names are distinct and short. Other things being equal they are codes, such as Q1, or come last."""

    def fitness(line: int) -> tuple:
        cells = grid.loc[line][grid.loc[line] != ""]
        describes = (
            line != headings[0] and _is_markup(cells) and len(cells) <= (grid.loc[headings[0]] != "").sum()
        )
        is_plain = cells.str.fullmatch(r"\S+").mean() > 0.5 and not cells.str.endswith(":").any()
        return not describes, cells.nunique(), is_plain, cells.str.fullmatch(QUESTION_CODE).mean(), line

    return max(headings, key=fitness)


def find_layout(
    grid: pd.DataFrame, columns: Mapping[int, Column], header: bool | None, notes: list[str]
) -> Layout:
    """``grid`` has no blank lines. ``header`` is None unless the user has said whether there is one."""
    numeric = [
        c
        for c in columns.values()
        if c.is_number.any() and c.is_number.sum() >= c.is_text.sum() - 2 * (len(grid) < 12)
    ]
    if not numeric:
        raise ValueError(
            "The file has no column of numbers. If its cells were not split apart, pass --delimiter."
        )
    none = pd.Series(0, grid.index)
    numbers, texts = sum((c.is_number for c in numeric), none), sum((c.is_text for c in numeric), none)
    filled = (grid != "").sum(axis=1)
    lone = (filled == 1) & (grid.shape[1] > 1)
    is_data = numbers > texts
    # A title may hold a year, and a header may name most columns by numbers.
    first = next(
        (line for line in grid.index[is_data] if not lone[line] and not texts[line]), is_data.idxmax()
    )
    above, lines = grid.index[grid.index < first], grid.index[grid.index >= first]
    wide = [
        line
        for line in above
        if texts[line] and not lone[line] and 2 * filled[line] >= filled[lines].median()
    ]
    names_line: int | None
    headings: list[int] = []
    if wide and header is not False:
        headings = _heading_lines(grid, wide, numbers)
        names_line, last_heading = _names_line(grid, headings), headings[-1]
    else:
        values = np.column_stack([c.values["."].fillna(c.values[","])[lines] for c in numeric])
        names_line = (
            first if header or (header is None and _looks_like_names(values[0], values[1:])) else None
        )
        last_heading = names_line or max((line for line in above if not numbers[line]), default=0)
    lines = grid.index[grid.index > last_heading]

    skipped = pd.Series(False, grid.index)
    if names_line is not None:
        skipped |= (grid == grid.loc[names_line]).all(axis=1)
        # A rule under the header, or a line of units where no column has one.
        skipped[lines[:1]] |= all(grid.loc[line].str.fullmatch(r"[-–—=]*").all() for line in lines[:1])
    skipped |= grid.iloc[:, 0].str.startswith("#") & (numbers == 0) & ~next(iter(columns.values())).missing
    for line in reversed(lines[-10:]):
        label = next(cell for cell in [*grid.loc[line], "x"] if cell)
        has_words = any(c.is_text[line] for c in columns.values())
        is_note = has_words and not numbers[line] and (texts[line] or (lone[line] and " " in label))
        if not (skipped[line] or is_note or re.fullmatch(TOTAL, label)):
            break
        skipped[line] = True
    kept = lines[~skipped[lines]]
    if len(others := grid.index.difference(kept).drop(names_line, errors="ignore")):
        notes.append(
            f"Skipped line(s) {', '.join(map(str, others[:10]))}: titles, notes, other headers or totals."
        )
    if names_line is None:
        notes.append(
            "Found no header, so the columns are numbered. If the first line holds names, pass --header."
        )
    return Layout(names_line, headings, kept)
