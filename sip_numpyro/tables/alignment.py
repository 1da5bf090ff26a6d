"""Outside variables, brought into the order of the clustered rows."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..system.caution import DataWarning, warn
from .frames import as_pandas
from .table import Table, is_plain_count, listed


def _counts_other_rows(index: pd.Index, other: pd.Index) -> bool:
    """Whether the clustered rows were numbered anew, so that their numbers say nothing about ``other``'s."""
    if len(index) == len(other) or index.dtype.kind not in "iu" or other.dtype.kind not in "iu":
        return False
    counts = index[0] in (0, 1) and is_plain_count(index - index[0])
    is_identifier = index.name is not None and index.name == other.name
    return bool(counts and not is_identifier and len(other) and other.min() == index[0])


def aligned(values: Any, table: Table, label: str, strict: bool = False) -> Any:
    """By index, where both have one. Further rows are dropped.

    Unless ``strict``, an index that only counts the rows may stand for any other of the same length.
    """
    index = table.index
    if index is None or not isinstance(values, pd.Series | pd.DataFrame) or values.index.equals(index):
        return values
    if _counts_other_rows(index, values.index):
        raise ValueError(
            f"There are {len(values):,} rows in {label}, but {len(index):,} were clustered, and their index "
            "only counts them, so it cannot tell which are which. Take both from the same frame, after any "
            "rows were dropped, or make an identifier the index of both."
        )
    unique = index.is_unique and values.index.is_unique
    positions = values.index.get_indexer(index) if unique and index.nlevels == values.index.nlevels else None
    if positions is not None and (positions >= 0).all():
        return values.iloc[positions]
    if not unique:
        cause = "differs from that of the clustered rows, and one of them has duplicates"
    else:
        absent = index if positions is None else index[positions < 0]
        cause = f"lacks {len(absent)} of the clustered rows: {listed(absent.tolist(), 3)}"
    remedy = "Give it the same index as the data, or pass plain arrays if the rows are in the same order."
    if strict or len(values) != len(index) or not (is_plain_count(index) or is_plain_count(values.index)):
        raise ValueError(f"The index of {label} {cause}. {remedy}")
    warn(f"The index of {label} {cause}, so its rows were taken in their own order. {remedy}", DataWarning)
    return values


def outside_variables(variables: Any, table: Table, strict: bool = False) -> pd.DataFrame:
    """From a frame, a dict of columns or one column. The result is indexed by position."""
    converted, num_rows = as_pandas(variables), len(table.values)
    indexed = converted is variables  # what another library's frame gains in conversion is no index
    if isinstance(converted, pd.DataFrame) and converted.columns.has_duplicates:
        raise ValueError("The variables have duplicated names. Drop or rename the copies.")
    if not isinstance(converted, pd.DataFrame | Mapping):
        name = getattr(converted, "name", None)
        converted = {0 if name is None else name: converted}
    elif indexed and isinstance(converted, pd.DataFrame):
        converted, indexed = aligned(converted, table, "the variables", strict), False
    columns = {}
    for name, values in converted.items():
        columns[name] = pd.Series(
            as_pandas(aligned(values, table, repr(name), strict) if indexed else values)
        )
        if len(columns[name]) != num_rows:
            raise ValueError(
                f"{name!r} has {len(columns[name])} rows, but the clustered data has {num_rows}."
            )
    indexes = [values.index for _, values in converted.items() if isinstance(values, pd.Series)]
    if table.index is None and not all(index.equals(indexes[0]) for index in indexes):
        warn(
            "The variables' indexes differ. Each was taken in its own order, which must be that of the "
            "clustered rows.",
            DataWarning,
        )
    return pd.DataFrame({name: column.reset_index(drop=True) for name, column in columns.items()})
