"""Files that declare the types of their columns: Parquet, SPSS and Stata."""

from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from ...frames import exact_integers
from ..grid import Cells, check_size
from .statistical import Typed, read_statistical

# By the first bytes of a file. Stata's older formats have only a version number there.
SIGNATURES = {b"PAR1": "Parquet", b"$FL2": "SPSS", b"$FL3": "SPSS", b"<stata_dta>": "Stata"}
SUFFIXES = {".parquet": "Parquet", ".sav": "SPSS", ".zsav": "SPSS", ".por": "SPSS portable", ".dta": "Stata"}
NUMBER_TYPES = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


def typed_format(path: Path, start: bytes) -> str | None:
    """``start`` holds the file's first bytes."""
    by_content = (name for signature, name in SIGNATURES.items() if start.startswith(signature))
    return next(by_content, SUFFIXES.get(path.suffix.lower()))


def _read_parquet(path: Path) -> pd.DataFrame:
    """A file, or a folder of them, with the index that pandas stored."""
    dataset = parquet.ParquetDataset(path)
    check_size(sum(part.count_rows() for part in dataset.fragments), len(dataset.schema))
    for part in dataset.fragments:
        # Arrow would take the first file's columns, and drop or invent the others without a word.
        if set(part.physical_schema.names) != set(dataset.fragments[0].physical_schema.names):
            raise ValueError(f"{Path(part.path).name} has other columns than the folder's first file")
    table = dataset.read()
    frame, described = table.to_pandas(), table.schema.pandas_metadata or {}
    declared = {column["field_name"]: column for column in described.get("columns", ())}
    stored = [
        place
        for place, name in enumerate(table.column_names)
        if name not in described.get("index_columns", ())
    ]
    for position, place in enumerate(stored):
        cells, column = table.column(place), declared.get(table.column_names[place], {})
        values = frame.iloc[:, position]
        if "int" in str(cells.type)[:4] and values.dtype.kind == "f":
            values = pd.Series(exact_integers(cells.to_pylist()), frame.index)
        if column.get("pandas_type") == "categorical" and values.dtype != "category":
            values = values.astype(pd.CategoricalDtype(ordered=column["metadata"]["ordered"]))
        if values.dtype != frame.dtypes.iloc[position]:
            frame.isetitem(position, values)
    return frame


def read_typed(path: Path, kind: str, encoding: str | None) -> Typed:
    try:
        return Typed(_read_parquet(path)) if kind == "Parquet" else read_statistical(path, kind, encoding)
    except (PermissionError, MemoryError, ImportError):
        raise
    except Exception as error:  # the readers report damage through types of their own
        raise ValueError(
            f"{path} cannot be read as a {kind} file: {error}. Save it again, or as CSV."
        ) from error


def cells_of(column: pd.Series) -> Cells:
    """Columns that are neither numbers nor text are told apart by their type, and their cells stay empty."""
    kind = pd.api.types.infer_dtype(column)
    if kind in NUMBER_TYPES and kind != "integer":
        column = column.astype(float).convert_dtypes()  # whole numbers are then written out in full
    values = pa.array(column) if kind in (*NUMBER_TYPES, "string") else pa.nulls(len(column))
    return pa.chunked_array(values.cast(pa.string()).fill_null(""))
