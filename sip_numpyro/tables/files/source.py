"""Any file as named columns of cells, before it is decided which of them to cluster."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd

from ...system.files import refusal
from ..frames import as_double
from ..table import is_plain_count
from .column import Column
from .formats.statistical import Typed
from .formats.text import read_text
from .formats.typed import NUMBER_TYPES, cells_of, read_typed, typed_format
from .formats.workbook import read_workbook
from .lines.layout import distinct_names, find_layout
from .options import Options

REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or has a password. Save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it",
    b"ARROW1": "an Arrow or Feather file. Save it as Parquet",
}


@dataclasses.dataclass(frozen=True)
class Source:
    columns: dict[str, Column]
    lines: np.ndarray  # the numbers of the lines that hold data
    notes: list[str]
    delimiter: str | None = None
    hidden: frozenset[str] = frozenset()
    has_header: bool = True
    # Of a file that declares its types: those, and the index that it stores with the columns that hold it.
    typed: Typed | None = None
    index: pd.Index | None = None
    index_columns: tuple[str, ...] = ()


def _from_text(path: Path, options: Options) -> Source:
    notes: list[str] = []
    grid, delimiter = read_text(path, options, notes)
    names, data, has_header = find_layout(grid, options, delimiter, notes)
    columns = {name: Column(name, data.columns[place], data.lines) for place, name in names.items()}
    return Source(columns, data.lines, notes, delimiter, has_header=has_header)


def _from_workbook(path: Path, options: Options) -> Source:
    notes: list[str] = []
    grid, hidden_places = read_workbook(path, options.sheet, options.quiet, notes)
    names, data, has_header = find_layout(grid, options, None, notes)
    columns = {name: Column(name, data.columns[place], data.lines) for place, name in names.items()}
    hidden = frozenset(names[place] for place in hidden_places & names.keys())
    return Source(columns, data.lines, notes, hidden=hidden, has_header=has_header)


def _from_typed(path: Path, kind: str, options: Options) -> Source:
    typed = read_typed(path, kind, options.encoding)
    if (frame := typed.frame).empty:
        raise ValueError("The file is empty.")
    index, width = frame.index, frame.shape[1]
    frame = frame.reset_index(drop=not any(index.names) and index.dtype.kind == "i", allow_duplicates=True)
    names = distinct_names(list(map(str, frame.columns)))
    frame = pd.DataFrame(dict(zip(names, (as_double(column) for _, column in frame.items()), strict=True)))
    lines = 1 + np.arange(len(frame))
    marks = {name: "." if pd.api.types.infer_dtype(x) in NUMBER_TYPES else None for name, x in frame.items()}
    return Source(
        {name: Column(name, cells_of(values), lines, mark=marks[name]) for name, values in frame.items()},
        lines,
        [],
        typed=typed._replace(frame=frame),
        index=None if is_plain_count(index) else index,
        index_columns=tuple(names[: len(names) - width]),
    )


def read_source(path: Path, options: Options) -> Source:
    try:
        if path.is_dir():
            if path.suffix != ".parquet" and next(path.rglob("*.parquet"), None) is None:
                raise IsADirectoryError(f"{path} is a folder without Parquet files. Name a file in it.")
            return _from_typed(path, "Parquet", options)
        with path.open("rb") as file:
            start = file.read(16)
        if kind := typed_format(path, start):
            return _from_typed(path, kind, options)
        for signature, cause in REFUSED.items():
            if start.startswith(signature):
                raise ValueError(f"The file is {cause}.")
        return (_from_workbook if start.startswith(b"PK\x03\x04") else _from_text)(path, options)
    except PermissionError as error:
        raise refusal(path, "read") from error
