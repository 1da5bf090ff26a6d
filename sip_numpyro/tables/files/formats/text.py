"""A CSV or TSV file. chardet finds its encoding, CleverCSV its delimiter, and Arrow parses it.

The first lines are kept as text. They show which columns hold plain numbers, and with which decimal mark.
"""

import csv
import dataclasses
import functools
import io
import itertools
import re
import statistics
import sys
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import chardet
import clevercsv
import numpy as np
import pyarrow as pa
from pyarrow import compute
from pyarrow import csv as arrow_csv

from ....system.messages import Message, Setting
from ..cells import Cells, Grid
from ..notes import Caution
from ..numbers import Kind
from ..options import Options
from ..size import check_size, watched

# A table has too few letters to tell one code page from another, so only the commonest is among these.
ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
HEAD_LINES, HEAD_CELLS, FEWEST_HEAD_LINES = 300, 20_000, 8
SNIFFED_LINES, SNIFFED_CHARACTERS = 50, 10_000
BLOCK_BYTES = 2**22  # no line may be longer
NO_MARK = "\x01"  # as a decimal mark it leaves all but whole numbers as text
PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})?([.,]\d*)?([eE][-+]?\d+)?")

Lines = dict[int, list[str]]  # the cells of some lines, by their place in the file


def _as_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    if encoding is None:
        found = chardet.detect(
            content, max_bytes=sys.maxsize, include_encodings=ENCODINGS, compat_names=False
        )
        encoding = found["encoding"] or "latin-1"  # which has a character for every byte
        if encoding == "cp1252":
            note = "The file is not UTF-8 and was read as cp1252. If letters look wrong, pass its {}."
            notes.append(Caution(note, Setting("encoding")))
    try:
        if encoding != "ascii":
            content = content.decode(encoding).replace("\ufeff", "").encode()
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            Message("The file cannot be read as {}: {}. Pass its {}.", encoding, error, Setting("encoding"))
        ) from error
    if b"\0" in (content := content.rstrip(b"\x1a\0")):
        raise ValueError(
            "The file is binary, or mixes encodings. Save it as CSV, TSV, xlsx, Parquet, sav or dta."
        )
    return content


def _text_lines(content: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")


def _sniff(content: bytes, suffix: str) -> str:
    """In a file that calls itself CSV or TSV, spaces lie within the cells."""
    lines = _text_lines(content[:SNIFFED_CHARACTERS].decode(errors="ignore").encode())
    sample = "".join(itertools.islice(filter(str.strip, lines), SNIFFED_LINES))
    dialect = clevercsv.Sniffer().sniff(sample, ",;\t|" if suffix in (".csv", ".tsv") else ",;\t| ")
    return (dialect and dialect.delimiter) or ","


def _stray_quote(place: int) -> ValueError:
    return ValueError(f"Line {place + 1} cannot be split into cells. Look for a stray quote mark.")


def _split(lines: Iterable[str], delimiter: str, first: int) -> Iterator[list[str]]:
    """The cells of the lines from the place ``first`` on."""
    # Spaces after a closing quote would make the strict reader give up.
    closing, place = re.compile(f'" +(?={re.escape(delimiter)}|\\s*$)'), first
    lines = (closing.sub('"', line) for line in lines)
    try:
        for cells in csv.reader(lines, delimiter=delimiter, strict=True, skipinitialspace=True):
            for cell in cells:
                if "\n" in cell:
                    _check_quotes(place, cell, delimiter, len(cells))
            place += 1
            yield cells
    except csv.Error as error:
        raise _stray_quote(place) from error


def _check_quotes(place: int, cell: str, delimiter: str, width: int) -> None:
    """Two stray quote marks in one column enclose the rest of one row and the start of another."""
    if cell.count(delimiter) == (width - 1) * cell.count("\n") > 0 and f"{delimiter} " not in cell:
        raise _stray_quote(place)


def _number_columns(head: list[Cells], delimiter: str, decimal: str | None) -> tuple[set[int], str]:
    """The columns whose last lines in the head are mostly plain numbers, and their decimal mark."""
    chosen = {}
    for position, cells in enumerate(head):
        last = cells.codes[len(cells) // 2 :]
        filled = cells.spellings[last[cells.readings.kinds[last] != Kind.MISSING]]
        if sum(map(bool, map(PLAIN_NUMBER.fullmatch, filled))) >= 0.5 * len(filled):
            chosen[position] = cells
    marks = {decimal} if decimal else set().union(*(cells.readings.marks() for cells in chosen.values()))
    if not (marks or delimiter == ";" or any("," in cells.joined for cells in chosen.values())):
        marks = {"."}
    return set(chosen), NO_MARK if len(marks) != 1 or delimiter in marks else marks.pop()


def _spellings(cells: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ones, and each cell's place among them. Arrow keeps quote marks that follow a space."""
    encoded = cells.cast(pa.string()).fill_null("").dictionary_encode().combine_chunks()
    spellings = encoded.dictionary
    if compute.any(compute.starts_with(spellings, " ")).as_py():
        spellings = compute.replace_substring_regex(spellings, r'^ +"(.*)" *$', r"\1")
    return spellings.to_numpy(zero_copy_only=False), encoded.indices.to_numpy()


def _text_column(bulk: pa.ChunkedArray, places: np.ndarray, listed: list[str]) -> Cells:
    """``places`` are those of the listed cells in the file, and then those of the bulk."""
    spellings, codes = _spellings(bulk)
    positions = np.empty(len(places), np.int32)
    positions[places] = np.append(np.arange(len(listed), dtype=np.int32), len(listed) + codes)
    return Cells.of_text(np.append(np.array(listed, object), spellings), positions)


def _number_column(bulk: pa.ChunkedArray, places: np.ndarray, listed: list[str], mark: str) -> Cells:
    """Arrow leaves a whole column as text if one cell is no number. Only those cells stay text here."""
    spelled, text = places[: len(listed)], np.array(listed, object)
    if bulk.type not in (pa.int64(), pa.float64(), pa.null()):
        bulk = bulk.cast(pa.string())
        is_plain = compute.match_substring_regex(bulk, rf"^-?\d+([{mark}]\d+)?$").fill_null(False)
        spellings, codes = _spellings(bulk.filter(compute.invert(is_plain)))
        spelled = np.append(spelled, places[len(listed) :][~is_plain.to_numpy()])
        text, bulk = np.append(text, spellings[codes]), compute.if_else(is_plain, bulk, None)
        bulk = compute.replace_substring(bulk, ",", ".") if mark == "," else bulk
    parsed, order = np.full(len(places), np.nan), np.argsort(spelled)
    parsed[places[len(listed) :]] = bulk.cast(pa.float64(), safe=False).to_numpy()
    return Cells.of_numbers(parsed, spelled[order], text[order], None if mark == NO_MARK else mark)


@dataclasses.dataclass(frozen=True)
class TextFile:
    content: bytes  # UTF-8
    delimiter: str
    options: Options

    @classmethod
    def open(cls, path: Path, options: Options, notes: list[str]) -> "TextFile":
        content = _as_utf8(path.read_bytes(), options.encoding, notes)
        if not content or content.isspace():
            raise ValueError("The file is empty.")
        delimiter = options.delimiter or _sniff(content, path.suffix.lower())
        if delimiter == " ":  # any number of them may align the columns
            content = re.sub(rb"(?m)^ +| +(?=\r?$)| (?= )", b"", content)
        elif len(delimiter.encode()) > 1:  # Arrow splits at one byte
            content, delimiter = content.replace(delimiter.encode(), b"\x1f"), "\x1f"
        return cls(content, delimiter, options)

    @functools.cached_property
    def _head(self) -> tuple[Lines, int]:
        """The first lines, and their length in bytes."""
        lines: Lines = {}
        length = num_cells = 0

        def counted() -> Iterator[str]:
            nonlocal length
            for line in _text_lines(self.content):
                length += len(line.encode())
                yield line

        for place, cells in enumerate(_split(counted(), self.delimiter, 0)):
            lines[place], num_cells = cells, num_cells + len(cells)
            if len(lines) >= (HEAD_LINES if num_cells < HEAD_CELLS else FEWEST_HEAD_LINES) and cells:
                break
        return lines, length

    @functools.cached_property
    def _usual_width(self) -> int:
        return max(statistics.multimode(len(cells) for cells in self._head[0].values() if cells))

    def _bulk(self, types: dict[str, Any], mark: str) -> tuple[list[pa.ChunkedArray], Lines]:
        """These columns of the lines after the head, and the lines that have another width than the usual."""
        (head, length), others = self._head, {}
        if length == len(self.content):
            return [pa.chunked_array([], pa.string())] * len(types), {}

        def set_aside(line: Any) -> str:
            others[len(head) + line.number - 1] = line.text
            return "skip"

        names = list(map(str, range(self._usual_width)))
        options = (
            # Threads would not number the lines.
            arrow_csv.ReadOptions(use_threads=False, block_size=BLOCK_BYTES, column_names=names),
            arrow_csv.ParseOptions(
                delimiter=self.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(
                column_types={name: kind for name, kind in types.items() if kind},
                include_columns=list(types),
                include_missing_columns=True,
                null_values=[""],
                true_values=[],
                false_values=[],
                decimal_point=mark,
            ),
        )
        try:
            with watched(self.content, self.options.quiet) as file:
                file.seek(length)
                columns = arrow_csv.read_csv(file, *options).columns
        except pa.ArrowInvalid as error:
            raise ValueError(
                f"The file cannot be split into lines ({error}). Look for a stray quote mark."
            ) from error
        return columns, {
            place: next(_split([text], self.delimiter, place), []) for place, text in others.items()
        }

    def _columns(
        self, positions: Collection[int], numeric: Collection[int] = (), mark: str = "."
    ) -> tuple[list[Cells], Lines]:
        """These columns, and the lines that are not of the bulk."""
        bulk, others = self._bulk({str(x): None if x in numeric else pa.string() for x in positions}, mark)
        lines, columns = self._head[0] | others, []
        places = np.append(list(lines), np.delete(np.arange(len(lines) + len(bulk[0])), list(lines)))
        has_quotes = b'"' in self.content
        for position in positions:
            cells = bulk.pop(0)  # so that it is freed once it is converted
            listed = [line[position] if position < len(line) else "" for line in lines.values()]
            if cells.type == pa.string() and has_quotes:
                for row in np.flatnonzero(compute.match_substring(cells, "\n").fill_null(False)):
                    _check_quotes(
                        int(places[len(lines) + row]), cells[row].as_py(), self.delimiter, self._usual_width
                    )
            if position in numeric:
                columns.append(_number_column(cells, places, listed, mark))
            else:
                columns.append(_text_column(cells, places, listed))
            pa.default_memory_pool().release_unused()
        return columns, lines

    def read(self) -> Grid:
        head, length = self._head
        width = max(map(len, head.values()))
        check_size(len(head) * len(self.content) // length, width)
        numeric: set[int] = set()
        mark = "."
        if length < len(self.content):
            first = list(map(Cells.of_text, itertools.zip_longest(*head.values(), fillvalue="")))
            numeric, mark = _number_columns(first, self.delimiter, self.options.decimal)
        columns, lines = self._columns(range(width), numeric, mark)

        widths, is_filled = np.full(len(columns[0]), self._usual_width), np.zeros(len(columns[0]), bool)
        widths[list(lines)] = [max(len(cells), 1) for cells in lines.values()]
        for cells in columns:
            is_filled |= ~np.isnan(cells.parsed)
            is_filled[cells.where(cells.spellings != "")] = True
        numbers = 1 + np.arange(len(widths))
        grid = Grid(columns, numbers, widths, numbers[~is_filled & (widths >= np.median(widths))])
        return grid if is_filled.all() else grid.take(np.flatnonzero(is_filled))

    def has_padded_numbers(self) -> bool:
        """Whether any cell starts like 007 or +43, whose spelling a number loses."""
        pattern = rf'[\r\n" \x{ord(self.delimiter):02x}][0+]\d'
        return compute.match_substring_regex(pa.scalar(self.content, pa.large_binary()), pattern).as_py()

    def read_as_text(self, positions: Collection[int]) -> list[Cells]:
        """These columns once more, exactly as they are spelled, in all lines of the file."""
        return self._columns(positions)[0]
