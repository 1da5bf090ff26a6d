"""The columns that are not clustered: outcomes, identifiers and text."""

import contextlib
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa

from ..table import IDENTIFYING
from .column import Column
from .formats.statistical import as_dates
from .grid import is_filled, matches
from .numbers import MISSING
from .reader import Spreadsheet
from .roles import is_padded


def _as_integers(column: Column) -> pd.Series | None:
    """If every cell is a whole number that gives back its spelling."""
    with contextlib.suppress(pa.ArrowInvalid):
        column.cells[:1].cast(pa.int64())  # text fails sooner here
        if (values := column.cells.cast(pa.int64())).cast(pa.string()).equals(column.cells):
            return pd.Series(np.array(values))
    return None


def _identifiers(sheet: Spreadsheet, column: Column) -> pd.Series:
    """Nothing but an empty cell is a gap, or among numbers a usual spelling of one."""
    if (integers := _as_integers(column)) is not None:
        return integers
    is_gap, is_word = ~is_filled(column.cells), ~matches(column.cells, r"^-?[\d.]*\d[\d.]*$")
    if all(cell.as_py().lower() in MISSING for cell in column.cells.filter(is_word)):
        is_gap = is_word
        sheet.gaps[column.name] = [cell for cell in column.distinct(is_gap) if cell]
    return column.text().mask(is_gap)


def _declared(sheet: Spreadsheet, name: str, is_identifier: bool) -> pd.Series | None:
    """A column of a file that declares its types, unless it is text or holds the user's codes for gaps."""
    typed, column = sheet.source.typed, sheet.columns[name]
    if typed is None or (
        name in sheet.categoricals and typed.frame[name].dtype not in (bool, object, "boolean")
    ):
        return None
    values = typed.frame[name]
    if name in typed.date_formats:
        return as_dates(values, typed.date_formats[name])
    if is_identifier:
        integers = _as_integers(column) if values.dtype.kind == "f" else None
        return values.mask(values == "") if integers is None else integers
    is_text = pd.api.types.infer_dtype(values) == "string"
    if is_text or (name in sheet.categoricals and name in typed.value_labels):
        return None
    if column.mark and is_filled(column.cells).any():
        values = values.mask(sheet.measurements(name, is_clustered=False).isna())
    return values


def other_columns(sheet: Spreadsheet, names: Collection[str]) -> dict[str, pd.Series]:
    """Numbers where every cell is one beyond doubt, and else the cells as they stand."""
    found, words, source = {}, [], sheet.source
    identifiers = {n for n in names if sheet.roles[n] in IDENTIFYING and not sheet.columns[n].gaps.own}
    for name in names:
        if (declared := _declared(sheet, name, name in identifiers)) is not None:
            found[name] = declared
        elif name in identifiers:
            found[name] = _identifiers(sheet, sheet.columns[name])
        elif source.typed or sheet.roles[name] in ("text", "date", "empty") or is_padded(sheet.columns[name]):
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
        return {name: sheet.columns[name].text() for name in names}
    found = {}
    for name in names:
        values = sheet.categoricals.get(name, typed.frame[name])
        values = as_dates(values, typed.date_formats[name]) if name in typed.date_formats else values
        text = values.astype(object).map(str).where(values.notna(), "")
        found[name] = text.str.removesuffix(".0") if values.dtype.kind == "f" else text
    return found
