"""A named column of a file's data lines."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from .grid import Cells, spellings
from .numbers import PREFIX, UNCALCULATED, UNSHOWN, Kind, Readings, as_shown, read_numbers
from .options import Gaps

DOUBTS = {
    UNCALCULATED: "a formula with no stored value. Open the workbook, recalculate it and save it",
    UNSHOWN: "a number that its format hides. Show it or delete it",
    "": "a number with a footnote, a power, a fraction or another sign that is no plain digit. Retype it",
}


@dataclasses.dataclass(frozen=True)
class Column:
    name: str
    cells: Cells
    lines: Int[np.ndarray, " rows"]
    gaps: Gaps = Gaps()
    mark: str | None = None  # the decimal mark, where the file declares the column to hold numbers

    def take(self, rows: Int[np.ndarray, " kept"]) -> "Column":
        return dataclasses.replace(self, cells=self.cells.take(rows), lines=self.lines[rows])

    @functools.cached_property
    def readings(self) -> Readings:
        return read_numbers(self.cells, self.mark)

    @functools.cached_property
    def kinds(self) -> Int[np.ndarray, " rows"]:
        """What each cell is in a column of numbers, with the user's gaps among the gaps."""
        if not self.gaps.given:
            return self.readings.kinds
        # A code matches by value. Where the two marks give two values, the column's mark decides later.
        matches = [np.isin(self.readings.under(mark, or_other=True), self.gaps.codes) for mark in ".,"]
        is_code = (self.readings.kinds == Kind.NUMBER) & matches[0] & matches[1]
        is_word = np.asarray(pc.is_in(pc.utf8_lower(self.cells), pa.array(self.gaps.words)))
        return np.where(is_code | is_word, Kind.GAP, self.readings.kinds)

    @property
    def numbers(self) -> Float[np.ndarray, " numbers"]:
        """The values of the cells that are numbers, under whichever decimal mark gives them one."""
        return self.readings.under(".", or_other=True)[self.kinds == Kind.NUMBER]

    def count(self, *kinds: Kind) -> int:
        return sum(int(np.count_nonzero(self.kinds == kind)) for kind in kinds)

    def distinct(self, among: Bool[np.ndarray, " rows"]) -> list[str]:
        """The spellings of these cells."""
        return spellings(self.cells.filter(among))[1].tolist() if among.any() else []

    def text(self) -> pd.Series:
        """The cells as the file shows them."""
        return pc.replace_substring_regex(self.cells, PREFIX, "").to_pandas()

    def first(self, wrong: Bool[np.ndarray, " rows"]) -> str:
        """The start of a message about the first of these cells."""
        row = wrong.argmax()
        return f"Line {self.lines[row]} of column {self.name!r} holds {as_shown(self.cells[row].as_py())!r}"

    def refuse_doubtful(self, doubtful: Bool[np.ndarray, " rows"]) -> None:
        if doubtful.any():
            cell = self.cells[doubtful.argmax()].as_py()
            doubt = next(doubt for prefix, doubt in DOUBTS.items() if cell.startswith(prefix))
            raise ValueError(f"{self.first(doubtful)}, {doubt}, or leave the column out with --exclude.")
