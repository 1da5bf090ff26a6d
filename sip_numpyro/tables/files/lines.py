"""A text file as blocks of whole lines, with the number of cells in each line.

pandas pads short lines and forgives stray quote marks. Either can shift cells or swallow rows, so the lines
are measured here before it parses them.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple, TextIO

import numpy as np
from jaxtyping import Bool, Int

SPACES = r"\s+"
# In order of preference: a comma may also be a decimal mark, and a space may be anything.
DELIMITERS = ("\t", ";", "|", ",", SPACES)
SNIFFED_LINES = 200
NUMBER = re.compile(r'[" ]*[-+]?\d*[.,]?\d+[" ]*')
LONGEST_LINE = 2**24
# It takes the place of a delimiter that is not one byte, which is all that the fast parser can split at.
UNIT_SEPARATOR = "\x1f"
NEWLINE, QUOTE = b'\n"'


class Block(NamedTuple):
    content: bytes  # UTF-8
    separator: str
    widths: Int[np.ndarray, " lines"]
    is_blank: Bool[np.ndarray, " lines"]


def read_line(file: TextIO) -> str:
    if len(line := file.readline(LONGEST_LINE)) == LONGEST_LINE:
        raise ValueError(
            f"The file has a line of over {LONGEST_LINE:,} characters, so it is no table. Save it as CSV, "
            "with one line for each row."
        )
    return line


def _separator(delimiter: str) -> str:
    return delimiter if len(delimiter.encode()) == 1 and delimiter != " " else UNIT_SEPARATOR


def _tidied(text: str, delimiter: str) -> str:
    """With one kind of line end, and one byte between cells."""
    if "\r" in text and "\r" in (text := text.replace("\r\r\n", "\n").replace("\r\n", "\n")):
        text = text.replace("\r", "\n")
    if "\0" in (text := text.replace("\ufeff", "").rstrip("\x1a\0")):
        raise ValueError(
            "The file is binary, or mixes encodings. Save it as CSV, TSV, xlsx, Parquet, sav or dta."
        )
    if delimiter in (SPACES, " "):
        split = re.compile(r'"[^"]*"|\S+').findall if '"' in text else str.split
        text = "\n".join(UNIT_SEPARATOR.join(split(line)) for line in text.split("\n"))
    elif (separator := _separator(delimiter)) != delimiter:
        text = text.replace(delimiter, separator)
    return text if text.endswith("\n") else text + "\n"


def _measure_plain_lines(content: bytes, separator: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The widths and the blank lines. None unless each quote mark opens or closes a cell within one line."""
    data, byte = np.frombuffer(content, np.uint8), ord(separator)
    # Only the bytes that can give a line its structure are looked at again.
    places = np.flatnonzero((data <= QUOTE) | (data == byte))
    signs = data[places]
    is_separator, ends = signs == byte, np.flatnonzero(signs == NEWLINE)
    is_content = signs == ord("!")
    if QUOTE in content:
        is_quoted = np.logical_xor.accumulate(signs == QUOTE)
        if is_quoted[ends].any():
            return None
        quotes = places[signs == QUOTE]
        outside = np.append(data[quotes[::2] - 1], data[quotes[1::2] + 1])
        if not ((outside == NEWLINE) | (outside == QUOTE) | (outside == byte)).all():
            return None
        is_content |= is_separator & is_quoted
        is_separator &= ~is_quoted
    starts = np.append(0, ends[:-1] + 1)
    has_only_signs = np.diff(places[ends] - ends, prepend=0) == 0
    is_blank = has_only_signs & ~np.logical_or.reduceat(is_content, starts)
    return 1 + np.add.reduceat(is_separator.astype(np.int32), starts), is_blank


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    """Two stray quote marks in one column enclose the rest of one row and the start of another."""
    return cell.count(separator) == (width - 1) * cell.count("\n") > 0 and f"{separator} " not in cell


def _measure_any_lines(lines: Iterator[str], count: int, separator: str, first: int) -> tuple[list, list]:
    """Takes ``count`` lines, and more if the last of them ends within a quoted cell."""
    # Spaces after a closing quote would make the strict reader give up.
    closing = re.compile(f'" +(?={re.escape(separator)}|$)')
    reader = csv.reader(
        (closing.sub('"', line) for line in lines), delimiter=separator, strict=True, skipinitialspace=True
    )
    widths: list[int] = []
    is_blank = []
    try:
        for cells in reader:
            if any("\n" in cell and _holds_rows(cell, separator, len(cells)) for cell in cells):
                raise csv.Error("a quoted cell seems to hold other rows")
            widths.append(max(len(cells), 1))
            is_blank.append(not "".join(cells).strip())
            if reader.line_num >= count:
                break
    except csv.Error as error:
        raise ValueError(
            f"Line {first + len(widths)} cannot be split into cells: {error}. Look for a stray quote mark."
        ) from error
    return widths, is_blank


def measure(text: str, rest: TextIO, delimiter: str, first: int = 1) -> Block:
    """``text`` starts at line ``first``. A quoted cell that it leaves open is finished from ``rest``."""
    text, separator = _tidied(text, delimiter), _separator(delimiter)
    if (found := _measure_plain_lines(content := text.encode(), separator)) is not None:
        return Block(content, separator, *found)
    lines = [f"{line}\n" for line in text.split("\n")[:-1]]
    extra: list[str] = []

    def further_lines() -> Iterator[str]:
        while line := read_line(rest):
            extra.append(_tidied(line, delimiter))
            yield extra[-1]

    widths, is_blank = _measure_any_lines(
        itertools.chain(lines, further_lines()), len(lines), separator, first
    )
    return Block(content + "".join(extra).encode(), separator, np.array(widths), np.array(is_blank))


def _splits_better(other: Block, chosen: Block) -> bool:
    """Whether the chosen delimiter only stands inside the cells that another one makes."""

    def longest_run(widths: np.ndarray) -> range:
        edges = np.flatnonzero(np.diff(widths, prepend=0, append=0))
        return max(itertools.starmap(range, itertools.pairwise(edges)), key=len)

    def digits_in_numbers(block: Block) -> int:
        cells = re.split(f"[\n{re.escape(block.separator)}]", block.content.decode())
        return sum(len(cell) for cell in cells if NUMBER.fullmatch(cell))

    run = longest_run(other.widths)
    if len(run) < len(longest_run(chosen.widths)) or other.widths[run[0]] == 1:
        return False
    header_lacks_it = len(other.widths) == len(chosen.widths) and chosen.widths[run[0]] == 1
    return header_lacks_it or digits_in_numbers(other) > digits_in_numbers(chosen)


def sniff(lines: list[str]) -> str:
    """The delimiter that splits most of these lines."""
    sample = "".join([line for line in lines if line.strip() and not line.startswith("# ")][:SNIFFED_LINES])
    closing = '"\n' * (sample.count('"') % 2)
    failed, chosen, blocks = None, None, {}
    for delimiter in DELIMITERS:
        try:
            blocks[delimiter] = block = measure(sample, io.StringIO(closing), delimiter)
        except ValueError:
            failed = failed or (delimiter if sample.count(delimiter) >= sample.count("\n") else None)
            continue
        # Spaces also group digits, so they must split every line alike, the header too.
        if delimiter == SPACES and (chosen or failed or np.ptp(block.widths)):
            continue
        if (block.widths > 1).mean() > 0.6 and (chosen is None or _splits_better(block, blocks[chosen])):
            chosen = delimiter
    return chosen or failed or ("\t" if "," in sample and "\t" not in sample else ",")
