"""Figures of several panels."""

import textwrap
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ..fitting.sensitivity import Sensitivity
from ..posterior.posterior import Posterior, analysis_of
from .data_space import clusters
from .partition_space import num_clusters, similarity, similarity_order
from .profiles import draw_panel, panels_of
from .style import COLORS, cluster_legend, cluster_style, grid_of_axes, name_axes, one_axes


def _shares(posterior: Posterior, ax: Axes, labels: Any) -> Axes:
    analysis = analysis_of(posterior)
    (mean, lower, upper), names = analysis.profiles(labels, 0.9).shares, analysis.resolve(labels).names
    places = np.arange(len(names))
    ax.bar(places, mean, color=[cluster_style(cluster)["color"] for cluster in range(len(names))])
    ax.vlines(places, lower, upper, color=COLORS[-1])
    ax.set_xticks(places, list(map(str, names)), parse_math=False)
    name_axes(one_axes(ax), "cluster", "share, with its 90% interval")
    return ax


def overview(posterior: Posterior, ax: Any = None, *, labels: Any = None) -> np.ndarray:
    """The clusters, the number of clusters, the similarity matrix and a trace, on 2 x 2 axes.

    Without two continuous columns to draw the clusters in, their profiles take that place. Regressions
    show their lines. If the number of clusters was fixed, their shares take its place.

    >>> posterior = sip.fit(sip.data.penguins()[0], sip.SIPMixture(num_components=3), progress_bar=False)
    >>> sip.plots.overview(posterior).shape
    (2, 2)
    """
    if ax is None:
        ax = plt.subplots(2, 2, figsize=(10, 7.2), layout="constrained")[1]
    axes, record = grid_of_axes(ax, (2, 2), (0, 0)), analysis_of(posterior).record
    if len(record.columns.where("continuous")) >= min(2, record.columns.width):
        clusters(posterior, axes[0, 0], labels=labels).set_title("Clusters")
    else:
        estimates = analysis_of(posterior).clusters(labels, 0.9)
        panels = panels_of(record, estimates, analysis_of(posterior).profiles(labels, 0.9))
        draw_panel(axes[0, 0], max(panels, key=lambda panel: len(panel.names)), estimates)
        cluster_legend(axes[0, 0], estimates.names, estimates.sizes)
        axes[0, 0].set_title("Profiles")
    if record.fixed_size:
        _shares(posterior, axes[0, 1], labels).set_title(f"Shares of {record.fixed_size}")
    else:
        num_clusters(posterior, axes[0, 1], prior=analysis_of(posterior).model is not None).set_title(
            "Number of clusters"
        )
    similarity(posterior, axes[1, 0], rows=similarity_order(posterior, labels)).set_title(
        "Similarity of the rows"
    )
    name = next(name for name in ("gamma", "zeta", "log_rows", "num_clusters") if name in record.scalars)
    for index, chain in enumerate(record.scalars[name]):
        axes[1, 1].plot(chain, linewidth=0.5, alpha=0.8, color=cluster_style(index)["color"])
    name_axes(one_axes(axes[1, 1]), "draw", name)
    axes[1, 1].set_title("Chains")
    return axes


def _grid(
    study: Sensitivity, ax: Any, cell: tuple[float, float], draw: Callable[[Posterior, Axes], Any]
) -> np.ndarray:
    axes = grid_of_axes(ax, (len(study.row_labels), len(study.column_labels)), cell)
    for (row, column), panel in np.ndenumerate(axes):
        draw(study.posteriors[row][column], panel)
        below = panel.get_xlabel() if row == len(axes) - 1 else ""
        name_axes(panel, below, study.row_labels[row] if column == 0 else "")
        title = textwrap.fill(study.column_labels[column], 24, break_long_words=False)
        panel.set_title(title if row == 0 else "", fontsize="medium")
    return axes


def sensitivity_counts(study: Sensitivity, ax: Any = None) -> np.ndarray:
    """The posterior of the number of clusters in each cell of a study, on common scales.

    >>> model = sip.SIPMixture(num_components=3)
    >>> study = sip.sensitivity(sip.data.penguins()[0], model, gamma=[0, 0.25], progress_bar=False)
    >>> sip.plots.sensitivity_counts(study).shape
    (2, 1)
    """
    most = max(
        p.num_clusters().loc[lambda x: x >= 0.002].index.max() for row in study.posteriors for p in row
    )

    def draw(posterior: Posterior, panel: Axes) -> None:
        num_clusters(posterior, panel, prior=False).set(xlim=(0.4, most + 0.6), ylim=(0, 1))

    return _grid(study, ax, (2.3, 1.9), draw)


def sensitivity_similarity(study: Sensitivity, ax: Any = None) -> np.ndarray:
    """The similarity matrix in each cell of a study, with the rows in the first cell's order.

    >>> model = sip.SIPMixture(num_components=3)
    >>> study = sip.sensitivity(sip.data.penguins()[0], model, gamma=[0, 0.25], progress_bar=False)
    >>> sip.plots.sensitivity_similarity(study).shape
    (2, 1)
    """
    rows = similarity_order(study.posteriors[0][0])
    axes = _grid(
        study,
        ax,
        (2.1, 2.0),
        lambda posterior, panel: similarity(posterior, panel, rows=rows, colorbar=False),
    )
    axes[0, 0].figure.colorbar(axes[0, 0].images[0], ax=axes, shrink=0.6, label="P(same cluster)")
    return axes
