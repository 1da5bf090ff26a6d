"""``read_table``: a whole file as a DataFrame."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ...system.caution import DataWarning, warn
from ..keywords import checked_limits
from ..levels import plain
from ..table import listed
from .notes import Caution
from .options import Options, column_types, named
from .other_columns import other_columns
from .reader import Spreadsheet, read_spreadsheet

LISTS = ("columns", "exclude", "categorical", "rounded", "count")


def _as_list(value: Any) -> list[str]:
    values = [] if value is None else value if pd.api.types.is_list_like(value) else [value]
    return [str(plain(value)) for value in values]


def _options(index: Any, given: dict[str, Any]) -> Options:
    known = [
        field.name
        for field in dataclasses.fields(Options)
        if field.name not in ("identifiers", "set_aside", "auto")
    ]
    if unknown := given.keys() - set(known):
        raise TypeError(
            f"read_table has no option {listed(unknown)}. It has {listed(['index', *known], 20)}."
        )
    na, levels = given.get("na"), given.get("levels") or {}
    if not isinstance(levels, Mapping) or any(isinstance(order, set) for order in levels.values()):
        raise TypeError(
            f'levels must be a dict of lists, such as {{"pain": ["low", "high"]}}, got {levels!r}.'
        )
    if isinstance(na, Mapping):
        na = [f"{name}={code}" for name, codes in na.items() for code in _as_list(codes) or [""]]
    converted: dict[str, Any] = {
        **{name: _as_list(given.get(name)) for name in LISTS},
        "na": _as_list(na),
        "levels": {str(name): _as_list(order) for name, order in levels.items()},
        "limits": checked_limits(given.get("limits")) or {},
        "identifiers": _as_list(index),
    }
    return Options(**given | converted)


def _whole(sheet: Spreadsheet) -> pd.DataFrame:
    # Columns that only the command would take for categories keep the type that they have in any other file.
    asked = column_types(sheet.options, sheet.columns)
    others = other_columns(
        sheet, [*sheet.left_out, *(name for name in sheet.column_types if name not in asked)]
    )
    columns = {name: others[name] if name in others else sheet.numbers[name] for name in sheet.columns}
    frame = pd.DataFrame(
        {n: x.infer_objects() if x.dtype == object else x for n, x in columns.items()}, copy=False
    )
    if keys := named(sheet.options.identifiers, sheet.columns, "index"):
        return frame.set_index(keys)
    if (index := sheet.source.index) is not None:
        return frame.drop(columns=list(sheet.source.index_columns)).set_axis(index)
    return frame


def read_table(path: str | os.PathLike, *, index: Any = None, **options: Any) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, Parquet, SPSS or Stata file as the command does, and keep all of its columns.

    Identifiers and text stay as they are, declared missing values become NaN, and value labels become
    categories. Every line that is skipped draws a warning. ``attrs`` of the result has ``"columns"``, those
    that the command would cluster; ``"left_out"``, the others with the reasons; ``"notes"`` on what was
    skipped, guessed or read as missing; and the file's ``"value_labels"`` and ``"column_labels"``. If an
    SPSS file weights its cases, ``"weights"`` names that column.

    :param index: the column, or columns, that identify a row. Results then carry them.
    :param options: the command's flags for reading: ``columns``, ``exclude``, ``na``, ``categorical``,
        ``rounded``, ``count``, ``levels``, ``limits``, ``encoding``, ``delimiter``, ``decimal``, ``header``,
        ``sheet`` and ``quiet``. ``na`` is a list for the whole file, or a dict by column. ``levels`` gives
        the order of ratings in words. ``limits`` admits cells such as ``<5``, and ``fit`` takes them over.

    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "people.csv"
    >>> _ = path.write_text("id;pain;height\\n007;high;1,62\\n012;low;1,80\\n031;low;99\\n")
    >>> table = sip.read_table(path, index="id", na={"height": 99}, levels={"pain": ["low", "high"]})
    >>> table.attrs["columns"], float(table.loc["012", "height"]), table["pain"].max()
    (['pain', 'height'], 1.8, 'high')
    """
    given = _options(index, options)
    frame = _whole(sheet := read_spreadsheet(Path(path), given, may_be_empty=True))
    for note in sheet.notes:
        if isinstance(note, Caution):
            warn(note, DataWarning)
    typed = sheet.source.typed
    frame.attrs = {
        "columns": list(sheet.numbers),
        "left_out": {name: str(reason) for name, reason in sheet.left_out.items()},
        "notes": list(map(str, sheet.notes)),
        "value_labels": dict(typed.value_labels) if typed else {},
        "column_labels": dict(typed.column_labels) if typed else {},
        **({"weights": typed.weights} if typed and typed.weights else {}),
        **({"limits": dict(given.limits)} if given.limits else {}),
    }
    return frame
