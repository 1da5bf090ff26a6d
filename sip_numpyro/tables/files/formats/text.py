"""A CSV or TSV file. chardet finds its encoding, CleverCSV its delimiter, and Arrow parses it."""

import csv
import io
import re
import statistics
from pathlib import Path
from typing import Any

import chardet
import clevercsv
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv
from tqdm import tqdm

from ..grid import BAR, Grid, check_size
from ..notes import Caution
from ..options import Options

# A table has too few letters to tell one code page from another.
ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
# In a file that calls itself CSV or TSV, spaces lie within the cells.
DELIMITERS, CSV_DELIMITERS = ",;\t| ", ",;\t|"
SNIFFED_LINES, SNIFFED_CHARACTERS = 100, 20_000
BLOCK_BYTES = 2**24  # no line may be longer


def _encoding(content: bytes, notes: list[str]) -> str:
    found = chardet.detect(content, max_bytes=len(content), include_encodings=ENCODINGS, compat_names=False)
    if (encoding := found["encoding"]) is None:
        raise ValueError("The file is binary. Save it as CSV, TSV, xlsx, Parquet, sav or dta.")
    if encoding == "cp1252":
        notes.append(
            Caution(
                f"The file is not UTF-8 and was read as {encoding}. If letters look wrong, pass --encoding."
            )
        )
    return encoding


def _stray_quote(line: int) -> ValueError:
    return ValueError(f"Line {line} cannot be split into cells. Look for a stray quote mark.")


def _split(line: Any, delimiter: str) -> list[str]:
    """The cells of a line that has more or fewer than the others."""
    try:
        return next(
            csv.reader([line.text.strip(" ")], delimiter=delimiter, skipinitialspace=True, strict=True)
        )
    except csv.Error as error:
        raise _stray_quote(line.number) from error


def _parse(file: Any, encoding: str, delimiter: str, width: int) -> Grid:
    names, others = list(map(str, range(width))), {}

    def set_aside(line: Any) -> str:
        others[line.number - 1] = line
        return "skip"

    table = arrow_csv.read_csv(
        file,
        # Threads would not number the lines.
        arrow_csv.ReadOptions(
            column_names=names, encoding=encoding, block_size=BLOCK_BYTES, use_threads=False
        ),
        arrow_csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    rows = np.arange(len(table) + len(others))
    widths = np.full(len(rows), width)
    if others:
        cells = [_split(line, delimiter) for line in others.values()]
        widths[list(others)] = list(map(len, cells))
        check_size(len(rows), widths.max())
        padded = [line + [""] * (widths.max() - len(line)) for line in cells]
        more = pa.table({str(place): column for place, column in enumerate(zip(*padded, strict=True))})
        order = np.argsort(np.append(np.delete(rows, list(others)), list(others)), kind="stable")
        table = pa.concat_tables([table, more], promote_options="default").take(order)
    return Grid([cells.fill_null("") for cells in table.columns], rows + 1, widths)


def _check_quotes(grid: Grid, delimiter: str, width: int) -> None:
    """A stray quote mark opens a cell that swallows the rows after it. Prose has spaces after its commas."""
    between_cells = re.compile(f"{re.escape(delimiter)}(?! )")
    for cells in grid.columns:
        for row in np.flatnonzero(pc.match_substring(cells, "\n")):
            first, *inner, last = (
                len(between_cells.findall(line)) for line in cells[row].as_py().split("\n")
            )
            if statistics.median_high([first + last, *inner]) == width - 1:
                raise _stray_quote(grid.lines[row])


def read_text(path: Path, options: Options, notes: list[str]) -> tuple[Grid, str]:
    """Its cells and its delimiter."""
    if not (content := path.read_bytes()) or content.isspace():
        raise ValueError("The file is empty.")
    encoding = options.encoding or _encoding(content, notes)
    try:
        text = io.TextIOWrapper(io.BytesIO(content), encoding)
        head = text.readlines(SNIFFED_CHARACTERS) + [text.readline() for _ in range(8)]
        head = [line for line in head if line.strip()][:SNIFFED_LINES]
        if (delimiter := options.delimiter) is None:
            sample = "".join(line[:SNIFFED_CHARACTERS] for line in head)
            candidates = CSV_DELIMITERS if path.suffix.lower() in (".csv", ".tsv") else DELIMITERS
            delimiter = getattr(clevercsv.Sniffer().sniff(sample, candidates), "delimiter", None) or ","
        widths = map(len, csv.reader(head, delimiter=delimiter, skipinitialspace=True))
        width = max(statistics.multimode(widths))
        check_size(len(content) * len(head) // len("".join(head)), width)
        with tqdm.wrapattr(io.BytesIO(content), "read", len(content), disable=options.quiet, **BAR) as file:
            grid = _parse(file, encoding, delimiter, width)
    except (UnicodeError, LookupError, csv.Error, clevercsv.Error, pa.ArrowInvalid) as error:
        raise ValueError(
            f"The file cannot be read as a table in {encoding}: {error}. "
            "Pass its --encoding, or save it as CSV."
        ) from error
    if b'"' in content:
        _check_quotes(grid, delimiter, width)
    trimmed = [pc.ascii_trim(cells, " \t\r\n\x1a") for cells in grid.columns]
    return grid._replace(columns=trimmed), delimiter
