"""What all figures share."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

# Okabe and Ito's colours, which stay distinct under colour blindness; markers vary beyond them.
COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#333333")
MARKERS = "os^Dv"
GREY = "#999999"
MOST_LEGEND_ENTRIES = 12


def cluster_style(cluster: int) -> dict[str, Any]:
    return {"color": COLORS[cluster % len(COLORS)], "marker": MARKERS[cluster // len(COLORS) % len(MARKERS)]}


def cluster_legend(ax: Axes, names: Sequence[Any], sizes: np.ndarray, **place: Any) -> None:
    """By default beside the axes. Users' names stay text, whatever they start with."""
    entries = [f"{name} ({size:,})" for name, size in zip(names, sizes, strict=True)][:MOST_LEGEND_ENTRIES]
    handles = [Line2D([], [], linestyle="", **cluster_style(cluster)) for cluster in range(len(entries))]
    place = place or {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    legend = ax.legend(
        handles, ["-"] * len(entries), title="cluster (rows)", frameon=False, handletextpad=0.3, **place
    )
    for text, entry in zip(legend.get_texts(), entries, strict=True):
        text.set(text=entry, parse_math=False)
    legend.set_in_layout("bbox_to_anchor" in place)  # elsewhere it may reach into empty neighbours


def one_axes(ax: Axes | None, size: tuple[float, float] = (5.0, 3.8)) -> Axes:
    ax = plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def grid_of_axes(axes: Any, shape: tuple[int, int], cell: tuple[float, float]) -> np.ndarray:
    if axes is None:
        size = (cell[0] * shape[1] + 0.6, cell[1] * shape[0] + 0.6)
        return plt.subplots(*shape, figsize=size, layout="constrained", squeeze=False)[1]
    if np.size(axes) != shape[0] * shape[1]:
        raise ValueError(f"This figure needs {shape[0]} x {shape[1]} axes, but got {np.size(axes)}.")
    return np.reshape(axes, shape)


def name_axes(ax: Axes, x: str | None = None, y: str | None = None) -> None:
    """Users' names stay text, dollar signs included."""
    ax.set_xlabel(x or "", parse_math=False)
    ax.set_ylabel(y or "", parse_math=False)
