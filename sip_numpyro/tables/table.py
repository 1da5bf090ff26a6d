"""Users' data as a matrix of numbers with names."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jax import Array
from jaxtyping import Float
from scipy import sparse

from ..distributions.arguments import is_traced

NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty"}


def listed(names: Iterable[Any], most: int = 6) -> str:
    """Names for a message."""
    shown = [repr(name) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


@dataclasses.dataclass(frozen=True)
class Table:
    values: Float[np.ndarray, "rows columns"]  # float64, NaN in gaps
    names: tuple[str, ...] | None = None  # None: the input had no column names

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names or tuple(f"x{index}" for index in range(self.values.shape[1]))

    def columns_where(self, chosen: np.ndarray) -> str:
        labels = self.names or range(self.values.shape[1])
        return listed(label for label, keep in zip(labels, chosen, strict=True) if keep)

    def select(self, columns: list[int]) -> "Table":
        return Table(self.values[:, columns], tuple(self.columns[column] for column in columns))

    def matching(self, y: Any, label: str = "y") -> "Table":
        """New rows with this table's columns, matched by name where both have names."""
        names = list(self.columns)
        if isinstance(y, pd.Series) and self.names and set(names) <= set(map(str, y.index)):
            y = y.to_frame().T
        elif isinstance(y, Mapping) and all(np.ndim(value) == 0 for value in y.values()):
            y = [y]
        if (frame := None if isinstance(y, pd.Series) else _named_frame(y, label)) is not None:
            given = list(map(str, frame.columns))
            if not self.names and set(given) == set(positions := list(map(str, range(len(names))))):
                names = positions
            absent = [name for name in names if name not in given]
            if absent and self.names and _has_names(frame):
                raise ValueError(
                    f"{label} lacks the column(s) {listed(absent)} that the model was fitted to."
                )
            y = frame if absent else frame.set_axis(given, axis=1)[names]
        table, width = as_table(y, label), self.values.shape[1]
        if table.values.shape[1] != width:
            hint = f" Pass one row with shape (1, {width})." if table.values.size == width else ""
            raise ValueError(
                f"{label} has {table.values.shape[1]} column(s), but the model was fitted to {width}.{hint}"
            )
        return Table(table.values, self.names)


def _has_names(frame: pd.DataFrame) -> bool:
    return list(frame.columns) != list(range(frame.shape[1]))


def check_shape(shape: tuple[int, ...], label: str = "y") -> None:
    if len(shape) not in (1, 2):
        raise ValueError(
            f"{label} has {len(shape)} dimensions, with shape {shape}. Reshape it to (rows,) or (rows, "
            "columns)."
        )
    if 0 in shape:
        raise ValueError(f"{label} is empty, with shape {shape}. It needs at least one row and one column.")


def _from_mapping(columns: Mapping, label: str) -> pd.DataFrame:
    """Series are joined on their index, in the order of the first."""
    indexes = [column.index for column in columns.values() if isinstance(column, pd.Series)]
    if not all(len(index.symmetric_difference(indexes[0])) == 0 for index in indexes):
        raise ValueError(f"The Series in {label} have different rows. Join them into one DataFrame first.")
    return pd.DataFrame(dict(columns), index=indexes[0] if indexes else None)


def _named_frame(y: Any, label: str) -> pd.DataFrame | None:
    """The input as a DataFrame, if it is of a kind that can name its columns."""
    if isinstance(y, pd.Series):
        return y.to_frame()
    if isinstance(y, pd.DataFrame):
        return y
    if isinstance(y, Mapping):
        return _from_mapping(y, label)
    if (
        isinstance(y, list | tuple)
        and y
        and all(isinstance(row, Mapping | pd.Series) or hasattr(row, "_fields") for row in y)
    ):
        return pd.DataFrame(list(y))
    if isinstance(y, np.ndarray) and y.dtype.names:
        return pd.DataFrame(np.atleast_1d(y))
    if isinstance(y, xr.DataArray) and y.ndim == 2:
        return pd.DataFrame(y.to_pandas())
    # Arrow's tables list arrays under ``columns``, and Polars's list names.
    if hasattr(y, "to_pandas") and (names := getattr(y, "column_names", None) or getattr(y, "columns", None)):
        return pd.DataFrame(
            {i: np.asarray(y[i] if hasattr(y, "column_names") else y[name]) for i, name in enumerate(names)}
        ).set_axis(names, axis=1)
    return None


def _as_frame(y: Any, label: str) -> pd.DataFrame:
    if (frame := _named_frame(y, label)) is not None:
        return frame
    if sparse.issparse(y):
        raise TypeError(
            f"{label} is a sparse matrix, but a mixture reads every cell. Pass {label}.toarray()."
        )
    if np.ma.isMaskedArray(y):
        y = np.ma.filled(y.astype(float), np.nan)
    try:
        array = np.asarray(y)
    except ValueError as error:
        raise ValueError(f"The rows of {label} differ in length. Give every row all columns.") from error
    check_shape(array.shape, label)
    # NumPy turns a list with one string in it into strings throughout, which would hide the culprit.
    array = np.asarray(y, object) if array.dtype.kind in "US" else array
    return pd.DataFrame(array.reshape(len(array), -1), copy=False)


def _is_numeric(column: pd.Series) -> bool:
    if column.dtype == object:
        return pd.api.types.infer_dtype(column, skipna=True) in NUMERIC_KINDS
    return column.dtype.kind in "biuf"


def as_table(y: Any, label: str = "y") -> Table:
    """Accept lists, arrays, Series and DataFrames of finite numbers; gaps pass as NaN."""
    if isinstance(y, Table):
        return y
    frame = _as_frame(y, label)
    check_shape(frame.shape, label)
    if others := [name for name, column in frame.items() if not _is_numeric(column)]:
        raise ValueError(
            f"Column(s) {listed(others)} of {label} hold text, dates, categories or other values that are "
            "not real numbers. Leave them out, or convert them to numbers."
        )
    names = tuple(map(str, frame.columns)) if _has_names(frame) else None
    if names and len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(
            f"{label} has duplicated column names: {listed(repeated)}. Drop or rename the copies."
        )
    values = np.column_stack([column.to_numpy(float, na_value=np.nan) for _, column in frame.items()])
    table, infinite = Table(values, names), np.isinf(values)
    if infinite.any():
        raise ValueError(
            f"{label} has {infinite.sum()} infinite value(s), in column(s) "
            f"{table.columns_where(infinite.any(0))}, first in row {infinite.any(1).argmax()}. Replace them "
            "with finite numbers, or remove those rows."
        )
    return table


def as_matrix(y: Any, label: str = "y") -> Any:
    """Concrete input as NumPy float64. Traced and sharded arrays stay in JAX."""
    if isinstance(y, Array) and (is_traced(y) or len(y.sharding.device_set) > 1):
        check_shape(y.shape, label)
        return (y[:, None] if y.ndim == 1 else y).astype(float)
    return as_table(y, label).values
