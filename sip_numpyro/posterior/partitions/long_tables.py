"""Partitions of many rows, in time and memory that are linear in them."""

from functools import reduce

import numpy as np
from jaxtyping import Float, Int

from ...system.progress import Progress
from .losses import LONG_TABLE, Partitions

# A sample has at least this many rows of every group, however rare, or all of them.
ROWS_PER_GROUP = 30
CHUNK_ROWS = 2**14
MOST_PASSES = 3


def sample_of_rows(*groupings: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " sample"]:
    """All rows of a short table, and else a random sample in which no group is missing."""
    num_rows = len(groupings[0])
    if num_rows <= LONG_TABLE:
        return np.arange(num_rows)
    rng, chosen = np.random.default_rng(0), np.zeros(num_rows, bool)
    chosen[rng.choice(num_rows, LONG_TABLE * 4 // 5, replace=False)] = True
    for labels in groupings:
        sizes = np.bincount(labels)
        wanted = np.minimum(sizes, ROWS_PER_GROUP)
        for group in np.flatnonzero(np.bincount(labels[chosen], minlength=len(sizes)) < wanted):
            chosen[rng.choice(np.flatnonzero(labels == group), wanted[group], replace=False)] = True
    return np.flatnonzero(chosen)


def _cheapest(
    draws: Partitions, table: Float[np.ndarray, "columns clusters"], progress: Progress
) -> np.ndarray:
    """The cluster that each row would best join, if the others stood as in ``table``."""
    loss, num_rows = draws.loss, draws.num_rows

    def rise(size: np.ndarray) -> np.ndarray:
        return (size + 1) * loss.per_row(size + 1, num_rows) - size * loss.per_row(size, num_rows)

    own = loss.together * rise(table.sum(0) / draws.num_draws)
    costs = np.zeros((draws.num_draws, draws.width, table.shape[1]))
    costs[draws.owner, draws.slot] = own - (loss.apart + loss.together) * rise(table)
    labels = np.empty(num_rows, int)
    for start in progress.over(range(0, num_rows, CHUNK_ROWS), "partition"):
        chunk = slice(start, start + CHUNK_ROWS)
        labels[chunk] = reduce(
            np.add, (c.take(draw, 0) for c, draw in zip(costs, draws.labels[:, chunk], strict=True))
        ).argmin(1)
    return labels


def extend(
    draws: Partitions,
    sample: Int[np.ndarray, " sample"],
    found: Int[np.ndarray, " sample"],
    progress: Progress,
) -> Int[np.ndarray, " rows"]:
    """From the best partition of a sample to all rows, by passes that each lower the expected loss."""
    labels, count = np.zeros(draws.num_rows, int), found.max() + 1
    labels[sample] = found
    table, cost = draws.table(labels, count, sample) * (draws.num_rows / len(sample)), np.inf
    for _ in range(MOST_PASSES):
        moved = _cheapest(draws, table, progress)
        table = draws.table(moved, count)
        if (new_cost := draws.cluster_costs(table).sum()) >= cost:
            break
        labels, cost = moved, new_cost
    return labels
