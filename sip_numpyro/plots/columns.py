"""Which columns a figure shows, and how it shows those that are not continuous."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis

from ..posterior.record import Record
from ..tables.columns import MEASURED
from ..tables.table import listed
from .style import cluster_style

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
    values = record.y.values[rows]
    steps = 1.0 * record.columns.steps + ~np.isin(record.columns.kinds, MEASURED)
    for column in np.flatnonzero(steps == 0):  # measurements are recorded in steps too, and then tie
        distinct = np.unique(values[~np.isnan(values[:, column]), column])
        if 1 < len(distinct) < len(values) / 2:
            steps[column] = np.diff(distinct).min()
    return values + steps * np.random.default_rng(0).uniform(-JITTER, JITTER, values.shape)


def scatter_rows(ax: Axes, points: Float[np.ndarray, "rows 2"], labels: np.ndarray) -> None:
    """In a random order, so that no cluster hides another, and the smaller the more they are."""
    order, size = np.random.default_rng(0).permutation(len(points)), float(np.clip(5000 / len(points), 3, 12))
    styles = [cluster_style(cluster) for cluster in range(labels.max() + 1)]
    colors, markers = (
        np.array([style[key] for style in styles])[labels[order]] for key in ("color", "marker")
    )
    for marker in dict.fromkeys(markers.tolist()):
        x, y = points[order][markers == marker].T
        ax.scatter(x, y, size, colors[markers == marker], marker=marker, alpha=0.65, linewidths=0)


def name_levels(axis: Axis, levels: Sequence | None) -> None:
    if levels:
        names = list(map(str, levels))
        is_crowded = isinstance(axis, XAxis) and sum(map(len, names)) > 16
        slanted: dict[str, Any] = (
            {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
        )
        axis.set_ticks(range(len(levels)), names, parse_math=False, **slanted)
