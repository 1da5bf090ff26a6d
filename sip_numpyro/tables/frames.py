"""Polars, Arrow and other frames as pandas has them, without the need of pyarrow."""

import sys
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd


def as_double(column: pd.Series) -> pd.Series:
    """Single precision as it prints, so that 2.7 is not 2.7000000477. Other columns pass through."""
    if column.dtype.kind != "f" or column.dtype.itemsize != 4:
        return column
    codes, found = pd.factorize(column.to_numpy(np.float32, na_value=np.nan))
    return pd.Series(
        np.append(found.astype(str).astype(float), np.nan)[codes], column.index, name=column.name
    )


def exact_integers(cells: list[int | None]) -> Any:
    """With their missing values, and not as floats, which cannot tell long identifiers apart."""
    return pd.array(cells, "UInt64" if any(cell and cell >= 2**63 for cell in cells) else "Int64")


def _series(column: nw.Series) -> pd.Series:
    dtype = column.dtype
    if dtype == nw.Categorical and column.implementation.is_pyarrow():
        cells = column.to_native().to_pandas().array  # with the dictionary's order and its unused entries
    elif dtype.is_integer() and column.null_count():
        cells = exact_integers(column.to_list())
    elif dtype == nw.Enum:
        cells = pd.Categorical(column.to_list(), dtype.categories, ordered=True)  # type: ignore[attr-defined]
    elif dtype == nw.Categorical:
        cells = pd.Categorical(column.to_list())
    elif dtype == nw.Boolean and column.null_count():
        cells = pd.array(column.to_list(), "boolean")
    else:
        cells = column.to_numpy() if dtype.is_integer() or dtype.is_float() else column.to_list()
    return pd.Series(cells, name=column.name or None)


def _wrapped(y: Any) -> Any:
    wrapped = nw.from_native(y, allow_series=True, pass_through=True)
    # Narwhals knows Arrow's tables and chunked arrays, but not the batches and arrays that they are made of.
    if (
        wrapped is y
        and (arrow := sys.modules.get("pyarrow"))
        and isinstance(y, arrow.RecordBatch | arrow.Array)
    ):
        return _wrapped(arrow.table(y) if isinstance(y, arrow.RecordBatch) else arrow.chunked_array([y]))
    return wrapped


def is_foreign(y: Any) -> bool:
    if isinstance(y, pd.DataFrame | pd.Series):
        return False
    return isinstance(_wrapped(y), nw.DataFrame | nw.LazyFrame | nw.Series)


def as_pandas(y: Any) -> Any:
    """Anything that is no frame or column of another library passes through."""
    if not is_foreign(y):
        return y
    wrapped = _wrapped(y)
    if isinstance(wrapped, nw.Series):
        return _series(wrapped)
    frame = wrapped.collect() if isinstance(wrapped, nw.LazyFrame) else wrapped
    return pd.DataFrame({name: _series(frame[name]) for name in frame.columns})
