"""Pictures of the priors on the weights."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..distributions import SelbergDirichlet
from .style import cluster_style, name_axes, one_axes

CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(3) / 2]])
RESOLUTION = 120


def ternary(distribution: Any, ax: Axes | None = None) -> Axes:
    """The density of three weights, as of a ``SelbergDirichlet`` or a ``GeneralizedSelbergDirichlet``.

    Colours are scaled for each plot, and saturate over the highest 2% of the area, where a density with
    ``alpha`` below 1 is unbounded.

    >>> ax = sip.plots.ternary(sip.SelbergDirichlet(1.0, 1.0, 3))
    """
    if getattr(distribution, "shape", tuple)() != (3,):
        raise ValueError(
            "A ternary plot needs one distribution of three weights, such as SelbergDirichlet(1, 1, 3)."
        )
    cells = np.array(
        [(i, j, RESOLUTION - i - j) for i, j in itertools.product(range(RESOLUTION + 1), repeat=2)]
    )
    nodes = cells[cells[:, 2] >= 0]
    # Evaluated just inside the edges, where the density may be infinite.
    log_density = np.asarray(distribution.log_prob((nodes + 1 / 3) / (RESOLUTION + 1)), float)
    heights = np.exp(log_density - log_density.max())
    ax, top = one_axes(ax, (3.4, 3.1)), np.quantile(heights, 0.98)
    x, y = (nodes / RESOLUTION @ CORNERS).T
    ax.tripcolor(
        x,
        y,
        heights,
        cmap="viridis",
        vmin=0,
        vmax=top,
        shading="gouraud",
        rasterized=True,
    )
    for index, (corner, shift) in enumerate(zip(CORNERS, (-0.06, -0.06, 0.05), strict=True)):
        ax.text(corner[0], corner[1] + shift, f"$w_{index + 1}$", ha="center", va="center")
    ax.set(aspect="equal", xlim=(-0.08, 1.08), ylim=(-0.12, 0.98))
    ax.set_axis_off()
    return ax


def dispersion(
    alpha: float = 1.0,
    num_components: int = 3,
    ax: Axes | None = None,
    *,
    gammas: Sequence[float] = (0.0, 0.5, 1.0, 3.0),
    symmetric: bool = False,
    max_tau: float = 3.0,
) -> Axes:
    """The expected internal dispersion against its exponent tau, one curve for each gamma.

    >>> len(sip.plots.dispersion(1.0, 4).lines)
    4
    """
    ax, tau = one_axes(ax), np.linspace(0, max_tau, 100)
    for index, gamma in enumerate(gammas):
        expected = SelbergDirichlet(alpha, gamma, num_components, symmetric=symmetric).expected_dispersion(
            tau
        )
        ax.plot(tau, expected, color=cluster_style(index)["color"], label=f"$\\gamma$ = {gamma:g}")
    ax.legend(frameon=False, loc="upper right", ncols=2, fontsize="small", handlelength=1, columnspacing=1)
    name_axes(ax, "τ", "expected dispersion")
    return ax
