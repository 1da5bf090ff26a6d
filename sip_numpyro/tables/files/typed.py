"""Files that declare the types of their columns: Parquet, SPSS and Stata."""

import importlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...system.files import refusal
from ..levels import plain

# By the first bytes of a file. Stata's older formats have only a version number there.
SIGNATURES = {b"PAR1": "Parquet", b"$FL2": "SPSS", b"$FL3": "SPSS", b"<stata_dta>": "Stata"}
SUFFIXES = {".parquet": "Parquet", ".sav": "SPSS", ".zsav": "SPSS", ".dta": "Stata"}
# The module that reads each, and the extra that installs it.
READERS = {
    "Parquet": ("pyarrow.parquet", "parquet"),
    "SPSS": ("pyreadstat", "spss"),
    "Stata": ("pyreadstat", "stata"),
}


class Typed(NamedTuple):
    frame: pd.DataFrame
    value_labels: dict[str, dict[Any, str]]
    column_labels: dict[str, str]
    measures: dict[str, str]  # SPSS's: nominal, ordinal or scale


def typed_format(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            start = file.read(16)
    except PermissionError as error:
        raise refusal(path, "read") from error
    by_content = (name for signature, name in SIGNATURES.items() if start.startswith(signature))
    return next(by_content, SUFFIXES.get(path.suffix.lower()))


def _reader(kind: str) -> Any:
    module, extra = READERS[kind]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'Reading {kind} files needs {module.partition(".")[0]}. Install the extra "{extra}", as in '
            f'pip install ".[{extra}]".'
        ) from error


def _with_labels(codes: pd.Series, labels: dict[Any, str], measure: str) -> pd.Series:
    """Labels replace the codes if all have one, or if most do and the variable is declared nominal."""
    found = set(map(plain, codes.dropna().unique()))
    is_nominal = measure == "nominal" and 2 * len(found & labels.keys()) > len(found)
    if not (found and (found <= labels.keys() or is_nominal)):
        return codes
    # A level of a scale that nobody chose still takes its place in it.
    numbers = [code for code in found if not isinstance(code, str)]
    between = {
        code
        for code in labels
        if numbers and not isinstance(code, str) and min(numbers) < code < max(numbers)
    }
    kept = sorted(found | between)
    names = [labels.get(code, str(code)) for code in kept]
    names = [
        name if names.count(name) == 1 else f"{name} ({code})" for code, name in zip(kept, names, strict=True)
    ]
    positions = pd.Index(kept).get_indexer(codes.astype(object).map(plain, na_action="ignore"))
    return pd.Series(pd.Categorical.from_codes(positions, names, ordered=measure == "ordinal"), codes.index)


def _read_statistical(reader: Any, path: Path, kind: str, encoding: str | None) -> Typed:
    """Values that the file declares missing arrive as NaN."""
    frame, meta = (reader.read_sav if kind == "SPSS" else reader.read_dta)(str(path), encoding=encoding)
    value_labels = {
        name: {plain(code): str(label) for code, label in labels.items()}
        for name, labels in meta.variable_value_labels.items()
    }
    for name, column in frame.items():
        if pd.api.types.infer_dtype(column) == "string":
            frame[name] = column.mask(column.str.strip() == "")
        elif column.dtype == object and pd.api.types.infer_dtype(column) in ("integer", "floating", "empty"):
            frame[name] = column.astype(float)
    return Typed(
        frame,
        value_labels,
        {name: x for name, x in meta.column_names_to_labels.items() if x},
        meta.variable_measure,
    )


def read_typed(path: Path, kind: str, encoding: str | None, as_numbers: set[str], missing: set[Any]) -> Typed:
    """Columns in ``as_numbers`` keep their codes. ``missing`` holds further codes and spellings of a gap."""
    reader = _reader(kind)
    try:
        if kind == "Parquet":
            typed = Typed(reader.read_table(path).to_pandas(), {}, {}, {})
        else:
            typed = _read_statistical(reader, path, kind, encoding)
    except PermissionError:
        raise
    except Exception as error:  # the readers report damage through types of their own
        raise ValueError(
            f"{path} cannot be read as a {kind} file: {error}. Save it again, or as CSV."
        ) from error
    frame = typed.frame
    frame = frame.reset_index(
        drop=not any(frame.index.names) and frame.index.dtype.kind == "i", allow_duplicates=True
    )
    for position, (name, column) in enumerate(frame.items()):
        if missing and column.dtype.kind != "b" and (is_code := column.isin(missing)).any():
            column = column.mask(is_code)
        if name in typed.value_labels and name not in as_numbers:
            column = _with_labels(column, typed.value_labels[name], typed.measures.get(name, "unknown"))
        frame.isetitem(position, column)
    return typed._replace(frame=frame)


def as_text(column: pd.Series) -> pd.Series:
    """As a CSV file would hold it."""
    if column.dtype.kind == "f":
        cells = pd.Series(
            column.to_numpy(np.float32 if column.dtype.itemsize == 4 else float, na_value=np.nan).astype(str),
            column.index,
        )
        return cells.str.removesuffix(".0").where(column.notna(), "").astype(object)
    return column.astype(object).map(str).where(column.notna(), "").astype(object)
