"""Each cluster's means and probabilities, across the columns."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from ..posterior.partitions.relabel import RELIABLE_SHARE, Clusters
from ..posterior.partitions.search import thin
from ..posterior.posterior import Posterior, analysis_of
from ..posterior.profiles import Profiles
from ..posterior.record import Record
from .style import GREY, cluster_legend, cluster_style, grid_of_axes, name_axes, one_axes

MOST_NAMES = 40
LONGEST_NAME = 28


class Panel(NamedTuple):
    names: list[str]
    estimates: Float[np.ndarray, "3 clusters names"]  # the mean and the interval's ends
    unit: str
    breaks: tuple[int, ...] = ()  # the entries before which the lines stop


def _estimates(clusters: Clusters, site: str) -> Float[np.ndarray, "3 clusters entries"]:
    return np.array([part[site] for part in (clusters.mean, clusters.lower, clusters.upper)])


def _means(record: Record, clusters: Clusters, observed: Profiles, standardize: bool | None) -> Panel:
    if record.family.user_code is not None:
        return Panel(list(record.location_names), _estimates(clusters, "means"), "location")
    columns, estimates, values = observed.columns, observed.means, record.y.values[:, observed.columns]
    names = [record.y.columns[column] for column in columns]
    if standardize is None:  # ratings on one scale speak for themselves
        scales = {
            (record.columns.kinds[c], record.columns.floors[c], record.columns.ceilings[c]) for c in columns
        }
        standardize = len(columns) > 1 and (len(scales) > 1 or scales.pop()[0] != "rounded")
    if not standardize:
        return Panel(names, estimates, "mean")
    spreads = np.nanstd(values, 0)
    estimates = (estimates - np.nanmean(values, 0)) / np.where(spreads > 0, spreads, 1)
    return Panel(names, estimates, "mean, in standard deviations")


def _probabilities(record: Record, clusters: Clusters) -> Panel:
    """Of two levels the first is left out, since it is the rest."""
    shown = np.concatenate(
        [np.arange(len(levels)) >= (len(levels) == 2) for levels in record.y.levels.values()]
    )
    names = np.array(clusters.by_column["probabilities"])[shown].tolist()
    counts = np.array([len(levels) - (len(levels) == 2) for levels in record.y.levels.values()])
    breaks = counts.cumsum()[:-1][(counts[:-1] > 1) | (counts[1:] > 1)]
    return Panel(
        names, _estimates(clusters, "probabilities")[..., shown], "probability", tuple(breaks.tolist())
    )


def panels_of(
    record: Record, clusters: Clusters, observed: Profiles, standardize: bool | None = None
) -> list[Panel]:
    means = [_means(record, clusters, observed, standardize)] if record.location_names else []
    return [*means, *([_probabilities(record, clusters)] if record.y.levels else [])]


def _shortened(name: str) -> str:
    """In the middle, since a level stands at the end."""
    half = LONGEST_NAME // 2
    return name if len(name) <= LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def draw_panel(ax: Axes, panel: Panel, clusters: Clusters) -> None:
    count, width = panel.estimates.shape[1:]
    crowded = width > MOST_NAMES
    for cluster, (mean, lower, upper) in enumerate(panel.estimates.swapaxes(0, 1)):
        style = cluster_style(cluster)
        x = np.arange(width) + (cluster - (count - 1) / 2) * min(0.06, 0.4 / count)
        line = "-" if clusters.matched[cluster] >= RELIABLE_SHARE else ":"
        points = np.insert([x, mean], list(panel.breaks), np.nan, 1) if panel.breaks else (x, mean)
        ax.plot(*points, linestyle=line, linewidth=1, markersize=0 if crowded else 4, **style)
        if crowded:
            ax.fill_between(x, lower, upper, color=style["color"], alpha=0.2, linewidth=0)
        else:
            ax.vlines(x, lower, upper, color=style["color"], linewidth=1.5)
    ticks = thin(width, MOST_NAMES if not crowded else MOST_NAMES // 2)
    names = [_shortened(panel.names[t]) for t in ticks]
    slanted: dict[str, Any] = (
        {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if sum(map(len, names)) > 36 else {}
    )
    ax.set_xticks(ticks, names, parse_math=False, **slanted)
    ax.set_xlim(-0.5, width - 0.5)
    if panel.unit == "probability":
        ax.set_ylim(-0.02, 1.02)
    elif "standard" in panel.unit:
        ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
    name_axes(one_axes(ax), None, panel.unit)


def profiles(
    posterior: Posterior,
    ax: Any = None,
    *,
    labels: Any = None,
    prob: float = 0.9,
    standardize: bool | None = None,
) -> Any:
    """Each cluster's observed mean in each column, with intervals; dotted if relabelling is unreliable.

    Categorical columns show the probabilities of their levels, and beside other columns they take a second
    axes. Means are standardised, except for one column or for ratings on one scale, or as ``standardize``
    says.

    >>> posterior = sip.fit(sip.data.penguins()[0], sip.SIPMixture(num_components=3), progress_bar=False)
    >>> sip.plots.profiles(posterior).get_ylabel()
    'mean, in standard deviations'
    """
    analysis = analysis_of(posterior)
    clusters = analysis.clusters(labels, prob)
    panels = panels_of(analysis.record, clusters, analysis.profiles(labels, prob), standardize)
    width = np.clip(3 + 0.4 * max(len(panel.names) for panel in panels), 5.5, 11)
    axes = grid_of_axes(ax, (len(panels), 1), (width, 3.3))[:, 0]
    for cell, panel in zip(axes, panels, strict=True):
        draw_panel(cell, panel, clusters)
    cluster_legend(axes[0], clusters.names, clusters.sizes)
    return axes if len(axes) > 1 else axes[0]
