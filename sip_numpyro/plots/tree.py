"""The tree in which a mixture's components join."""

import numpy as np
from matplotlib.axes import Axes

from ..posterior.analysis import Analysis
from ..posterior.partitions.losses import Loss, Partitions
from ..posterior.partitions.search import thin
from ..posterior.posterior import Posterior, analysis_of
from .style import GREY, cluster_style, name_axes, one_axes

# Smaller overlaps are all drawn at this one.
NO_OVERLAP = 1e-4
CANDIDATES = 50


def _typical_draw(analysis: Analysis) -> int:
    """The place among the used draws of one that has the most probable number, and is like the partition."""
    counts = analysis.record.samples["num_clusters"][analysis.used_draws]
    places = np.flatnonzero(
        np.abs(counts - analysis.likeliest_count) == np.abs(counts - analysis.likeliest_count).min()
    )
    places = places[thin(len(places), CANDIDATES)]
    return places[Partitions(analysis.drawn[places], Loss()).distances(analysis.labels(None)).argmin()]


def tree(posterior: Posterior, ax: Axes | None = None) -> Axes:
    """Which components of a typical draw join, and at what overlap. Solid joins make one merged cluster.

    Each leaf is a component, with the name and the colour of its cluster in ``partition()``, and its share
    of the population.

    >>> posterior = sip.fit(sip.data.penguins()[0], sip.SIPMixture(num_components=3), progress_bar=False)
    >>> sip.plots.tree(posterior).get_ylabel()
    'overlap'
    """
    ax, analysis = one_axes(ax), analysis_of(posterior)
    record, place = analysis.record, _typical_draw(analysis)
    draw = analysis.used_draws[[place]]
    overlaps = analysis.overlaps(draw)
    trees = overlaps.first_trees()
    clusters = (record.merged_into(draw) if record.is_merged else overlaps.clusters(None)[0])[0]
    owners = analysis.matching(None).cluster_of_component[place][record.merged_into(draw)[0]]
    joins = [join for join in zip(trees.first[0], trees.second[0], trees.overlaps[0], strict=True) if join[2]]

    members = {slot: [slot] for join in joins for slot in join[:2]} or {(only := owners.argmax()): [only]}
    below = []
    for first, second, _ in joins:
        members[first] = members[first] + members.pop(second)
        below.append(members[first])
    # Known names keep several trees apart, and some of those may be single components.
    alone = [[slot] for slot in range(overlaps.num_known) if slot not in members]
    leaves = [slot for tree in (*members.values(), *alone) for slot in tree]
    names = analysis.resolve(None).names
    tops = {slot: (float(x), 1.0) for x, slot in enumerate(leaves)}
    for (first, second, overlap), slots in zip(joins, below, strict=True):
        (left, start), (right, end), height = tops[first], tops[second], max(overlap, NO_OVERLAP)
        style = {"color": "black"} if len(set(clusters[slots])) == 1 else {"color": GREY, "linestyle": ":"}
        ax.plot([left, left, right, right], [start, height, height, end], linewidth=1.3, **style)  # type: ignore[arg-type]
        tops[first] = (left + right) / 2, height
    for x, slot in enumerate(leaves):
        ax.scatter([x], [1.0], s=45, zorder=3, clip_on=False, **cluster_style(owners[slot]))
    weights = record.samples["weights"][draw[0]]
    ax.set_xticks(
        range(len(leaves)),
        [f"{names[owners[slot]]}\n{weights[slot]:.0%}" for slot in leaves],
        fontsize="small",
        parse_math=False,
    )
    ax.set(yscale="log", ylim=(1.3, NO_OVERLAP / 1.5), xlim=(-0.6, len(leaves) - 0.4))
    ax.set_yticks([1, 0.1, 0.01, 0.001, NO_OVERLAP], ["1", "0.1", "0.01", "0.001", "none"])
    ax.minorticks_off()
    name_axes(ax, "component: its cluster and its weight", "overlap")
    return ax
