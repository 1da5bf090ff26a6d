"""Any file as named columns of text, before it is decided which of them to cluster."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ..levels import plain
from .cells import read_cells
from .layout import find_layout
from .numbers import Column, as_shown, parse, values_of
from .typed import Typed, as_text, read_typed, typed_format


@dataclasses.dataclass(frozen=True)
class Options:
    columns: Sequence[str] = ()
    exclude: Sequence[str] = ()
    na: Sequence[str] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None
    categorical: Sequence[str] = ()
    rounded: Sequence[str] = ()
    count: Sequence[str] = ()
    identifiers: Sequence[str] = ()


@dataclasses.dataclass(frozen=True)
class Source:
    columns: dict[str, Column]
    lines: pd.Index  # those that hold data
    notes: list[str]
    delimiter: str | None = None
    hidden: frozenset[str] = frozenset()
    has_header: bool = True
    typed: Typed | None = None  # where the file declares its types


def _distinct_names(cells: Sequence[str]) -> list[str]:
    names: list[str] = []
    for position, cell in enumerate(cells, 1):
        name = " ".join(cell.split()) or f"column_{position}"
        names.append(name if name not in names else f"{name}_{position}")
    return names


def _check_widths(present: pd.DataFrame, grid: pd.DataFrame, header: int | None, lines: pd.Index) -> None:
    """A line with extra or missing delimiters would shift its cells into other columns."""
    widths = present.sum(axis=1)
    usual = widths[lines].mode()[0] if header is None else max(widths[header], widths[lines].mode()[0])
    spills = (grid.loc[lines, grid.columns >= usual] != "").any(axis=1)
    if (
        wrong := spills | (widths[lines] < widths[lines].mode()[0]) & (widths[lines] <= grid.columns.max())
    ).any():
        raise ValueError(
            f"Line {wrong.idxmax()} has {widths[wrong.idxmax()]} cells, but the others have {usual}. Look "
            "for a missing or unquoted delimiter there, or pass --delimiter."
        )


def _refuse_split_decimals(cells: pd.DataFrame) -> None:
    if cells.iloc[:, 0].str.fullmatch(r"-?\d+").all() and cells.iloc[:, 1].str.fullmatch(r"\d*").all():
        raise ValueError(
            f"Line {cells.index[0]} may be two whole numbers, or one with a decimal comma. For one column "
            "pass --delimiter ';'. For two, give each a name in the header."
        )


def _shift_for_row_names(headings: list[str], first_column: pd.Series) -> list[str]:
    """R's write.table leaves the column of row names out of the header."""
    counts_up = first_column.str.fullmatch(r"\d+").all() and first_column.astype(int).is_monotonic_increasing
    if (
        headings.count("") == 1
        and first_column.is_unique
        and (counts_up or parse(first_column, ".").isna().all())
    ):
        return ["", *headings[:-1]]
    raise ValueError(
        "The data lines have more cells than the header. If commas are both the delimiter and the decimal "
        "mark, save the file with semicolons."
    )


def _from_cells(path: Path, options: Options) -> Source:
    notes: list[str] = []
    raw, delimiter, hidden = read_cells(path, options.encoding, options.delimiter, options.sheet, notes)
    grid = raw.fillna("").map(lambda cell: cell.replace("\u200b", "").strip()).astype(object)
    grid = grid.loc[(grid != "").any(axis=1), (grid != "").any(axis=0)]
    if grid.empty:
        raise ValueError("The file is empty.")
    parsed = {position: Column(cells, options.na) for position, cells in grid.items()}
    header, heading_lines, lines = find_layout(grid, parsed, options.header, notes)
    if not len(lines):
        raise ValueError("The file has no data lines below its header.")
    present = raw.loc[grid.index].notna()
    _check_widths(present, grid, header, lines)
    grid = grid.loc[:, (grid.loc[lines if header is None else [header, *lines]] != "").any(axis=0)]
    headings = [""] * grid.shape[1] if header is None else list(grid.loc[header])
    if header is not None and present.loc[header].sum() < present.loc[lines[0]].sum() and not headings[-1]:
        headings = _shift_for_row_names(headings, parsed[grid.columns[0]].cells[lines])
    elif header is None and delimiter == "," and grid.shape[1] == 2 and lines[0] != present.index[0]:
        _refuse_split_decimals(grid.loc[lines])
    else:
        for line in reversed(heading_lines):  # a name that the header lacks may stand in another heading
            spare = [cell if not re.fullmatch(r"[({\[].*", cell) else "" for cell in grid.loc[line]]
            headings = [own or other for own, other in zip(headings, spare, strict=True)]
    names = _distinct_names([as_shown(heading) for heading in headings])
    columns = {name: parsed[position] for name, position in zip(names, grid.columns, strict=True)}
    unseen = frozenset(name for name, position in zip(names, grid.columns, strict=True) if position in hidden)
    return Source(columns, lines, notes, delimiter, unseen, header is not None)


def _from_typed(path: Path, kind: str, options: Options) -> Source:
    as_numbers = {
        part.strip() for name in (*options.rounded, *options.count) for part in (name, *name.split(","))
    }
    missing = {*options.na, *map(plain, values_of(options.na))}
    typed = read_typed(path, kind, options.encoding, as_numbers, missing)
    if typed.frame.empty:
        raise ValueError("The file is empty.")
    lines = pd.RangeIndex(1, len(typed.frame) + 1)
    frame = typed.frame.set_axis(lines).set_axis(_distinct_names(list(map(str, typed.frame.columns))), axis=1)
    columns = {
        name: Column(as_text(column), options.na, column.dtype.kind in "iuf")
        for name, column in frame.items()
    }
    return Source(columns, lines, [], typed=typed._replace(frame=frame))


def read_source(path: Path, options: Options) -> Source:
    kind = typed_format(path)
    return _from_cells(path, options) if kind is None else _from_typed(path, kind, options)
