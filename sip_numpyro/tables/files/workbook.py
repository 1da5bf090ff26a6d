"""An xlsx sheet as the person who saved it saw it."""

import io
import re
import warnings
from typing import Any

import pandas as pd

from .numbers import UNCALCULATED, UNSHOWN

RAISED = {
    "superscript": str.maketrans("0123456789+-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"),
    "subscript": str.maketrans("0123456789+-", "₀₁₂₃₄₅₆₇₈₉₊₋"),
}


def _open(raw: bytes, *, values: bool) -> Any:
    import openpyxl  # slow to import, and needed only here

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
            return openpyxl.load_workbook(io.BytesIO(raw), data_only=values, rich_text=values)
    except Exception as error:  # zip and XML report damage through many types
        raise ValueError(
            f"The file is not a readable xlsx workbook ({error}). Open it and save it again as xlsx or CSV."
        ) from error


def _choose_sheet(book: Any, name: str | None, notes: list[str]) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None:
        if name not in sheets:
            raise ValueError(f"There is no sheet {name!r}. The sheets are {', '.join(map(repr, sheets))}.")
        return sheets[name]
    sizes = {
        title: sum(value is not None for row in s.values for value in row) for title, s in sheets.items()
    }
    visible = [title for title, size in sizes.items() if size and sheets[title].sheet_state == "visible"]
    if hidden := [title for title, size in sizes.items() if size and title not in visible]:
        notes.append(f"Passed over the hidden sheet(s) {', '.join(map(repr, hidden))}. --sheet reads one.")
    if not visible:
        raise ValueError(" ".join(["The workbook's visible sheets are empty.", *notes]))
    name = max(visible, key=sizes.__getitem__)
    if len(visible) > 1:
        names = ", ".join(map(repr, visible))
        notes.append(f"Read {name!r}, the largest of the sheets {names}. Choose another with --sheet.")
    return sheets[name]


def _as_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, list):  # runs of formatted text, where a raised digit is a footnote or a power
        shifts = [getattr(getattr(run, "font", None), "vertAlign", None) for run in value]
        return "".join(
            str(run).translate(RAISED.get(s or "", {})) for run, s in zip(value, shifts, strict=True)
        )
    if value is None or cell.data_type == "e":
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if re.fullmatch(r";+@?", cell.number_format):
        return f"{UNSHOWN}{value}"
    if float(value).is_integer():
        return f"{int(value):0{len(cell.number_format) if set(cell.number_format) == {'0'} else 1}}"
    # The exponent marks a stored number, whose point is a decimal point whatever the text cells use.
    return f"{value!r}e0" if re.fullmatch(r"-?\d{1,3}\.\d{3}", repr(value)) else repr(value)


def _mark_uncalculated(grid: pd.DataFrame, sheet: Any, source: Any) -> None:
    """Programs that write formulas store no result, or a 0 and a request to recalculate."""
    formulas = [sheet[cell.coordinate] for row in source.iter_rows() for cell in row if cell.data_type == "f"]
    placeholders = source.parent.calculation.fullCalcOnLoad and not any(cell.value for cell in formulas)
    for cell in formulas:
        if cell.data_type != "str" and (cell.value is None or placeholders):  # "str": the result is ""
            grid.loc[cell.row, cell.column - 1] = f"{UNCALCULATED}{source[cell.coordinate].value}"


def read_workbook(raw: bytes, name: str | None, notes: list[str]) -> tuple[pd.DataFrame, set[int]]:
    """The visible rows as text, indexed by line number, and the positions of the hidden columns."""
    sheet = _choose_sheet(_open(raw, values=True), name, notes)
    grid = pd.DataFrame([[_as_text(cell) for cell in row] for row in sheet.iter_rows()], dtype=object)
    grid = grid.set_axis(grid.index + 1)
    _mark_uncalculated(grid, sheet, _open(raw, values=False)[sheet.title])
    for merged in sheet.merged_cells.ranges:
        # A merged cell stores its value once. Text across columns is a title, and stays in the first.
        top, left = merged.min_row, merged.min_col - 1
        right = merged.max_col - 1 if merged.start_cell.data_type == "n" else left
        grid.loc[top : merged.max_row, left:right] = grid.loc[top, left]

    rows = [line for line, row in sheet.row_dimensions.items() if row.hidden or row.height == 0]
    if rows := [line for line in grid.index.intersection(rows) if grid.loc[line].any()]:
        notes.append(
            f"Left out {len(rows)} hidden or filtered line(s), from line {min(rows)} on. To use them, unhide "
            "them and save."
        )
    spans = [(c.min, c.max) for c in sheet.column_dimensions.values() if c.hidden or c.width == 0]
    return grid.drop(rows), {position for first, last in spans for position in range(first - 1, last)}
