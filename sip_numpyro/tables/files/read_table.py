"""``read_table``: a whole file as a DataFrame."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import pandas as pd

from ...system.caution import warn
from ..checks import DataWarning
from ..table import IDENTIFYING, listed
from .cells import GUESSED_ENCODING
from .codes import suspected_codes
from .reader import NO_MORE_CODES, Options, Spreadsheet, as_words, named, read_spreadsheet

LISTS = ("columns", "exclude", "na", "categorical", "rounded", "count")


def _left_out_column(sheet: Spreadsheet, name: str, options: Options) -> pd.Series:
    """Numbers where every cell is one beyond doubt, and else the cells as they stand."""
    source, column = sheet.source, sheet.source.columns[name]
    words = as_words(source, name, options.na)
    cells = sheet.cells[name][words.notna()]
    if sheet.left_out[name] in IDENTIFYING or cells.str.match(r"0\d").any():
        is_plain = words.notna().all() and cells.str.fullmatch(r"0|-?[1-9]\d{0,17}").all()
        return (
            cells.astype("int64") if is_plain and (source.typed is None or words.dtype.kind == "f") else words
        )
    if source.typed is None and not (
        column.is_text[source.lines].any() or column.missing[source.lines].all()
    ):
        try:
            words = column.read(name, source.lines, options.decimal, sheet.decimal)
        except ValueError:
            return words
    if words.dtype.kind in "iuf" and NO_MORE_CODES not in options.na and len(codes := suspected_codes(words)):
        sheet.notes.append(
            note := f"Column {name!r} holds {codes.iloc[0]:.12g}, which looks like a code for a gap."
        )
        warn(f"{note} If it is one, name it in na.", DataWarning)
    return words


def all_columns(sheet: Spreadsheet, options: Options, names: list[str]) -> pd.DataFrame:
    columns = {
        n: sheet.numbers[n] if n in sheet.numbers else _left_out_column(sheet, n, options) for n in names
    }
    return pd.DataFrame(columns, sheet.numbers.index).reset_index(drop=True).infer_objects()


def read_table(path: str | os.PathLike, *, index: Any = None, **options: Any) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, Parquet, SPSS or Stata file as the command does, and keep all of its columns.

    Identifiers and text stay as they are, declared missing values become gaps, and value labels become
    categories. ``attrs`` of the result has ``"columns"``, those that the command would cluster;
    ``"left_out"``, the others with the reasons; ``"notes"`` on what was skipped or guessed; and the file's
    ``"value_labels"`` and ``"column_labels"``.

    :param index: the column, or columns, that identify a row. Results then carry them.
    :param options: the command's flags for reading: ``columns``, ``exclude``, ``na``, ``categorical``,
        ``rounded``, ``count``, ``encoding``, ``delimiter``, ``decimal``, ``header`` and ``sheet``.

    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "people.csv"
    >>> _ = path.write_text("id;town;height\\n007;Graz;1,62\\n012;Linz;1,80\\n031;Graz;n/a\\n")
    >>> table = sip.read_table(path, index="id")
    >>> table.attrs["columns"], float(table.loc["012", "height"])
    (['height'], 1.8)
    """
    known = [field.name for field in dataclasses.fields(Options) if field.name != "identifiers"]
    if unknown := options.keys() - set(known):
        raise TypeError(
            f"read_table has no option {listed(unknown)}. It has {listed(['index', *known], 20)}."
        )

    def as_list(value: Any) -> list[str]:
        return [] if value is None else list(map(str, value if pd.api.types.is_list_like(value) else [value]))

    lists, keys = {name: as_list(options.get(name)) for name in LISTS}, as_list(index)
    given = Options(**{**options, **lists, "identifiers": keys})
    sheet = read_spreadsheet(Path(path), given, may_be_empty=True)
    for note in sheet.notes:
        if note.startswith(GUESSED_ENCODING):  # the labels may be garbled
            warn(note.replace("--encoding", "encoding="), DataWarning)
    frame, typed = all_columns(sheet, given, list(sheet.cells)), sheet.source.typed
    frame = frame.set_index(named(keys, list(frame), "index")) if keys else frame
    frame.attrs = {
        "columns": list(sheet.numbers),
        "left_out": sheet.left_out,
        "notes": sheet.notes,
        "value_labels": typed.value_labels if typed else {},
        "column_labels": typed.column_labels if typed else {},
    }
    return frame
