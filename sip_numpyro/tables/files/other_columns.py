"""The columns that are not clustered: outcomes, identifiers and text."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from ..table import IDENTIFYING
from .cells import Cells
from .formats.statistical import as_dates
from .numbers import MISSING
from .reader import Spreadsheet
from .roles import is_padded

PLAIN_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}")


def _may_have_lost_spellings(sheet: Spreadsheet, cells: Cells) -> bool:
    """Whether parsed whole numbers may stand for 007, or for more digits than a float holds."""
    if not cells.num_parsed or cells.has_fractions:
        return False
    return bool(np.nanmax(np.abs(cells.parsed)) >= 2**53) or sheet.source.has_padded_numbers()


def _as_integers(cells: Cells) -> pd.Series | None:
    """If every cell is a whole number that gives back its spelling."""
    if not all(map(PLAIN_INTEGER.fullmatch, cells.spellings)) or cells.num_parsed + len(cells.spelled) < len(
        cells
    ):
        return None
    if cells.has_fractions or np.isinf(cells.parsed).any():
        return None
    values = np.nan_to_num(cells.parsed).astype(np.int64)
    values[cells.spelled] = np.array(list(map(int, cells.spellings)), np.int64)[cells.codes]
    return pd.Series(values)


def _identifiers(sheet: Spreadsheet, name: str, cells: Cells) -> pd.Series:
    """Nothing but an empty cell is missing, or among numbers a usual spelling of one."""
    if (integers := _as_integers(cells)) is not None:
        return integers
    cells = cells.spelled_out()
    is_missing = cells.spellings == ""
    if all(cell.lower() in MISSING or re.fullmatch(r"-?[\d.]+", cell) for cell in cells.spellings):
        is_missing = np.array([cell.lower() in MISSING for cell in cells.spellings])
        sheet.missing[name] = [cell for cell in cells.spellings[is_missing] if cell]
    return pd.Series(np.where(is_missing, np.nan, cells.shown)[cells.codes])


def _declared(sheet: Spreadsheet, name: str, is_identifier: bool) -> pd.Series | None:
    """A column of a file that declares its types, unless it is text or holds the user's missing codes."""
    typed, column = sheet.source.typed, sheet.columns[name]
    if typed is None or (
        name in sheet.categoricals and typed.frame[name].dtype not in (bool, object, "boolean")
    ):
        return None
    values = typed.frame[name]
    if name in typed.date_formats:
        return as_dates(values, typed.date_formats[name])
    if is_identifier:
        integers = _as_integers(column.cells) if values.dtype.kind == "f" else None
        return values.mask(values == "") if integers is None else integers
    if len(column.cells.spellings) or (name in sheet.categoricals and name in typed.value_labels):
        return None
    if column.cells.num_parsed:
        values = values.mask(sheet.measurements(name, is_clustered=False).isna())
    return values


def other_columns(sheet: Spreadsheet, names: Collection[str]) -> dict[str, pd.Series]:
    """Numbers where every cell is one beyond doubt, and else the cells as they stand."""
    found, words, source = {}, [], sheet.source
    identifiers = {n for n in names if sheet.roles[n] in IDENTIFYING and not sheet.columns[n].missing.own}
    unsure = [n for n in names if _may_have_lost_spellings(sheet, source.cells[n])]
    unsure += [n for n in identifiers if n not in unsure and _as_integers(source.cells[n]) is None]
    cells = source.cells | source.as_spelled(unsure)
    for name in names:
        if (declared := _declared(sheet, name, name in identifiers)) is not None:
            found[name] = declared
        elif name in identifiers:
            found[name] = _identifiers(sheet, name, cells[name])
        elif source.typed or sheet.roles[name] in ("text", "date", "empty") or is_padded(cells[name]):
            words.append(name)
        else:
            try:
                found[name] = sheet.measurements(name, is_clustered=False)
            except ValueError:
                words.append(name)
    found |= sheet.words([name for name in words if name in sheet.options.levels], as_levels=True)
    found |= sheet.words([name for name in words if name not in found], as_levels=False)
    return {name: found[name] for name in names}


def as_text(sheet: Spreadsheet, names: Collection[str]) -> dict[str, pd.Series]:
    """These columns as the file shows them."""
    if (typed := sheet.source.typed) is None:
        return {name: pd.Series(cells.text()) for name, cells in sheet.source.as_spelled(names).items()}
    found = {}
    for name in names:
        values = sheet.categoricals.get(name, typed.frame[name])
        values = as_dates(values, typed.date_formats[name]) if name in typed.date_formats else values
        text = values.astype(object).map(str).where(values.notna(), "")
        found[name] = text.str.removesuffix(".0") if values.dtype.kind == "f" else text
    return found
