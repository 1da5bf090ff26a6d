"""An xlsx sheet as the person who saved it saw it."""

import collections
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ....system.messages import Message, Setting, joined
from ..cells import Cells, Grid
from ..notes import Caution
from ..numbers import UNCALCULATED, UNSHOWN
from ..size import check_size, watched

RAISED = {
    "superscript": str.maketrans("0123456789+-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"),
    "subscript": str.maketrans("0123456789+-", "₀₁₂₃₄₅₆₇₈₉₊₋"),
}
# Of the unpacked workbook. That is some five million cells, which take minutes and gigabytes.
MOST_BYTES = 200_000_000


def _open(raw: bytes, quiet: bool) -> tuple[Any, Any]:
    """The workbook with its stored values, and once more with its formulas if it has any."""
    import openpyxl  # slow to import, and needed only here

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if (size := sum(part.file_size for part in archive.infolist())) > MOST_BYTES:
                raise MemoryError(
                    f"The workbook unpacks to {size / 1e6:,.0f} MB, and at most {MOST_BYTES / 1e6:.0f} MB "
                    "are read. Save the sheet as CSV, which is read far faster."
                )
            sheets = (archive.read(name) for name in archive.namelist() if name.lower().endswith(".xml"))
            has_formulas = any(re.search(rb"<(\w+:)?f[ >/]", sheet) for sheet in sheets)
        # The warnings are about styles and extensions, which hold no data.
        with warnings.catch_warnings(action="ignore"), watched(raw, quiet, 1 + has_formulas) as file:
            book = openpyxl.load_workbook(file, data_only=True, rich_text=True, keep_links=False)
            return book, openpyxl.load_workbook(file, keep_links=False) if has_formulas else None
    except MemoryError:
        raise
    except Exception as error:  # zip and XML report damage through many types
        raise ValueError(
            f"The file is not a readable xlsx workbook ({error}). Open it and save it again as xlsx or CSV."
        ) from error


def _stored_cells(sheet: Any) -> dict[tuple[int, int], Any]:
    """By row and column. The public iterators would make a cell for every place up to the farthest one."""
    return sheet._cells  # noqa: SLF001


def _choose_sheet(book: Any, name: str | None, notes: list[str]) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None:
        if name not in sheets:
            raise ValueError(f"There is no sheet {name!r}. The sheets are {', '.join(map(repr, sheets))}.")
        return sheets[name]
    sizes = {
        title: sum(cell.value is not None for cell in _stored_cells(sheet).values())
        for title, sheet in sheets.items()
    }
    visible = [title for title, size in sizes.items() if size and sheets[title].sheet_state == "visible"]
    if hidden := [title for title, size in sizes.items() if size and title not in visible]:
        notes.append(
            Message(
                "Passed over the hidden sheet(s) {}. {} reads one.",
                ", ".join(map(repr, hidden)),
                Setting("sheet"),
            )
        )
    if not visible:
        raise ValueError(joined("The workbook's visible sheets are empty.", *notes))
    name = max(visible, key=sizes.__getitem__)
    if len(visible) > 1:
        names = ", ".join(map(repr, visible))
        notes.append(
            Caution(
                "Read {!r}, the largest of the sheets {}. Choose another with {}.",
                name,
                names,
                Setting("sheet"),
            )
        )
    return sheets[name]


def _content(cell: Any) -> str | float:
    """A stored number stays one, unless its format or its length makes it a code."""
    value = cell.value
    if isinstance(value, list):  # runs of formatted text, where a raised digit is a footnote or a power
        shifts = [getattr(getattr(run, "font", None), "vertAlign", None) for run in value]
        return "".join(
            str(run).translate(RAISED.get(s or "", {})) for run, s in zip(value, shifts, strict=True)
        )
    if value is None or isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value).strip()
    if (shown_as := cell.number_format).startswith(";") and re.fullmatch(r";+@?", shown_as):
        return f"{UNSHOWN}{value}"
    if isinstance(value, int) and (abs(value) > 2**53 or (len(shown_as) > 1 and set(shown_as) == {"0"})):
        return f"{value:0{len(shown_as) if set(shown_as) == {'0'} else 1}}"
    return float(value)


def _uncalculated(sheet: Any, source: Any) -> dict[tuple[int, int], str]:
    """Programs that write formulas store no result, or a 0 and a request to recalculate."""
    formulas = {place: cell.value for place, cell in _stored_cells(source).items() if cell.data_type == "f"}
    results = {place: sheet.cell(*place) for place in formulas}
    asks_to_recalculate = getattr(source.parent.calculation, "fullCalcOnLoad", False)
    are_placeholders = asks_to_recalculate and not any(cell.value for cell in results.values())
    return {
        place: f"{UNCALCULATED}{formulas[place]}"
        for place, cell in results.items()
        if cell.data_type != "str" and (cell.value is None or are_placeholders)  # "str": the result is ""
    }


def _as_grid(contents: dict[tuple[int, int], str | float]) -> tuple[Grid, list[int]]:
    """Of the rows and the columns that hold anything, and the numbers of those columns."""
    lines = np.unique([line for line, _ in contents])
    by_column: dict[int, dict[int, str | float]] = collections.defaultdict(dict)
    for (line, column), content in contents.items():
        by_column[column][line] = content
    check_size(len(lines), len(by_column))
    columns, kept = [], sorted(by_column)
    for column in kept:
        found = [by_column[column].get(line, "") for line in lines.tolist()]
        spelled = [row for row, content in enumerate(found) if isinstance(content, str)]
        parsed = np.array([np.nan if isinstance(content, str) else content for content in found])
        columns.append(Cells.of_numbers(parsed, spelled, [found[row] for row in spelled]))
    return Grid(
        columns, lines, np.full(len(lines), len(kept)), np.setdiff1d(np.arange(lines[-1]), lines)
    ), kept


def read_workbook(path: Path, name: str | None, quiet: bool, notes: list[str]) -> tuple[Grid, set[int]]:
    """The visible rows, and the positions of the hidden columns among the grid's."""
    book, with_formulas = _open(path.read_bytes(), quiet)
    sheet = _choose_sheet(book, name, notes)
    contents = {
        place: found for place, cell in _stored_cells(sheet).items() if (found := _content(cell)) != ""
    }
    contents |= _uncalculated(sheet, with_formulas[sheet.title]) if with_formulas else {}
    for merged in sheet.merged_cells.ranges:
        # A merged cell stores its value once. Text across columns is a title, and stays in the first.
        if (content := contents.get((merged.min_row, merged.min_col))) is not None:
            places = merged.left if isinstance(content, str) else merged.cells
            contents |= dict.fromkeys(places, content)

    unseen = {line for line, row in sheet.row_dimensions.items() if row.hidden or row.height == 0}
    if hidden := unseen.intersection(line for line, _ in contents):
        notes.append(
            Caution(
                f"Left out {len(hidden)} hidden or filtered line(s), from line {min(hidden)} on. To use "
                "them, unhide them and save."
            )
        )
    if not (contents := {place: content for place, content in contents.items() if place[0] not in unseen}):
        raise ValueError(joined(f"The sheet {sheet.title!r} is empty.", *notes))
    grid, columns = _as_grid(contents)
    spans = [(c.min, c.max) for c in sheet.column_dimensions.values() if c.hidden or c.width == 0]
    unseen_columns = {
        p for p, column in enumerate(columns) if any(low <= column <= high for low, high in spans)
    }
    return grid._replace(blank_lines=np.setdiff1d(grid.blank_lines, list(unseen))), unseen_columns
