"""The similarity matrix and the number of clusters."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from ..posterior.clustering import Clustering, partitioning_of
from ..posterior.partitions.search import thin
from ..posterior.posterior import Posterior, analysis_of
from ..prior.implied import prior_num_clusters
from .style import COLORS, GREY, name_axes, one_axes

MOST_ROWS = 1000


def similarity_order(posterior: Clustering, labels: Any = None) -> np.ndarray:
    """Up to 1,000 evenly spaced rows: by cluster, and within one by average linkage."""
    analysis = partitioning_of(posterior)
    rows = thin(len(analysis.given_table.values), MOST_ROWS)
    if len(rows) > 2:
        distances = squareform(1 - posterior.similarity(rows), checks=False)
        rows = rows[hierarchy.leaves_list(hierarchy.linkage(distances, "average"))]
    return rows[np.argsort(analysis.given_labels(analysis.labels(labels))[rows], kind="stable")]


def similarity(
    posterior: Clustering, ax: Axes | None = None, *, rows: Any = None, colorbar: bool = True
) -> Axes:
    """The probability that two rows share a cluster; by default ordered by cluster, or in that of ``rows``.

    >>> posterior = sip.fit(sip.data.penguins()[0], sip.SIPMixture(num_components=3), progress_bar=False)
    >>> sip.plots.similarity(posterior).images[0].get_array().shape
    (342, 342)
    """
    matrix = posterior.similarity(similarity_order(posterior) if rows is None else rows)
    total = len(partitioning_of(posterior).given_table.values)
    ax = one_axes(ax, (4.6, 3.8))
    image = ax.imshow(matrix, cmap="Blues", vmin=0, vmax=1)
    ax.spines[:].set_visible(True)
    ax.set(
        xticks=[], yticks=[], xlabel="rows" if len(matrix) == total else f"{len(matrix):,} of {total:,} rows"
    )
    if colorbar:
        ax.figure.colorbar(image, ax=ax, shrink=0.8, label="P(same cluster)")
    return ax


def num_clusters(posterior: Clustering, ax: Axes | None = None, *, prior: bool = True) -> Axes:
    """The posterior of the number of clusters, beside its prior.

    >>> posterior = sip.fit(sip.data.penguins()[0], sip.SIPMixture(num_components=3), progress_bar=False)
    >>> sip.plots.num_clusters(posterior).get_xlabel()
    'number of clusters'
    """
    ax, shares = one_axes(ax), posterior.num_clusters()
    record = analysis_of(posterior).record if isinstance(posterior, Posterior) else None
    # The prior is unknown for merged clusters and known labels, and where a larger model sets it.
    is_known = record and not (record.is_merged or "prior" in record.outer_sites)
    prior = bool(prior and is_known and not partitioning_of(posterior).annotations.known)
    if prior and isinstance(posterior, Posterior):
        before = prior_num_clusters(posterior.model, analysis_of(posterior).num_rows, num_draws=10_000)
        before = before[: np.flatnonzero(before >= 0.002)[-1] + 1]
        ax.bar(np.arange(1, len(before) + 1) - 0.2, before, 0.4, color=GREY, label="prior")
    ax.bar(shares.index + 0.2 * prior, shares, 0.4 if prior else 0.8, color=COLORS[0], label="posterior")
    if prior:
        ax.legend(frameon=False)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    fixed = record and record.fixed_size
    name_axes(ax, "number of clusters", f"share of the draws\nwith {fixed}" if fixed else "probability")
    return ax
