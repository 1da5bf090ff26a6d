"""A user's file as the columns to cluster, with an account of everything that was left out."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ..table import listed
from .cells import read_cells
from .codes import suspected_codes
from .identifiers import names_an_identifier, survey_metadata
from .layout import find_layout
from .numbers import Column, as_shown, parse

# A column with fewer numbers than this among its filled cells is text; with more, the rest are mistakes.
NUMERIC_SHARE = 0.7
MOST_CODES = 5
# NA is a gap anyway, so naming it says that whatever else looks like a code is a true value.
NO_MORE_CODES = "NA"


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


@dataclasses.dataclass(frozen=True)
class Spreadsheet:
    cells: pd.DataFrame  # every column of the data lines, as text
    numbers: pd.DataFrame  # the columns to cluster
    left_out: dict[str, str]
    notes: list[str]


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


def _why_not(name: str, column: Column, lines: pd.Index, unnamed_first: bool) -> str | None:
    """Why a column is not a measurement, as far as that shows without settling its decimal mark."""
    filled = (~column.missing)[lines].sum()
    if not filled:
        return "empty"
    if column.is_number[lines].sum() < NUMERIC_SHARE * filled:
        return "text"
    cells = column.cells[lines][~column.missing[lines]]
    if column.doubtful[lines].any():
        return None  # reading it gives the reason to stop
    if cells.nunique() == 1:
        return "constant"
    values = column.values["."].fillna(column.values[","])[cells.index].dropna()
    if (values % 1 != 0).any():
        # An identifier may have been saved with points between its thousands.
        grouped = cells.str.fullmatch(r"\d{1,3}(\.\d{3})*").all()
        return "identifier" if grouped and names_an_identifier(name, values.is_unique) else None
    if values.is_unique and len(values) > 4 and values.max() - values.min() == len(values) - 1:
        return "row numbers"
    padded = cells.str.match(r"0\d").any() and values.is_unique
    named = names_an_identifier(name, values.is_unique)
    return "identifier" if named or padded or (unnamed_first and values.is_unique) else None


def _named(requested: Sequence[str], names: list[str], flag: str) -> list[str]:
    wanted = [
        part for name in requested for part in ([name] if name in names else map(str.strip, name.split(",")))
    ]
    if unknown := [name for name in wanted if name not in names]:
        raise ValueError(f"{flag} names {listed(unknown)}, but the columns are {listed(names, 30)}.")
    return list(dict.fromkeys(wanted))


def read_spreadsheet(path: Path, options: Options) -> Spreadsheet:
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

    chosen, excluded = (
        _named(options.columns, names, "--columns"),
        _named(options.exclude, names, "--exclude"),
    )
    unwanted = dict.fromkeys(survey_metadata(names), "survey metadata")
    unwanted |= {
        name: "hidden" for name, position in zip(names, grid.columns, strict=True) if position in hidden
    }
    reasons = {
        name: "not requested" if name in excluded or (chosen and name not in chosen)
        else None if chosen
        else unwanted.get(name) or _why_not(name, column, lines, header is not None and name == "column_1")
        for name, column in columns.items()
    }  # fmt: skip
    used = [name for name in chosen or names if reasons[name] is None]
    marks = set().union(*(columns[name].marks(lines) for name in used))
    has_commas = any(columns[name].cells[lines].str.contains(",").any() for name in used)
    fallback = marks.pop() if len(marks) == 1 else None if marks or has_commas or delimiter == ";" else "."
    numbers = pd.DataFrame(
        {name: columns[name].read(name, lines, options.decimal, fallback) for name in used}
    )

    codes = [
        name
        for name in used
        if numbers[name].nunique() <= min(MOST_CODES, len(lines) / 10) and not (numbers[name] % 1).any()
    ]
    if not chosen and len(codes) < len(used):
        reasons |= dict.fromkeys(codes, "a few codes; name it in --columns to use it")
        numbers = numbers.drop(columns=codes)
    left_out = {name: reason for name, reason in reasons.items() if reason}
    if numbers.empty:
        reasons_in_words = ", ".join(f"{name} ({reason})" for name, reason in left_out.items())
        raise ValueError(f"No column is left to cluster: {reasons_in_words}. Choose some with --columns.")
    if NO_MORE_CODES not in options.na:
        for name, values in numbers.items():
            _refuse_codes(name, columns[name].as_typed(values))
    return Spreadsheet(grid.loc[lines].map(as_shown).set_axis(names, axis=1), numbers, left_out, notes)


def _refuse_codes(name: str, values: pd.Series) -> None:
    if len(codes := suspected_codes(values)):
        flags = " ".join(f"--na={code:.12g}" for code in codes.unique())
        raise ValueError(
            f"Line {codes.index[0]} of column {name!r} holds {codes.iloc[0]:.12g}, which looks like a code "
            f"for a missing value. Pass {flags} if it is one, and else --na={NO_MORE_CODES}."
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
