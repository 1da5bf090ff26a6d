"""A file's cells, held so that nothing is done in Python once for each row.

A parser has already turned plain numbers into floats. Every other cell points to its spelling, and each
distinct spelling is interpreted once.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from ..levels import plain
from .numbers import Kind, Readings, as_shown, read_spellings

PART = 2**14


def _factorize(text: Shaped[np.ndarray, " cells"]) -> tuple[np.ndarray, np.ndarray]:
    codes, found = pd.factorize(text)
    if (joined := "".join(found.tolist())).isprintable() and " " not in joined:
        return codes, found
    if (trimmed := [cell.replace("\u200b", "").strip() for cell in found]) == found.tolist():
        return codes, found
    merged, found = pd.factorize(np.array(trimmed, object))
    return merged[codes], found


@dataclasses.dataclass(frozen=True)
class Cells:
    """One column of a file."""

    parsed: Float[np.ndarray, " rows"]  # NaN where a cell is spelled, or is empty
    spelled: Int[np.ndarray, " cells"]  # the rows that are held as text, ascending
    codes: Int[np.ndarray, " cells"]  # their positions in ``spellings``
    spellings: Shaped[np.ndarray, " spellings"]
    mark: str | None = None  # the decimal mark of the parsed cells, if they were text in the file

    @classmethod
    def of_text(cls, text: Sequence[str] | np.ndarray, rows: Any = slice(None)) -> "Cells":
        """``rows`` holds each row's position in ``text``, unless ``text`` has a cell for each."""
        codes, spellings = _factorize(np.asarray(text, object))
        codes = codes.astype(np.int32)[rows]
        return cls(
            np.broadcast_to(np.nan, len(codes)), np.arange(len(codes), dtype=np.int32), codes, spellings
        )

    @classmethod
    def of_numbers(
        cls, parsed: np.ndarray, spelled: Any = (), text: Any = (), mark: str | None = None
    ) -> "Cells":
        """``text`` holds the cells of the rows ``spelled``."""
        return cls(parsed, np.asarray(spelled, int), *_factorize(np.asarray(text, object)), mark)

    def __len__(self) -> int:
        return len(self.parsed)

    @property
    def is_all_spelled(self) -> bool:
        return len(self.spelled) == len(self)

    @functools.cached_property
    def counts(self) -> Int[np.ndarray, " spellings"]:
        return np.bincount(self.codes, minlength=len(self.spellings))

    @functools.cached_property
    def readings(self) -> Readings:
        return read_spellings(self.spellings, self.counts)

    @functools.cached_property
    def num_parsed(self) -> int:
        return 0 if self.is_all_spelled else len(self) - int(np.isnan(self.parsed).sum())

    @functools.cached_property
    def has_fractions(self) -> bool:
        """Among the parsed numbers."""
        parts = (self.parsed[start : start + PART] for start in range(0, len(self), PART))
        return not self.is_all_spelled and any((part > np.floor(part)).any() for part in parts)

    @functools.cached_property
    def joined(self) -> str:
        """All spellings, each after a line break. One search of this rules out what none of them holds."""
        return "\n".join(["", *self.spellings.tolist()])

    def count(self, *kinds: Kind) -> int:
        """How many cells are of these kinds. Empty cells among parsed numbers are not among them."""
        found = np.bincount(self.readings.kinds, self.counts, len(Kind))
        return int(sum(found[kind] for kind in kinds)) + (Kind.NUMBER in kinds) * self.num_parsed

    def take(self, rows: Int[np.ndarray, " kept"]) -> "Cells":
        """The column in these ascending rows."""
        if len(rows) and rows[-1] - rows[0] == len(rows) - 1:  # views spare the copies
            kept = slice(*np.searchsorted(self.spelled, [rows[0], rows[-1] + 1]))
            parsed = self.parsed[rows[0] : rows[-1] + 1]
            spelled = self.spelled[kept] - rows[0]
            codes = self.codes[kept]
        else:
            places = np.searchsorted(rows, self.spelled)
            kept = np.append(rows, -1)[places] == self.spelled
            parsed, spelled, codes = self.parsed[rows], places[kept], self.codes[kept]
        used = np.flatnonzero(np.bincount(codes)) if len(codes) > PART else np.unique(codes)
        places = np.empty(len(self.spellings), np.int32)
        places[used] = np.arange(len(used))
        return Cells(parsed, spelled, places[codes], self.spellings[used], self.mark)

    def where(self, chosen: Bool[np.ndarray, " spellings"]) -> Int[np.ndarray, " found"]:
        """The rows that hold one of the chosen spellings."""
        return self.spelled[chosen[self.codes]] if chosen.any() else self.spelled[:0]

    def filled_with(self, values: Float[np.ndarray, " spellings"]) -> Float[np.ndarray, " rows"]:
        """The parsed numbers, and between them a value for each spelling."""
        numbers = np.array(self.parsed)
        numbers[self.spelled] = values[self.codes]
        return numbers

    def numbers(self) -> Float[np.ndarray, " rows"]:
        """Each cell's value under whichever decimal mark gives it one, and else NaN."""
        return self.filled_with(self.readings.under(self.mark or ".", or_other=True))

    def spelled_out(self) -> "Cells":
        """With the parsed numbers as a CSV file would hold them."""
        if self.is_all_spelled:
            return self
        codes, found = pd.factorize(self.parsed)
        text = np.array([*(_written(number) for number in found.tolist()), ""], object)[codes]
        text[self.spelled] = self.spellings[self.codes]
        return Cells.of_text(text)

    @property
    def shown(self) -> Shaped[np.ndarray, " spellings"]:
        """The spellings without the prefixes that mark a workbook's doubtful cells."""
        return (
            np.array(list(map(as_shown, self.spellings)), object) if "\0" in self.joined else self.spellings
        )

    def text(self) -> Shaped[np.ndarray, " rows"]:
        cells = self.spelled_out()
        return cells.shown[cells.codes]

    def at(self, row: int) -> str:
        place = np.searchsorted(self.spelled, row)
        if place < len(self.spelled) and self.spelled[place] == row:
            return self.spellings[self.codes[place]]
        return "" if np.isnan(self.parsed[row]) else _written(self.parsed[row])


def _written(number: float) -> str:
    return str(plain(number) if abs(number) < 1e16 else float(number))


class Grid(NamedTuple):
    """The lines of a text file or a sheet that are not blank."""

    columns: list[Cells]
    lines: Int[np.ndarray, " rows"]  # their numbers in the file
    widths: Int[np.ndarray, " rows"]  # how many cells each has
    blank_lines: Int[np.ndarray, " blank"]  # those that have a cell for each column, but only empty ones

    def take(self, rows: Int[np.ndarray, " kept"]) -> "Grid":
        columns = [cells.take(rows) for cells in self.columns]
        return Grid(columns, self.lines[rows], self.widths[rows], self.blank_lines)

    def row(self, row: int) -> list[str]:
        return [cells.at(row) for cells in self.columns]
