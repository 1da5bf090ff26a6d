"""A file's lines as columns of text. Arrow holds them, so nothing is done in Python once for each row."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow.compute as pc
from jaxtyping import Bool, Int, Shaped

from ...system.limits import available_memory

MOST_COLUMNS = 100_000
BYTES_PER_CELL = 30  # at the peak of reading numbers
# Of the progress bar, which appears only if the reading takes some seconds.
BAR: dict[str, Any] = {"desc": "Reading", "leave": False, "delay": 2.0}
SPACES = " \t\xa0\u200b\u202f\u3000\ufeff"

Cells: TypeAlias = Any  # one column, as a chunked array of strings


class Grid(NamedTuple):
    columns: list[Cells]
    lines: Int[np.ndarray, " rows"]  # their numbers in the file
    widths: Int[np.ndarray, " rows"]  # how many cells each has

    def take(self, rows: Int[np.ndarray, " kept"]) -> "Grid":
        """These ascending rows. A run of them is not copied."""
        is_run = len(rows) > 0 and rows[-1] - rows[0] == len(rows) - 1
        columns = [cells[rows[0] : rows[-1] + 1] if is_run else cells.take(rows) for cells in self.columns]
        return Grid(columns, self.lines[rows], self.widths[rows])

    def row(self, row: int) -> list[str]:
        return [cells[row].as_py() for cells in self.columns]


def is_filled(cells: Cells) -> Bool[np.ndarray, " rows"]:
    return np.asarray(pc.binary_length(cells)) > 0


def matches(cells: Cells, pattern: str) -> Bool[np.ndarray, " rows"]:
    """Whether the pattern occurs in each cell."""
    return np.asarray(pc.match_substring_regex(cells, pattern))


def spellings(cells: Cells) -> tuple[Int[np.ndarray, " rows"], Shaped[np.ndarray, " spellings"]]:
    """Each row's place among the distinct cells, and those."""
    encoded = pc.utf8_trim(cells, SPACES).dictionary_encode().combine_chunks()
    return np.asarray(encoded.indices), np.asarray(encoded.dictionary)


def check_size(num_rows: int, num_columns: int) -> None:
    """Refuse a table that cannot be held."""
    if num_columns > MOST_COLUMNS:
        raise ValueError(
            f"The file has {num_columns:,} columns, and at most {MOST_COLUMNS:,} are read. Transpose it if "
            "its columns are the observations, or save the columns that you need."
        )
    if (needed := num_rows * num_columns * BYTES_PER_CELL) > (free := available_memory()):
        raise MemoryError(
            f"The file has about {num_rows:,} rows of {num_columns:,} columns, which take "
            f"{needed / 1e9:,.1f} GB to read, and {free / 1e9:.1f} GB of memory is free. Save fewer rows or "
            "columns."
        )
