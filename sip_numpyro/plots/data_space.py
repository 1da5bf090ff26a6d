"""The clusters and the density, drawn over the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

from ..families import ComponentFamily
from ..posterior.partition import thin
from ..posterior.posterior import Posterior, analysis_of
from ..posterior.record import Record
from ..posterior.relabel import RELIABLE_SHARE, Clusters
from ..tables.table import listed
from .style import COLORS, GREY, cluster_style, grid_of_axes, name_axes, one_axes

MOST_POINTS = 5000
MOST_PAIRED_COLUMNS = 5
MOST_LEGEND_ENTRIES = 12
DENSITY_DRAWS = 500


def _shown_columns(
    posterior: Posterior, labels: np.ndarray, columns: Sequence | None, most: int
) -> list[int]:
    """By default the columns that separate the clusters best."""
    frame = posterior.data
    if columns is None:
        explained = frame.groupby(labels).transform("mean").var() / frame.var()
        return sorted(np.argsort(-explained.to_numpy(), kind="stable")[:most].tolist())
    names = list(frame.columns)
    if unknown := [column for column in columns if column not in names and column not in range(len(names))]:
        raise ValueError(f"There is no column {listed(unknown)}. The columns are {listed(names)}.")
    return [names.index(column) if column in names else column for column in columns]


def _ellipse(
    family: ComponentFamily, estimates: Clusters, cluster: int, pair: list[int], prob: float
) -> Ellipse | None:
    mean = estimates.mean
    covariance = family.ellipse({site: values[cluster] for site, values in mean.items()})
    if not estimates.matched[cluster] or covariance is None:
        return None
    variances, directions = np.linalg.eigh(covariance[np.ix_(pair, pair)])
    width, height = 2 * np.sqrt(-2 * np.log1p(-prob) * variances)
    return Ellipse(
        tuple(mean["means"][cluster, pair]),
        width,
        height,
        angle=np.degrees(np.arctan2(directions[1, 0], directions[0, 0])),
        fill=False,
        color=cluster_style(cluster)["color"],
        linestyle="-" if estimates.matched[cluster] >= RELIABLE_SHARE else ":",
    )


def _scatter(
    ax: Axes, record: Record, labels: np.ndarray, estimates: Clusters, pair: list[int], prob: float
) -> None:
    y = record.y.values
    shown = thin(len(y), MOST_POINTS)
    for cluster, size in enumerate(estimates.sizes):
        points = y[shown][labels[shown] == cluster][:, pair]
        ax.scatter(
            points[:, 0],
            points[:, 1],
            s=9,
            alpha=0.7,
            linewidths=0,
            label=f"{cluster} ({size:,})",
            **cluster_style(cluster),
        )
        if ellipse := _ellipse(record.family, estimates, cluster, pair, prob):
            ax.add_patch(ellipse)


def _histogram(ax: Axes, values: np.ndarray, labels: np.ndarray) -> None:
    parts = [values[(labels == cluster) & ~np.isnan(values)] for cluster in range(labels.max() + 1)]
    colors = [cluster_style(cluster)["color"] for cluster in range(len(parts))]
    names = [f"{cluster} ({size:,})" for cluster, size in enumerate(np.bincount(labels))]
    ax.hist(parts, 30, stacked=True, color=colors, label=names)


def clusters(
    posterior: Posterior,
    ax: Any = None,
    *,
    labels: Any = None,
    columns: Sequence | None = None,
    prob: float = 0.9,
) -> Any:
    """The rows by cluster, with ellipses that hold ``prob`` of each; dotted if relabelling is unreliable.

    More than two columns give a triangle of pairs on a square array of axes, one fewer than the columns
    on a side. A single ``ax`` shows the two columns that separate the clusters best.

    >>> posterior = sip.fit(sip.data.penguins()[0], sip.SIPMixture(num_components=3), progress_bar=False)
    >>> sip.plots.clusters(posterior).shape
    (3, 3)
    """
    analysis = analysis_of(posterior)
    labels, y, names = analysis.labels(labels), posterior.data.to_numpy(), list(posterior.data.columns)
    most = MOST_PAIRED_COLUMNS if ax is None else round(np.size(ax) ** 0.5) + 1
    shown, estimates = _shown_columns(posterior, labels, columns, most), analysis.clusters(labels, prob)
    side = max(len(shown) - 1, 1)
    axes = grid_of_axes(ax, (side, side), (2.3, 2.1) if side > 1 else (4.4, 3.4))
    for (row, column), cell in np.ndenumerate(axes):
        one_axes(cell)
        if column > row:
            cell.set_axis_off()
        elif len(shown) == 1:
            _histogram(cell, y[:, shown[0]], labels)
            name_axes(cell, names[shown[0]], "rows")
        else:
            _scatter(cell, analysis.record, labels, estimates, [shown[column], shown[row + 1]], prob)
            name_axes(cell, names[shown[column]] * (row == side - 1), names[shown[row + 1]] * (column == 0))
    handles, entries = (part[:MOST_LEGEND_ENTRIES] for part in axes[0, 0].get_legend_handles_labels())
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if side == 1 else {"loc": "upper left"}
    axes[0, -1].legend(
        handles, entries, title="cluster (rows)", frameon=False, markerscale=2, handletextpad=0.3, **beside
    )
    return axes if side > 1 else axes[0, 0]


def _span(values: np.ndarray, count: int) -> np.ndarray:
    margin = 0.1 * (np.nanmax(values) - np.nanmin(values)) or 1.0
    return np.linspace(np.nanmin(values) - margin, np.nanmax(values) + margin, count)


def density(
    posterior: Posterior, ax: Axes | None = None, *, columns: Sequence | None = None, prob: float = 0.9
) -> Axes:
    """The predictive density: with a credible band for one column, and as contours for two.

    Other columns are integrated out. The contours enclose 25, 50, 75, 90 and 97% of the mass shown.

    >>> posterior = sip.fit(sip.data.penguins()[0], sip.SIPMixture(num_components=3), progress_bar=False)
    >>> sip.plots.density(posterior, columns=["body_mass_g"]).get_xlabel()
    'body_mass_g'
    """
    shown = _shown_columns(posterior, posterior.partition(), columns, 2)
    if len(shown) > 2:
        raise ValueError(f"density draws one or two columns, not {len(shown)}.")
    posterior = Posterior(analysis_of(posterior).marginal(shown))
    y, names, ax = posterior.data.to_numpy(), list(posterior.data.columns), one_axes(ax)
    if len(shown) == 1:
        grid = _span(y, 300)
        ax.hist(y[~np.isnan(y)], 30, density=True, color="#DDDDDD", label="data")
        band = posterior.density_band(grid, prob=prob, max_draws=DENSITY_DRAWS)
        ax.fill_between(grid, *band, color=COLORS[0], alpha=0.25, linewidth=0, label=f"{prob:.0%} band")
        ax.plot(
            grid, np.exp(posterior.log_density(grid, max_draws=DENSITY_DRAWS)), color=COLORS[0], label="mean"
        )
        ax.legend(frameon=False)
        name_axes(ax, names[0], "density")
        return ax
    first, second = np.meshgrid(_span(y[:, 0], 100), _span(y[:, 1], 100))
    heights = np.exp(
        posterior.log_density(np.column_stack([first.ravel(), second.ravel()]), max_draws=DENSITY_DRAWS)
    )
    ranked = np.sort(heights)
    levels = np.unique(
        ranked[np.searchsorted(np.cumsum(ranked) / ranked.sum(), [0.03, 0.1, 0.25, 0.5, 0.75])]
    )
    points = y[thin(len(y), MOST_POINTS)]
    ax.scatter(points[:, 0], points[:, 1], s=6, color=GREY, linewidths=0)
    ax.contour(first, second, heights.reshape(first.shape), levels, colors=COLORS[0], linewidths=1)
    name_axes(ax, *names)
    return ax
