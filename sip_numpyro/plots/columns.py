"""Which columns a figure shows, and how it shows those that are not continuous."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axis import Axis

from ..posterior.record import Record
from ..tables.columns import MEASURED
from ..tables.table import listed

MOST_POINTS = 5000
JITTER = 0.35
# Where a figure chooses, it takes the types that draw best first.
PREFERENCE = {"continuous": 0, "rounded": 1, "count": 1, "categorical": 2}


def shown_columns(record: Record, labels: np.ndarray, columns: Sequence | None, most: int) -> list[int]:
    """By default those that separate the clusters best."""
    if columns is None:
        frame = pd.DataFrame(record.y.values)
        explained = frame.groupby(labels).transform("mean").var() / frame.var()
        order = np.lexsort((-explained.to_numpy(), [PREFERENCE[kind] for kind in record.columns.kinds]))
        return sorted(order[:most].tolist())
    names = list(record.y.columns)
    if unknown := [column for column in columns if column not in names and column not in range(len(names))]:
        raise ValueError(f"There is no column {listed(unknown)}. The columns are {listed(names)}.")
    return [names.index(column) if column in names else column for column in columns]


def jittered(record: Record, rows: np.ndarray) -> Float[np.ndarray, "rows columns"]:
    """Values that come in steps are spread out, or a thousand rows would be one dot."""
    values, steps = record.y.values[rows], record.columns.steps + ~np.isin(record.columns.kinds, MEASURED)
    return values + steps * np.random.default_rng(0).uniform(-JITTER, JITTER, values.shape)


def name_levels(axis: Axis, levels: Sequence | None) -> None:
    if levels:
        axis.set_ticks(range(len(levels)), list(map(str, levels)), parse_math=False)
