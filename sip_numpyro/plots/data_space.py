"""The clusters, drawn over the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Polygon

from ..posterior.partitions.relabel import RELIABLE_SHARE, Clusters
from ..posterior.partitions.search import thin
from ..posterior.posterior import Posterior, analysis_of
from ..posterior.predictive import has_densities
from ..posterior.record import Record
from ..tables.transforms import by_column
from .columns import MOST_POINTS, jittered, name_levels, scatter_rows, shown_columns
from .regression import lines
from .style import cluster_legend, cluster_style, grid_of_axes, name_axes, one_axes

MOST_PAIRED_COLUMNS = 5


def _scatter(
    ax: Axes, record: Record, labels: np.ndarray, estimates: Clusters, pair: list[int], prob: float
) -> None:
    shown = thin(record.num_rows, MOST_POINTS)
    scatter_rows(ax, jittered(record, shown)[:, pair], labels[shown])
    shared = {name: x.mean(0) for name, x in record.samples.items() if name in record.family.sites.required}
    for cluster in np.flatnonzero(estimates.matched).tolist() if not record.is_merged else ():
        own = {**shared, **{site: values[cluster] for site, values in estimates.mean.items()}}
        forms = record.family.closed_forms
        if forms and (outline := forms.outline(own, pair, prob)) is not None:
            outline = by_column("inverse", record.columns.transforms, outline, np.array(pair))
            style = "-" if estimates.matched[cluster] >= RELIABLE_SHARE else ":"
            ax.add_patch(Polygon(outline, fill=False, color=cluster_style(cluster)["color"], linestyle=style))
    for axis, column in zip((ax.xaxis, ax.yaxis), pair, strict=True):
        name_levels(axis, record.y.levels.get(column))


def _histogram(ax: Axes, values: np.ndarray, labels: np.ndarray) -> None:
    parts = [values[(labels == cluster) & ~np.isnan(values)] for cluster in range(labels.max() + 1)]
    colors = [cluster_style(cluster)["color"] for cluster in range(len(parts))]
    ax.hist(parts, 30, stacked=True, color=colors)


def clusters(
    posterior: Posterior,
    ax: Any = None,
    *,
    labels: Any = None,
    columns: Sequence | None = None,
    prob: float = 0.9,
) -> Any:
    """The rows by cluster, with outlines that hold ``prob`` of each; dotted if relabelling is unreliable.

    More than two columns give a triangle of pairs on a square array of axes, one fewer than the columns
    on a side. A single ``ax`` shows the two columns that separate the clusters best. Whole numbers and levels
    are jittered. Merged clusters have no outlines. With covariates, it draws each cluster's line and band.

    >>> posterior = sip.fit(sip.data.penguins()[0], sip.SIPMixture(num_components=3), progress_bar=False)
    >>> sip.plots.clusters(posterior).shape
    (3, 3)
    """
    analysis = analysis_of(posterior)
    record, partition = analysis.record, analysis.resolve(labels)
    labels = partition.labels
    if record.covariates and columns is None and np.size(ax) == 1 and has_densities(record):
        return lines(posterior, one_axes(ax if ax is None else np.ravel(ax)[0], (6.0, 3.8)), partition, prob)
    y, names = record.y.values, record.y.columns
    most = MOST_PAIRED_COLUMNS if ax is None else round(np.size(ax) ** 0.5) + 1
    shown, estimates = shown_columns(record, labels, columns, most), analysis.clusters(partition, prob)
    side = max(len(shown) - 1, 1)
    axes = grid_of_axes(ax, (side, side), (2.3, 2.1) if side > 1 else (4.4, 3.4))
    for (row, column), cell in np.ndenumerate(axes):
        one_axes(cell)
        if column > row:
            cell.set_axis_off()
        elif len(shown) == 1:
            _histogram(cell, y[:, shown[0]], labels)
            name_axes(cell, names[shown[0]], "rows")
            name_levels(cell.xaxis, record.y.levels.get(shown[0]))
        else:
            _scatter(cell, record, labels, estimates, [shown[column], shown[row + 1]], prob)
            name_axes(cell, names[shown[column]] * (row == side - 1), names[shown[row + 1]] * (column == 0))
            cell.tick_params(labelbottom=row == side - 1, labelleft=column == 0)
    cluster_legend(
        axes[0, -1], partition.names, estimates.sizes, **({} if side == 1 else {"loc": "upper right"})
    )
    return axes if side > 1 else axes[0, 0]
