"""The first or the last lines of a grid, and the signs that one of them is data."""

import re
from collections.abc import Collection

import numpy as np

from ..cells import Cells, Grid
from ..codes import NON_ANSWER
from ..numbers import NUMERIC, Kind

MOST_LINES = 300


def shape_of(cell: str) -> str:
    """What P7 and P120 have in common."""
    return re.sub(r"\d+", "0", cell)


class Excerpt:
    """``missing`` are the user's own spellings of a missing value, in lower case."""

    def __init__(self, grid: Grid, rows: np.ndarray, missing: Collection[str]) -> None:
        self.grid, self.missing = grid if len(rows) == len(grid.lines) else grid.take(rows), missing
        kinds = np.column_stack([self._kinds(cells) for cells in self.grid.columns])
        is_number, self.is_text, self.is_filled = np.isin(kinds, NUMERIC), kinds == Kind.TEXT, kinds >= 0
        # In a very short file the lines above the data may outnumber it.
        allowance = 2 * (len(rows) < 12)
        self.is_numeric = is_number.any(0) & (is_number.sum(0) >= self.is_text.sum(0) - allowance)
        # By line: the numbers and the words in columns of numbers, and all filled cells.
        self.numbers, self.words = (found[:, self.is_numeric].sum(1) for found in (is_number, self.is_text))
        self.filled = self.is_filled.sum(1)
        self.is_lone = (self.filled == 1) & (self.is_filled.any(0).sum() > 1)

    def _kinds(self, cells: Cells) -> np.ndarray:
        """An empty cell is -1."""
        kinds, of_spellings = np.where(np.isnan(cells.parsed), -1, Kind.NUMBER), cells.readings.kinds.copy()
        for place in np.flatnonzero(of_spellings == Kind.TEXT) if self.missing else ():
            if cells.spellings[place].lower() in self.missing:
                of_spellings[place] = Kind.MISSING
        of_spellings[cells.spellings == ""] = -1
        kinds[cells.spelled] = of_spellings[cells.codes]
        return kinds.astype(np.int8)

    def __len__(self) -> int:
        return len(self.filled)

    def cells(self, row: int) -> list[str]:
        """The filled cells of a line."""
        return [self.grid.columns[column].at(row) for column in np.flatnonzero(self.is_filled[row])]

    def _copies(self, row: int) -> np.ndarray:
        """The lines that have the same text as this one, as a repeated header has."""
        found = np.arange(len(self))
        for cells in self.grid.columns:
            if len(found) > 1 and (same := cells.spellings == cells.at(row)).any():
                found = np.intersect1d(found, cells.where(same))
        return found

    def signs_of_data(self, row: int, others: np.ndarray) -> list[bool]:
        """For each word of a line, whether it is a non-answer, or like a cell of its column in ``others``."""
        # Copies of a heading are no sign, and a heading has words above numbers or is the first line.
        if self.words[row] or (row == 0 and len(set(self.cells(row))) > 1):
            others = np.setdiff1d(others, self._copies(row))
        signs = []
        for column in np.flatnonzero(self.is_filled[row]):
            cells = self.grid.columns[column]
            if not (self.is_text[row, column] or (cell := cells.at(row)).strip("-–—") == ""):
                continue
            cell, found = cells.at(row), cells.spellings[cells.codes[np.isin(cells.spelled, others)]]
            is_alike = not self.is_numeric[column] and shape_of(cell) in map(shape_of, found[:50])
            signs.append(bool(is_alike or cell in found or NON_ANSWER.fullmatch(cell)))
        return signs
