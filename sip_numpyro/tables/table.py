"""Users' data as a matrix of numbers with names."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy import sparse

from ..system.arguments import is_jax_array, is_traced
from ..system.caution import DataWarning, warn
from .frames import as_pandas, is_foreign
from .levels import Level, decode, encode, has_numbers

NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty"}
# Reasons for which the reader leaves a column out.
IDENTIFYING = ("identifier", "row numbers")


def is_plain_count(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def listed(names: Iterable[Any], most: int = 6) -> str:
    """Names for a message."""
    shown = [repr(name) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


class Coding(NamedTuple):
    """By position, the columns that hold levels and not numbers; see ``Table``."""

    levels: Mapping[int, tuple[Level, ...]] = {}
    scores: Mapping[int, tuple[Level, ...]] = {}


@dataclasses.dataclass(frozen=True)
class Table:
    values: Float[np.ndarray, "rows columns"]  # float64, with NaN for missing cells
    names: tuple[str, ...] | None = None  # None: the input had no column names
    # By position, the columns that hold codes, with the levels for which those stand.
    levels: Mapping[int, tuple[Level, ...]] = dataclasses.field(default_factory=dict)
    index: pd.Index | None = None  # None: the input had none
    # By position, the ratings that were words, with the words for which 1, 2, ... stand.
    scores: Mapping[int, tuple[Level, ...]] = dataclasses.field(default_factory=dict)
    # By name, the limits with which the file was read, where the model has none.
    limits: Mapping[str, tuple] = dataclasses.field(default_factory=dict)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names or tuple(f"x{index}" for index in range(self.values.shape[1]))

    @property
    def labels(self) -> Sequence[str | int]:
        """What the user would call the columns."""
        return self.names or range(self.values.shape[1])

    def columns_where(self, chosen: np.ndarray) -> str:
        return listed(label for label, keep in zip(self.labels, chosen, strict=True) if keep)

    def to_frame(self) -> pd.DataFrame:
        frame = pd.DataFrame(self.values, self.index, list(self.columns))
        for column, levels in self.levels.items():
            frame.isetitem(column, decode(self.values[:, column], levels))
        return frame

    def select(self, columns: list[int]) -> "Table":
        levels = {new: self.levels[old] for new, old in enumerate(columns) if old in self.levels}
        return Table(self.values[:, columns], tuple(self.columns[column] for column in columns), levels)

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
        rows, width = as_frame(y, label), self.values.shape[1]
        if rows.shape[1] != width and rows.size:
            hint = f" Pass one row with shape (1, {width})." if rows.size == width else ""
            raise ValueError(
                f"{label} has {rows.shape[1]} column(s), but the model was fitted to {width}.{hint}"
            )
        return dataclasses.replace(
            as_table(rows, label, lambda *_: Coding(self.levels, self.scores)), names=self.names
        )


def entries_of(table: Table) -> tuple[Float[np.ndarray, "rows entries"], list[int]]:
    """The numeric columns and then an indicator for each level; and the column of each of those."""
    numeric = [column for column in range(table.values.shape[1]) if column not in table.levels]
    parts, owners = [table.values[:, numeric]], numeric
    for column, levels in table.levels.items():
        codes = table.values[:, [column]]
        parts.append(np.where(np.isnan(codes), np.nan, codes == np.arange(len(levels))))
        owners = owners + [column] * len(levels)
    return np.hstack(parts), owners


def _has_names(frame: pd.DataFrame) -> bool:
    return list(frame.columns) != list(range(frame.shape[1]))


def names_of(frame: pd.DataFrame) -> tuple[str, ...] | None:
    return tuple(map(str, frame.columns)) if _has_names(frame) else None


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
    return pd.DataFrame(
        {name: as_pandas(x).array if is_foreign(x) else x for name, x in columns.items()},
        index=indexes[0] if indexes else None,
    )


def _named_frame(y: Any, label: str) -> pd.DataFrame | None:
    """The input as a DataFrame, if it is of a kind that can name its columns."""
    if isinstance(y := as_pandas(y), pd.Series):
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
    return None


def as_frame(y: Any, label: str) -> pd.DataFrame:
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


def _index_of(y: Any, frame: pd.DataFrame) -> pd.Index | None:
    columns = y.values() if isinstance(y, Mapping) else [y]
    has_one = any(isinstance(column, pd.Series | pd.DataFrame) for column in columns)
    return frame.index if has_one or not is_plain_count(frame.index) else None


def warn_of_identifiers(y: Any) -> None:
    """Among the columns that ``read_table`` gave."""
    left_out = y.attrs.get("left_out") if isinstance(y, pd.DataFrame) else None
    if isinstance(left_out, dict) and (names := [name for name in y if left_out.get(name) in IDENTIFYING]):
        warn(
            f"Column(s) {listed(names)} identify rows, but are being clustered. Leave them out, or pass "
            f"read_table(..., index={names[0]!r}).",
            DataWarning,
        )


def limits_of_reader(y: Any) -> dict[str, tuple]:
    """``read_table`` turns ``<5`` into 5, which only the model's limits tell from a measured value."""
    given = y.attrs.get("limits") if isinstance(y, pd.DataFrame) else None
    return {name: given[name] for name in y if name in given} if isinstance(given, dict) else {}


def lost_limits(y: Any, limits: Mapping | None) -> dict[str, tuple]:
    """Those of the reader's limits that a model with these ``limits`` lacks."""
    if not (given := limits_of_reader(y)):
        return {}
    keys = {name: (name, place, place - y.shape[1]) for place, name in enumerate(y) if name in given}
    return {name: given[name] for name in keys if not any(key in (limits or {}) for key in keys[name])}


def as_table(
    y: Any, label: str = "y", find_levels: Callable[[pd.DataFrame, Any], Coding] | None = None
) -> Table:
    """Accept lists, arrays, Series and DataFrames of finite numbers; missing values pass as NaN.

    ``find_levels(frame, names)`` says which columns hold levels.
    """
    if isinstance(y, Table):
        return y
    frame = as_frame(y, label)
    check_shape(frame.shape, label)
    names = names_of(frame)
    if names and len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(
            f"{label} has duplicated column names: {listed(repeated)}. Drop or rename the copies."
        )
    levels, scores = find_levels(frame, names) if find_levels else Coding()

    def as_given(position: int, cells: pd.Series) -> pd.Series:
        if find_levels and position not in levels and has_numbers(cells):
            return cells.astype(float)
        if position in scores and not _is_numeric(cells):
            return pd.Series(1 + encode(cells, scores[position], label))
        return cells

    columns = [as_given(position, cells) for position, (_, cells) in enumerate(frame.items())]
    if others := [
        cells.name for c, cells in enumerate(columns) if c not in levels and not _is_numeric(cells)
    ]:
        remedy = f', or pass SIPMixture(column_types={{{others[0]!r}: "categorical"}})' if find_levels else ""
        raise ValueError(
            f"Column(s) {listed(others)} of {label} hold text, dates, categories or other values that are "
            f"not real numbers. Leave them out, or convert them to numbers{remedy}."
        )
    values = np.column_stack(
        [
            encode(cells, levels[c], label) if c in levels else cells.to_numpy(float, na_value=np.nan)
            for c, cells in enumerate(columns)
        ]
    )
    table, infinite = Table(values, names, levels, _index_of(y, frame), scores), np.isinf(values)
    if infinite.any():
        raise ValueError(
            f"{label} has {infinite.sum()} infinite value(s), in column(s) "
            f"{table.columns_where(infinite.any(0))}, first in row {infinite.any(1).argmax()}. Replace them "
            "with finite numbers, or remove those rows."
        )
    return table


def stays_in_jax(y: Any) -> bool:
    """Traced and sharded arrays do."""
    return is_jax_array(y) and (is_traced(y) or len(y.sharding.device_set) > 1)


def as_matrix(y: Any, label: str = "y") -> Any:
    """Concrete input as NumPy float64."""
    if stays_in_jax(y):
        check_shape(y.shape, label)
        return (y[:, None] if y.ndim == 1 else y).astype(float)
    return as_table(y, label).values
