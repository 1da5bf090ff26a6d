"""A mixture of regressions: each cluster's mean, drawn over the rows."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from ..posterior.partitions.annotations import Partition
from ..posterior.partitions.search import thin
from ..posterior.posterior import Posterior, analysis_of
from .columns import MOST_POINTS, scatter_rows
from .style import cluster_legend, cluster_style, name_axes

MOST_CURVES = 300


def _along(
    covariates: Float[np.ndarray, "rows covariates"],
) -> tuple[int, Float[np.ndarray, "grid covariates"]]:
    """The first covariate with many values, and a grid on which the others follow it, as a square would."""
    distinct = np.array([len(np.unique(column)) for column in covariates.T])
    x = covariates[:, chosen := int(np.argmax(distinct >= distinct.max() / 2))]
    grid, degree = np.linspace(x.min(), x.max(), 60), min(3, int(distinct[chosen]) - 1)
    if not degree:
        return chosen, covariates[:1]
    return chosen, np.column_stack([np.polynomial.Polynomial.fit(x, y, degree)(grid) for y in covariates.T])


def lines(posterior: Posterior, ax: Axes, partition: Partition, prob: float) -> Axes:
    """One column is drawn against a covariate. Several are repeated measures, at the mean covariates."""
    record, (labels, names) = analysis_of(posterior).record, partition
    assert record.covariates is not None
    covariates, y = record.covariates.values, record.y.values
    if y.shape[1] == 1:
        complete = np.flatnonzero(~np.isnan(covariates).any(1))
        (chosen, grid), shown = _along(covariates[complete]), complete[thin(len(complete), MOST_POINTS)]
        scatter_rows(ax, np.column_stack([covariates[shown, chosen], y[shown, 0]]), labels[shown])
        name_axes(ax, record.covariates.columns[chosen], record.y.names[0] if record.y.names else "y")
        x = grid[:, chosen]
    else:
        x, grid = np.arange(y.shape[1]), np.nanmean(covariates, 0)[None]
        for row in thin(len(y), MOST_CURVES):
            seen = ~np.isnan(y[row])
            ax.plot(
                x[seen], y[row, seen], color=cluster_style(labels[row])["color"], linewidth=0.5, alpha=0.3
            )
        ticks = thin(len(x), 12)
        ax.set_xticks(ticks, np.array(record.y.columns)[ticks], parse_math=False, rotation=30, ha="right")
    try:
        means = posterior.predict_mean(grid, by_cluster=True, labels=partition, prob=prob).to_numpy()
    except ValueError:  # the family's distribution has no mean, and the rows are still worth seeing
        means = np.full((len(grid) * len(names) * y.shape[1], 3), np.nan)
    for cluster, own in enumerate(means.reshape(len(grid), len(names), -1, 3).swapaxes(0, 1)):
        (mean, lower, upper), color = own.reshape(-1, 3).T, cluster_style(cluster)["color"]
        ax.fill_between(x, lower, upper, color=color, alpha=0.25, linewidth=0, zorder=3)
        ax.plot(x, mean, color=color, linewidth=2, zorder=4)
    cluster_legend(ax, names, np.bincount(labels))
    return ax
