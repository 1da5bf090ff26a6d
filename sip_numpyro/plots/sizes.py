"""Fits with several numbers of components, side by side."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from ..fitting.sizes import STANDARD_ERRORS, Sizes
from .style import COLORS, GREY, grid_of_axes, name_axes, one_axes


def sizes(study: Sizes, ax: Any = None) -> np.ndarray:
    """The LOO score and the BIC of each size, on two axes. A hollow point has not converged.

    The bars reach two standard errors of the difference from the best size.

    >>> study = sip.compare_sizes(sip.data.penguins()[0], range(1, 4), progress_bar=False)
    >>> sip.plots.sizes(study).shape
    (2,)
    """
    table, axes = study.table, grid_of_axes(ax, (1, 2), (3.6, 2.7))[0]
    axes[0].axhline(0, color=GREY, linewidth=0.6)
    axes[0].errorbar(
        table.index, table["loo_difference"], STANDARD_ERRORS * table["loo_se"], fmt="none", color=COLORS[0]
    )
    titles = {"loo_difference": "LOO score less the best\n(higher is better)", "bic": "BIC (lower is better)"}
    for cell, (column, title) in zip(axes, titles.items(), strict=True):
        cell.plot(table.index, table[column], color=COLORS[0], linewidth=1)
        filling = np.where(table["converged"], COLORS[0], "white")
        cell.scatter(table.index, table[column], facecolors=filling, edgecolors=COLORS[0], zorder=3)
        cell.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        name_axes(one_axes(cell), "number of components", title)
    return axes
