"""The names that some rows are known to have."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..system.arguments import is_traced
from .alignment import aligned
from .frames import as_pandas
from .levels import Level, encode, levels_of
from .table import Table, listed

UNKNOWN = -1


class KnownLabels(NamedTuple):
    """In every draw, the rows of ``names[j]`` are in component j."""

    codes: Int[np.ndarray, " rows"]
    names: tuple[Level, ...]

    @property
    def first_rows(self) -> Int[np.ndarray, " names"]:
        return np.array([np.argmax(self.codes == code) for code in range(len(self.names))])

    def to_series(self) -> pd.Series:
        return pd.Series(pd.Categorical.from_codes(self.codes, pd.Index(self.names, dtype=object)))


def _for_each_row(values: Any, table: Table) -> pd.Series:
    """A dict, or a shorter Series, names only the rows of its index."""
    index = pd.RangeIndex(len(table.values)) if table.index is None else table.index
    values = pd.Series(values, dtype=object) if isinstance(values, Mapping) else values
    if isinstance(values, pd.Series) and len(values) < len(index) and values.index.is_unique:
        is_only_counted = isinstance(values.index, pd.RangeIndex)
        if values.index.isin(index).all() and index.is_unique and not is_only_counted:
            return values.astype(object).reindex(index)
    values = as_pandas(aligned(values, table, "known_labels"))
    if np.shape(values) != (len(index),):
        raise ValueError(
            f"known_labels has the shape {np.shape(values)}, but needs one entry for each of the "
            f"{len(index)} rows. Give the unlabelled rows None or NaN."
        )
    return pd.Series(values if isinstance(values, list | pd.Series | pd.Categorical) else np.asarray(values))


def known_labels_of(values: Any, table: Table) -> KnownLabels | None:
    """None if no row has a name."""
    if values is None or isinstance(values, KnownLabels):
        return values
    if is_traced(values):
        raise ValueError("known_labels cannot be traced. Leave jit_model_args out.")
    cells = _for_each_row(values, table)
    is_unknown = cells.isna().to_numpy() | cells.astype(object).isin([""]).to_numpy()
    if not is_unknown.any():  # scikit-learn's mark of an unlabelled row
        is_unknown = cells.astype(object).isin([UNKNOWN]).to_numpy()
    if is_unknown.all():
        return None
    named = cells[~is_unknown]
    named = named.cat.remove_unused_categories() if named.dtype == "category" else named.infer_objects()
    names, codes = levels_of(named), np.full(len(cells), UNKNOWN)
    codes[~is_unknown] = encode(named, names, "known_labels")
    return KnownLabels(codes, tuple(names))


def check_room_for_names(known: KnownLabels, most: int) -> None:
    if len(known.names) > most:
        raise ValueError(
            f"known_labels has {len(known.names)} names ({listed(known.names)}), but the model allows only "
            f"{most} component(s). Join some names, or raise max_components or num_components."
        )
