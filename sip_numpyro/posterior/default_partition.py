"""The partition that is reported when no loss is named."""

import numpy as np
from jaxtyping import Int

from ..system.progress import HIDDEN, Progress
from .losses import Loss, Partitions
from .partition import SEARCH_DRAWS, best_partition, canonical, sampled, thin
from .relabel import Matching

# From this probability on, the number of clusters counts as known.
CLEAR = 0.7
# Below this probability, a single cluster counts as ruled out.
RULED_OUT = 0.05


def _with_exactly(candidates: Int[np.ndarray, "draws rows"], count: int) -> Int[np.ndarray, " rows"]:
    """Each row's most probable cluster, among the ``count`` of the most typical of these draws."""
    few = candidates[thin(len(candidates), SEARCH_DRAWS)]
    draws = Partitions(few[:, sampled(few)], Loss())
    typical = canonical(few[draws.visited_losses(np.arange(draws.num_draws)).argmin()])
    membership = Matching(candidates, typical, int(candidates.max()) + 1).membership()
    labels = membership.argmax(1)
    for cluster in range(count):  # each keeps at least the surest of its rows
        labels[np.where(typical == cluster, membership[:, cluster], -1).argmax()] = cluster
    return canonical(labels)


def default_partition(
    drawn: Int[np.ndarray, "draws rows"],
    counts: Int[np.ndarray, " all_draws"],
    max_clusters: int | None,
    progress: Progress = HIDDEN,
) -> Int[np.ndarray, " rows"]:
    """The best for the variation of information, with no more clusters than are most probable.

    That loss joins clusters that overlap. Where their number is clear, or where it joins all of them against
    the posterior, Binder's loss tells them apart.
    """
    shares = np.bincount(counts) / len(counts)
    most = min(int(shares.argmax()), max_clusters or len(shares))
    labels = best_partition(drawn, Loss("vi"), most, progress)
    lumped = labels.max() == 0 and shares[1] < RULED_OUT
    if (shares[most] < CLEAR and not lumped) or labels.max() + 1 == most:
        return labels
    labels = best_partition(drawn, Loss("binder"), most, progress)
    if labels.max() + 1 == most:
        return labels
    candidates = drawn[np.bincount(Partitions(drawn, Loss()).owner) == most]
    return _with_exactly(candidates, most) if len(candidates) else labels
