"""A CSV or TSV file as a grid of cells.

The first lines are read as text. They show which columns hold plain numbers, and with which decimal mark.
pandas' parser then converts those in the rest of the file, block by block.
"""

import contextlib
import dataclasses
import io
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd

from .cells import Cells, Grid
from .encoding import guess_encoding
from .lines import Block, measure, read_line, sniff
from .numbers import MISSING, Kind
from .size import check_size, reading_bar

HEAD_LINES, HEAD_CHARACTERS, FEWEST_HEAD_LINES = 1000, 100_000, 12
BLOCK_CHARACTERS, FEWEST_BLOCK_LINES = 2**22, 1000
NO_MARK = "\x01"  # as a decimal mark it leaves all but whole numbers as text
SWAP_MARKS = str.maketrans(",.", ".,")


def _parse(block: Block, width: int, positions: Sequence[int], **options: object) -> list[np.ndarray]:
    """The columns at ``positions``, in the lines that are not blank."""
    header = block.separator.join(map(str, range(width))).encode() + b"\n"
    frame = pd.read_csv(
        io.BytesIO(header + block.content),
        sep=block.separator,
        header=0,
        names=range(width),
        usecols=positions,
        index_col=False,
        keep_default_na=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        low_memory=False,
        **options,
    )
    if len(frame) != len(block.widths):
        raise ValueError("The file cannot be split into lines. Look for a stray quote mark.")
    kept = ~block.is_blank if block.is_blank.any() else slice(None)
    return [column.to_numpy()[kept] for _, column in frame.items()]


def _has_padded_numbers(block: Block) -> bool:
    """Whether any cell starts like 007 or +43, whose spelling a number would lose."""
    data = np.frombuffer(b"\n" + block.content, np.uint8)
    starts = np.flatnonzero(((data[:-1] == ord("0")) | (data[:-1] == ord("+"))) & (data[1:] - ord("0") < 10))
    return bool(np.isin(data[starts - 1], list(f'{block.separator}\n" '.encode())).any())


class _NumberColumn:
    """Collects a column whose first lines held plain numbers."""

    def __init__(self, head: Cells, mark: str) -> None:
        self.mark, self.num_rows = mark, len(head)
        self.parsed, self.spelled, self.text = [head.parsed], [head.spelled], [head.spellings[head.codes]]
        # The parser is told only of gaps that were seen as text, so that each spelling can be reported.
        self.gaps = {"", *head.spellings[head.readings.kinds == Kind.GAP]}

    def add(self, cells: np.ndarray) -> None:
        if cells.dtype == object:
            text = pd.Series(cells, dtype=object)
            text = text.str.translate(SWAP_MARKS) if self.mark == "," else text
            text = text.mask(text.str.contains(".", regex=False, na=False)) if self.mark == NO_MARK else text
            numbers = pd.to_numeric(text, errors="coerce").to_numpy(float)
            others = np.flatnonzero(np.isnan(numbers) & pd.notna(cells))
            self.spelled.append(self.num_rows + others)
            self.text.append(cells[others])
            self.gaps |= {cell for cell in set(cells[others]) if cell.lower() in MISSING}
            cells = numbers
        self.parsed.append(cells)
        self.num_rows += len(cells)

    def cells(self) -> Cells:
        parsed, mark = np.concatenate(self.parsed, dtype=float), None if self.mark == NO_MARK else self.mark
        return Cells.of_numbers(parsed, np.concatenate(self.spelled), np.concatenate(self.text), mark)


def _number_columns(head: list[Cells], delimiter: str, decimal: str | None) -> dict[int, _NumberColumn]:
    """By position, the columns whose last lines in the head are mostly numbers that the parser knows."""
    plain = re.compile(r"-?(0|[1-9]\d{0,14})?([.,]\d*)?([eE][-+]?\d+)?")
    chosen = {}
    for position, cells in enumerate(head):
        last = cells.codes[len(cells) // 2 :]
        filled = cells.spellings[last[cells.readings.kinds[last] != Kind.GAP]]
        if sum(map(bool, map(plain.fullmatch, filled))) >= 0.5 * len(filled):
            chosen[position] = cells
    marks = {decimal} if decimal else set().union(*(cells.readings.marks() for cells in chosen.values()))
    has_commas = any("," in cell for cells in chosen.values() for cell in cells.spellings)
    if not (marks or has_commas or delimiter == ";"):
        marks = {"."}
    mark = NO_MARK if len(marks) != 1 or delimiter in marks else marks.pop()
    return {position: _NumberColumn(cells, mark) for position, cells in chosen.items()}


def _parse_bulk(block: Block, width: int, numbers: dict[int, _NumberColumn]) -> list[np.ndarray]:
    """Each column as numbers, or as strings with NaN for the gaps that the parser was told of."""
    gaps = {position: list(column.gaps) for position, column in numbers.items()}
    as_text = {position: object for position in range(width) if position not in numbers}
    mark = next((column.mark for column in numbers.values()), ".")
    columns = _parse(block, width, range(width), dtype=as_text, na_values=gaps, decimal=mark)
    # The parser also knows True and False, and integers of any length.
    if odd := [
        position
        for position in numbers
        if columns[position].dtype.kind not in "iuf"
        and pd.api.types.infer_dtype(columns[position]) != "string"
    ]:
        for position, cells in zip(odd, _parse(block, width, odd, dtype=object, na_values=gaps), strict=True):
            columns[position] = cells
    return columns


@dataclasses.dataclass
class TextFile:
    path: Path
    encoding: str
    delimiter: str | None
    quiet: bool
    has_padded_numbers: bool = False  # among the cells that were parsed

    @classmethod
    def open(
        cls, path: Path, encoding: str | None, delimiter: str | None, quiet: bool, notes: list[str]
    ) -> "TextFile":
        return cls(path, encoding or guess_encoding(path, notes), delimiter, quiet)

    @contextlib.contextmanager
    def _decoded(self) -> Iterator[TextIO]:
        try:
            with self.path.open(encoding=self.encoding, newline="") as file:
                yield file
        except (UnicodeError, LookupError) as error:
            raise ValueError(
                f"The file cannot be read as {self.encoding}: {error}. Pass its --encoding."
            ) from error

    def _head(self, file: TextIO) -> str:
        lines: list[str] = []
        filled = size = 0
        while filled < (HEAD_LINES if size < HEAD_CHARACTERS else FEWEST_HEAD_LINES):
            if not (line := read_line(file)):
                break
            lines.append(line)
            filled, size = filled + bool(line.strip()), size + len(line)
        if not filled:
            raise ValueError("The file is empty.")
        if declared := re.match(r'\ufeff?"?sep=(.)"?.*', lines[0]):
            lines[0], self.delimiter = "\n", self.delimiter or declared[1]
        self.delimiter = self.delimiter or sniff(lines)
        return "".join(lines)

    def _blocks(self) -> Iterator[Block]:
        """The head, and then the bulk."""
        size = self.path.stat().st_size
        with self._decoded() as file, reading_bar(size, self.quiet) as bar:
            text, first = self._head(file), 1
            while text.strip("\x1a\0"):
                block = measure(text, file, self.delimiter or ",", first)
                per_line = len(text) / len(block.widths)
                if first == 1:
                    check_size(int(size / per_line), int(np.median(block.widths)))
                yield block
                bar.update(file.buffer.tell() - bar.n)
                first += len(block.widths)
                text = file.read(max(BLOCK_CHARACTERS, int(FEWEST_BLOCK_LINES * per_line))) + read_line(file)

    def read(self, decimal: str | None) -> Grid:
        blocks = self._blocks()
        if (first := next(blocks, None)) is None:
            raise ValueError("The file is empty.")
        width, widths, is_blank = int(first.widths.max()), [first.widths], [first.is_blank]
        check_size(len(first.widths), width)
        text = [[cells] for cells in _parse(first, width, range(width), dtype=object)]
        head, numbers = [Cells.of_text(parts[0]) for parts in text], None
        for block in blocks:
            numbers = _number_columns(head, block.separator, decimal) if numbers is None else numbers
            for position, cells in enumerate(_parse_bulk(block, width, numbers)):
                (numbers[position].add if position in numbers else text[position].append)(cells)
            self.has_padded_numbers = self.has_padded_numbers or _has_padded_numbers(block)
            widths.append(block.widths)
            is_blank.append(block.is_blank)
        columns = head
        for position in range(width if numbers is not None else 0):
            parts, text[position] = text[position], []  # the blocks are freed as their columns are made
            found = numbers.pop(position, None) if numbers else None
            columns[position] = found.cells() if found else Cells.of_text(np.concatenate(parts))
        counted, blank = np.concatenate(widths), np.concatenate(is_blank)
        lines = 1 + np.arange(len(counted))
        return Grid(columns, lines[~blank], counted[~blank], lines[blank & (counted >= np.median(counted))])

    def read_as_text(self, width: int, positions: Collection[int]) -> dict[int, np.ndarray]:
        """These columns once more, exactly as they are spelled, in the rows of ``read``."""
        chosen = sorted(positions)
        parts = [_parse(block, width, chosen, dtype=object) for block in self._blocks()]
        return dict(zip(chosen, map(np.concatenate, zip(*parts, strict=True)), strict=True))
