"""Any file as named columns of cells, before it is decided which of them to cluster."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np
import pandas as pd

from ...system.files import refusal
from ..frames import as_double
from ..table import is_plain_count
from .cells import Cells, Grid
from .formats.statistical import Typed
from .formats.text import TextFile
from .formats.typed import read_typed, typed_format
from .formats.workbook import read_workbook
from .lines.layout import Layout, distinct_names, find_layout
from .options import Options

NUMBER_TYPES = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or has a password. Save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it",
    b"ARROW1": "an Arrow or Feather file. Save it as Parquet",
}


@dataclasses.dataclass(frozen=True)
class Source:
    cells: dict[str, Cells]
    lines: np.ndarray  # the numbers of the lines that hold data
    notes: list[str]
    delimiter: str | None = None
    hidden: frozenset[str] = frozenset()
    has_header: bool = True
    # Of a text file: it reads columns again, with the spellings that the parser did not keep.
    respell: Callable[[Collection[str]], dict[str, Cells]] | None = None
    has_padded_numbers: Callable[[], bool] = lambda: False
    # Of a file that declares its types: those, and the index that it stores with the columns that hold it.
    typed: Typed | None = None
    index: pd.Index | None = None
    index_columns: tuple[str, ...] = ()

    def as_spelled(self, names: Collection[str]) -> dict[str, Cells]:
        """These columns with every cell as the file spells it."""
        parsed = [name for name in names if not self.cells[name].is_all_spelled]
        return {name: self.cells[name] for name in names} | (
            self.respell(parsed) if self.respell and parsed else {}
        )


def _from_grid(grid: Grid, layout: Layout, notes: list[str]) -> Source:
    cells = {}
    for position, name in layout.names.items():
        # The grid's columns are given up one by one, to halve the peak of memory.
        cells[name] = grid.columns[position] = grid.columns[position].take(layout.rows)
    return Source(cells, grid.lines[layout.rows], notes, has_header=layout.has_header)


def _from_text(path: Path, options: Options) -> Source:
    notes: list[str] = []
    file = TextFile.open(path, options, notes)
    if not len((grid := file.read()).lines):
        raise ValueError("The file is empty.")
    layout = find_layout(grid, options.header, options.missing_words, file.delimiter, notes)
    source = _from_grid(grid, layout, notes)

    def respell(names: Collection[str]) -> dict[str, Cells]:
        chosen = {position: name for position, name in layout.names.items() if name in names}
        columns = (cells.take(source.lines - 1) for cells in file.read_as_text(chosen))
        return dict(zip(chosen.values(), columns, strict=True))

    return dataclasses.replace(
        source,
        delimiter=file.delimiter,
        respell=respell,
        has_padded_numbers=functools.cache(file.has_padded_numbers),
    )


def _from_workbook(path: Path, options: Options) -> Source:
    notes: list[str] = []
    grid, hidden = read_workbook(path, options.sheet, options.quiet, notes)
    layout = find_layout(grid, options.header, options.missing_words, None, notes)
    names = frozenset(name for position, name in layout.names.items() if position in hidden)
    return dataclasses.replace(_from_grid(grid, layout, notes), hidden=names)


def _cells_of(column: pd.Series) -> Cells:
    """Columns that are neither numbers nor text are told apart by their type, and their cells stay empty."""
    kind = pd.api.types.infer_dtype(column)
    if kind in NUMBER_TYPES:
        return Cells.of_numbers(column.to_numpy(float, na_value=np.nan))
    if kind == "string":
        return Cells.of_text(column.to_numpy(object, na_value=""))
    return Cells.of_numbers(np.broadcast_to(np.nan, len(column)))


def _from_typed(path: Path, kind: str, options: Options) -> Source:
    typed = read_typed(path, kind, options.encoding)
    if (frame := typed.frame).empty:
        raise ValueError("The file is empty.")
    index, width = frame.index, frame.shape[1]
    frame = frame.reset_index(drop=not any(index.names) and index.dtype.kind == "i", allow_duplicates=True)
    names = distinct_names(list(map(str, frame.columns)))
    frame = pd.DataFrame(dict(zip(names, (as_double(column) for _, column in frame.items()), strict=True)))
    return Source(
        {name: _cells_of(column) for name, column in frame.items()},
        1 + np.arange(len(frame)),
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
