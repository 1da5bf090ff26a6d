"""From a CSV, TSV or xlsx file to a grid of text, indexed by line number."""

import codecs
import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

import charset_normalizer
import pandas as pd

from ...system.files import refusal
from .workbook import read_workbook

# In order of preference: a comma may also be a decimal mark, and a space may be anything.
DELIMITERS = ("\t", ";", "|", ",", r"\s+")
SNIFFED_LINES = 200
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp1257",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
]
GUESSED_ENCODING = "The file is not UTF-8 and was read as"


def _guess_encoding(raw: bytes, notes: list[str]) -> str:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    if raw.count(0) > len(raw) / 4:
        return "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    if raw.decode("utf-8", "ignore").encode() == raw:
        return "utf-8"
    # Digits tell code pages nothing and would drown the few letters that do.
    words = b" ".join(dict.fromkeys(re.findall(rb"[^\x00-\x3f]+", raw)))
    matches = charset_normalizer.from_bytes(words, cp_isolation=CODE_PAGES, threshold=0.5)
    best = matches.best()
    # Western text has accents here and there, but other scripts come in runs.
    western = not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", words)
    encoding = "cp1252" if western or best is None else best.encoding
    notes.append(f"{GUESSED_ENCODING} {encoding}. If letters look wrong, pass --encoding.")
    return encoding


def _decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or _guess_encoding(raw, notes)
    try:
        text = raw.decode(encoding)
    except (UnicodeDecodeError, LookupError) as error:
        raise ValueError(f"The file cannot be read as {encoding}: {error}. Pass its --encoding.") from error
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(
            "The file is binary, or mixes encodings. Save it as CSV, TSV, xlsx, Parquet, sav or dta."
        )
    return re.sub(r"\r+\n|\r", "\n", text)


def _split(text: str, delimiter: str) -> pd.DataFrame:
    """Fields that a short line lacks are NaN; empty ones are ''."""
    spaced = delimiter == DELIMITERS[-1]
    lines = text.split("\n")
    width = max(len(line.split(None if spaced else delimiter)) for line in lines)
    options = {"header": None, "dtype": object, "keep_default_na": False, "skip_blank_lines": False}
    # Spaces after a closing quote would make the strict parser give up.
    text = text if spaced else re.sub(f'" +(?={re.escape(delimiter)}|$)', '"', text, flags=re.MULTILINE)
    grid = pd.read_csv(
        io.StringIO(text),
        sep=delimiter,
        names=range(width),
        index_col=False,
        engine="python",
        skipinitialspace=True,
        **options,
    )
    return grid.set_axis(grid.index + 1)


def _sniff(text: str) -> str:
    sample = "\n".join([line for line in text.split("\n") if line.strip()][:SNIFFED_LINES])
    sample += '"' * (sample.count('"') % 2)
    for delimiter in DELIMITERS:
        try:
            counts = _split(sample, delimiter).notna().sum(axis=1)
        except (pd.errors.ParserError, csv.Error):
            continue
        # Spaces also group digits, so they must split every line alike, the header too.
        if (counts > 1).mean() > 0.6 and (delimiter != DELIMITERS[-1] or counts.nunique() == 1):
            return delimiter
    return "\t" if "," in sample and "\t" not in text else ","


def _read_text(
    raw: bytes, encoding: str | None, delimiter: str | None, notes: list[str]
) -> tuple[pd.DataFrame, str]:
    text = _decode(raw, encoding, notes)
    if not text.strip():
        raise ValueError("The file is empty.")
    if declared := re.match(r'"?sep=(.)"?.*', text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = delimiter or _sniff(text)
    try:
        return _split(text, delimiter), delimiter
    except (pd.errors.ParserError, csv.Error) as error:
        raise ValueError(
            f"The file cannot be split into cells: {error}. Look for a stray quote mark."
        ) from error


class Cells(NamedTuple):
    grid: pd.DataFrame
    delimiter: str | None  # None for a workbook
    hidden_columns: set[int]


def read_cells(
    path: Path, encoding: str | None, delimiter: str | None, sheet: str | None, notes: list[str]
) -> Cells:
    """What had to be guessed is added to ``notes``."""
    try:
        raw = path.read_bytes()
    except PermissionError as error:
        raise refusal(path, "read") from error
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is an old .xls workbook, or has a password. Save it as plain xlsx or CSV.")
    if raw.startswith(b"PK\x03\x04"):
        grid, hidden_columns = read_workbook(raw, sheet, notes)
        return Cells(grid, None, hidden_columns)
    return Cells(*_read_text(raw, encoding, delimiter, notes), set())
