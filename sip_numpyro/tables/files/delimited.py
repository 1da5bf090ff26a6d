"""A CSV or TSV file as a grid of cells.

The first lines are read as text. They show which columns hold plain numbers, and with which decimal mark.
pandas' parser then converts those in the rest of the file, block by block.
"""

import contextlib
import dataclasses
import io
import re
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd

from .cells import Cells, Grid
from .encoding import guess_encoding
from .lines import Block, measure, read_line, sniff
from .numbers import MISSING, Kind
from .size import check_size, reading_bar

HEAD_LINES, HEAD_CHARACTERS, FEWEST_HEAD_LINES = 300, 100_000, 8
BLOCK_CHARACTERS, FEWEST_BLOCK_LINES = 2**21, 1000
CACHED_BYTES = 2**16
NO_MARK = "\x01"  # as a decimal mark it leaves all but whole numbers as text
SWAP_MARKS = str.maketrans(",.", ".,")


def _parse(block: Block, width: int, positions: Sequence[int], **options: object) -> list[pd.Series]:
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
    return [column for _, column in (frame[~block.is_blank] if block.is_blank.any() else frame).items()]


def _has_padded_numbers(block: Block) -> bool:
    """Whether any cell starts like 007 or +43, whose spelling a number would lose."""
    data = np.frombuffer(b"\n" + block.content, np.uint8)
    for start in range(0, len(data), CACHED_BYTES):
        part = data[start : start + CACHED_BYTES + 2]
        before, first, second = part[:-2], part[1:-1], part[2:]
        starts_a_cell = (before <= ord('"')) | (before == ord(block.separator))
        if (starts_a_cell & ((first == ord("0")) | (first == ord("+"))) & (second - ord("0") < 10)).any():
            return True
    return False


class _NumberColumn:
    """Collects a column whose first lines held plain numbers."""

    def __init__(self, head: Cells, mark: str) -> None:
        self.mark, self.num_rows = mark, len(head)
        self.parsed, self.spelled, self.text = [head.parsed], [head.spelled], [head.spellings[head.codes]]
        # The parser is told only of gaps that were seen as text, so that each spelling can be reported.
        self.gaps = {"", *head.spellings[head.readings.kinds == Kind.GAP]}

    def add(self, column: pd.Series) -> None:
        if (cells := column.to_numpy()).dtype == object:
            text = column.str.translate(SWAP_MARKS) if self.mark == "," else column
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


class _TextColumn:
    """Collects any other column."""

    def __init__(self, head: Cells) -> None:
        self.codes, self.spellings, self.num_spellings = [head.codes], [head.spellings], len(head.spellings)
        self.resembles_numbers = False

    def add(self, cells: pd.Series) -> None:
        codes, spellings = cells.factorize()
        self.codes.append(codes.astype(np.int32) + self.num_spellings)
        self.spellings.append(spellings.to_numpy(object))
        self.num_spellings += len(spellings)

    def cells(self) -> Cells:
        return Cells.of_text(np.concatenate(self.spellings), np.concatenate(self.codes))


def _add_block(block: Block, columns: list[_NumberColumn | _TextColumn]) -> None:
    """The parser is fastest where it chooses the types. A column that it mistakes is parsed again as text."""
    numbers = {place: column for place, column in enumerate(columns) if isinstance(column, _NumberColumn)}
    texts = {place: column for place, column in enumerate(columns) if isinstance(column, _TextColumn)}
    types = {place: object for place, column in texts.items() if column.resembles_numbers}
    gaps, width = {place: list(column.gaps) for place, column in numbers.items()}, len(columns)
    mark = next((column.mark for column in numbers.values()), ".")
    found = dict(enumerate(_parse(block, width, range(width), dtype=types, na_values=gaps, decimal=mark)))
    if mistaken := [
        place
        for place, cells in found.items()
        if not (place in numbers and cells.dtype.kind in "iuf")
        and pd.api.types.infer_dtype(cells) != "string"
    ]:
        found |= dict(
            zip(mistaken, _parse(block, width, mistaken, dtype=object, na_values=gaps), strict=True)
        )
    for place in texts.keys() & mistaken:
        texts[place].resembles_numbers = True
    for place, column in enumerate(columns):
        column.add(found[place])


def _one_ahead(blocks: Iterator[Block]) -> Iterator[Block]:
    """The next block is read and measured while this one is parsed."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, blocks, None)
        while (block := coming.result()) is not None:
            coming = pool.submit(next, blocks, None)
            yield block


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
                self.has_padded_numbers = self.has_padded_numbers or (
                    first > 1 and _has_padded_numbers(block)
                )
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
        columns = [Cells.of_text(cells) for cells in _parse(first, width, range(width), dtype=object)]
        collected: list[_NumberColumn | _TextColumn] = []
        for block in _one_ahead(blocks):
            if not collected:
                numbers = _number_columns(columns, block.separator, decimal)
                collected = [
                    numbers.pop(place) if place in numbers else _TextColumn(head)
                    for place, head in enumerate(columns)
                ]
            _add_block(block, collected)
            widths.append(block.widths)
            is_blank.append(block.is_blank)
        while collected:  # the blocks are freed as their columns are made
            columns[len(collected)] = collected.pop().cells()
        counted, blank = np.concatenate(widths), np.concatenate(is_blank)
        lines = 1 + np.arange(len(counted))
        return Grid(columns, lines[~blank], counted[~blank], lines[blank & (counted >= np.median(counted))])

    def read_as_text(self, width: int, positions: Collection[int]) -> dict[int, np.ndarray]:
        """These columns once more, exactly as they are spelled, in the rows of ``read``."""
        chosen = sorted(positions)
        parts = [_parse(block, width, chosen, dtype=object) for block in self._blocks()]
        return dict(zip(chosen, map(np.concatenate, zip(*parts, strict=True)), strict=True))
