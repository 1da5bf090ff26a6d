"""The default partition: the most probable number of clusters, with each row in its most probable one.

A row's probabilities refer to the clusters of a partition, so the answer is a fixed point: a partition that
reassigning every row leaves as it is.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from .losses import Loss, Partitions
from .relabel import Matching
from .search import SEARCH_DRAWS, best_partition, canonical, sampled, thin

NUM_STARTS = 4
MOST_PASSES = 20
# Every drawn cluster is compared with every other, so many clusters leave room for fewer draws.
COMPARED_CLUSTERS, FEWEST_DRAWS = 2500, 20

Labels = Int[np.ndarray, " rows"]


def reassigned(labels: Labels, membership: Callable[[Labels], Float[np.ndarray, "rows clusters"]]) -> Labels:
    """Move each row to its most probable cluster until none moves. A cluster that keeps no row is gone.

    Rarely a few rows go back and forth, and the search then ends as soon as they have returned.
    """
    visited = [canonical(labels)]
    for _ in range(MOST_PASSES):
        moved = canonical(membership(visited[-1]).argmax(1))
        if any(np.array_equal(moved, earlier) for earlier in visited):
            break
        visited = [visited[-1], moved]
    return visited[-1]


def with_enough_clusters(
    counts: Int[np.ndarray, " draws"], wanted: int, most: int
) -> Int[np.ndarray, " kept"]:
    """Evenly spaced draws among those with at least ``wanted`` clusters, or else with as many as any has."""
    enough = np.flatnonzero(counts >= min(wanted, int(counts.max())))
    return enough[thin(len(enough), most)]


def starting_partition(drawn: Int[np.ndarray, "draws rows"], count: int) -> Labels:
    """The best fixed point that some of the draws and a sample of the rows give, extended to all rows."""
    sizes = np.bincount(Partitions(drawn, Loss()).owner)
    kept = with_enough_clusters(
        sizes, count, min(SEARCH_DRAWS, max(COMPARED_CLUSTERS // count, FEWEST_DRAWS))
    )
    few, capacity = drawn[kept][:, sampled(drawn[kept])], int(drawn.max()) + 1
    draws = Partitions(few, Loss())
    if len(exact := np.flatnonzero(sizes[kept] == count)):
        starts = list(few[exact[np.argsort(draws.visited_losses(exact), kind="stable")[:NUM_STARTS]]])
    else:
        starts = [best_partition(few, Loss(), count)]
    found = [
        reassigned(start, lambda labels: Matching(few, labels, capacity).membership()) for start in starts
    ]
    best = min(found, key=lambda labels: (-labels.max(), draws.distances(labels).mean()))
    return Matching(few, best, capacity).membership(drawn[kept]).argmax(1)
