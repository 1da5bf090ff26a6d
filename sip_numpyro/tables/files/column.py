"""A named column of a file's data lines."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Int

from ...system.messages import Message, Setting
from .cells import Cells
from .numbers import UNCALCULATED, UNSHOWN, Kind, as_shown
from .options import MissingCodes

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
    missing: MissingCodes = MissingCodes()

    @functools.cached_property
    def kinds(self) -> Int[np.ndarray, " spellings"]:
        """What each spelling is in a column of numbers, with the user's own codes among the missing ones."""
        kinds, point, comma = self.cells.readings
        if not self.missing.given:
            return kinds
        # A code matches by value. Where the two marks give two values, the column's mark decides later.
        values = (np.where(np.isnan(one), other, one) for one, other in ((point, comma), (comma, point)))
        is_code = (kinds == Kind.NUMBER) & np.logical_and(*(np.isin(v, self.missing.codes) for v in values))
        is_word = np.array([cell.lower() in self.missing.words for cell in self.cells.spellings], bool)
        return np.where(is_code | is_word, Kind.MISSING, kinds)

    def count(self, *kinds: Kind) -> int:
        found = np.bincount(self.kinds, self.cells.counts, len(Kind))
        return int(sum(found[kind] for kind in kinds)) + (Kind.NUMBER in kinds) * self.cells.num_parsed

    def at(self, row: int) -> str:
        """The start of a message about a cell."""
        return f"Line {self.lines[row]} of column {self.name!r} holds {as_shown(self.cells.at(row))!r}"

    def first(self, wrong: Bool[np.ndarray, " spellings"]) -> str:
        return self.at(self.cells.where(wrong)[0])

    def refuse_doubtful(self, doubtful: Bool[np.ndarray, " spellings"]) -> None:
        if doubtful.any():
            cell = self.cells.at(self.cells.where(doubtful)[0])
            doubt = next(doubt for prefix, doubt in DOUBTS.items() if cell.startswith(prefix))
            raise ValueError(
                Message(
                    "{}, {}, or leave the column out with {}.",
                    self.first(doubtful),
                    doubt,
                    Setting("exclude"),
                )
            )
