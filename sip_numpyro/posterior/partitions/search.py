"""The partition of least expected loss: exact for few rows, and else a search in the manner of SALSO."""

import numpy as np
import pandas as pd

from ...system.progress import HIDDEN, Progress
from .long_tables import extend, sample_of_rows
from .losses import LONG_TABLE, Loss, Partitions

EXACT_UP_TO = 10
SEARCH_DRAWS = 250
# Rounds of the search are this many cells of (draws x rows) in all, within the limits beside it.
SEARCH_CELLS = 3_000_000
ROUNDS = (4, 60)
PATIENCE = 20  # rounds without a gain that end the search
VISITED_BATCH = 128
SAMPLED_DRAWS = 8
# A rival drops out once it trails by this many standard errors on a sample of the draws.
HEATS = (24, 90, 250)
TRAILING = 5.0


def thin(count: int, most: int) -> np.ndarray:
    """At most ``most`` evenly spaced indices."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def canonical(labels: np.ndarray) -> np.ndarray:
    """Labels 0, 1, ... from the largest cluster down, ties in order of appearance."""
    codes = pd.factorize(labels)[0]
    return np.argsort(np.argsort(-np.bincount(codes), kind="stable"))[codes]


def solve_exactly(draws: Partitions) -> np.ndarray:
    """Costs add over clusters, so dynamic programming over subsets finds the optimum."""
    count = draws.num_rows
    members = (np.arange(2**count) >> np.arange(count)[:, None]) & 1
    blocks = np.array_split(members, 16, axis=1)
    costs = np.concatenate([draws.cluster_costs((draws.indicator.T @ block).astype(int)) for block in blocks])
    best, first_cluster = np.zeros(2**count), np.zeros(2**count, int)
    subsets = np.arange(2**count)
    for rows in range(1, 2**count):
        options = subsets[(subsets & rows == subsets) & (subsets & (rows & -rows) > 0)]
        totals = costs[options] + best[rows ^ options]
        best[rows], first_cluster[rows] = totals.min(), options[totals.argmin()]
    labels, rows = np.zeros(count, int), 2**count - 1
    while rows:
        labels[members[:, first_cluster[rows]] == 1] = rows
        rows ^= first_cluster[rows]
    return labels


def _move_costs(draws: Partitions, labels: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The change in expected loss if one row alone moved to another cluster: (rows, clusters)."""
    rise, loss, width = np.diff(draws.term), draws.loss, table.shape[1]
    sizes, rows = np.bincount(labels, minlength=width), np.arange(len(labels))
    # Joining a cluster adds rise[n] to a term of n rows, and leaving one takes away rise[n - 1].
    shared = draws.indicator @ np.hstack([rise[table], rise[table - 1]]).astype(np.float32) / draws.num_draws
    costs = (
        loss.together * np.concatenate([rise[sizes], rise[sizes - 1]]) - (loss.apart + loss.together) * shared
    )
    changes = costs[:, :width] - costs[rows, width + labels][:, None]
    changes[rows, labels] = 0
    return changes


def _move_rows(draws: Partitions, labels: np.ndarray, table: np.ndarray, bar: float) -> tuple | None:
    """Move all rows that want to; if together they do not get under ``bar``, only the keener half."""
    changes = _move_costs(draws, labels, table)
    targets, gains = changes.argmin(1), -changes.min(1)
    movers = np.flatnonzero(gains > 0)
    movers = movers[np.argsort(-gains[movers], kind="stable")]
    while len(movers):
        width = table.shape[1]
        moved = table + draws.table(targets, width, movers) - draws.table(labels, width, movers)
        if draws.cluster_costs(moved).sum() < bar:
            labels = labels.copy()
            labels[movers] = targets[movers]
            return labels, moved
        movers = movers[: len(movers) // 2]
    return None


def _merge_clusters(draws: Partitions, labels: np.ndarray, table: np.ndarray, bar: float) -> tuple | None:
    costs = draws.cluster_costs(table)
    for first in range(table.shape[1] - 1):
        merged = table[:, [first]] + table[:, first + 1 :]
        changes = draws.cluster_costs(merged) - costs[first] - costs[first + 1 :]
        if costs.sum() + changes.min() < bar:
            second, table = first + 1 + changes.argmin(), table.copy()
            table[:, first], table[:, second] = merged[:, changes.argmin()], 0
            return np.where(labels == second, first, labels), table
    return None


def descend(draws: Partitions, labels: np.ndarray, max_clusters: int) -> tuple[float, np.ndarray]:
    """To where no move of a row and no merge helps. Returns the cost and the labels."""
    labels = np.minimum(canonical(labels), max_clusters - 1)
    table = draws.table(labels, labels.max() + 1)
    while True:
        used = table.any(0)
        labels, table = (np.cumsum(used) - 1)[labels], table[:, used]
        cost = draws.cluster_costs(table).sum()
        bar = cost - 1e-12 * abs(cost) - 1e-12
        spare = np.pad(table, ((0, 0), (0, int(table.shape[1] < max_clusters))))
        better = _move_rows(draws, labels, spare, bar) or _merge_clusters(draws, labels, table, bar)
        if better is None:
            return cost, labels
        labels, table = better


def _shake(rng: np.random.Generator, draws: Partitions, labels: np.ndarray) -> np.ndarray:
    """Start afresh from a draw, implant one of its clusters, or let it rebuild one of ours."""
    drawn = draws.labels[rng.integers(draws.num_draws)].astype(int)
    row = rng.integers(len(labels))
    kind = rng.integers(3)
    changed = [np.ones(len(labels), bool), drawn == drawn[row], labels == rng.integers(labels.max() + 1)][
        kind
    ]
    return np.where(changed, labels.max() + 1 + drawn, labels)


def _survivors(draws: Partitions, rivals: np.ndarray, best: np.ndarray) -> np.ndarray:
    """The ascending ``rivals`` that may beat ``best``."""
    for size in HEATS:
        sample = thin(draws.num_draws, size)
        margins = draws.between(rivals, sample) - Partitions(draws.labels[sample], draws.loss).distances(best)
        trailing = margins.mean(1) > TRAILING * margins.std(1) / np.sqrt(size) + 1e-9
        rivals = rivals[~trailing & (np.abs(margins).max(1) > 1e-9)]  # without copies of the best itself
    return rivals


def search(draws: Partitions, max_clusters: int) -> np.ndarray:
    """Iterated local search on a few hundred draws, finished on all of them."""
    rng = np.random.default_rng(0)
    few = (
        draws
        if draws.num_draws <= SEARCH_DRAWS
        else Partitions(draws.labels[thin(draws.num_draws, SEARCH_DRAWS)], draws.loss)
    )
    found = [descend(few, start, max_clusters) for start in (np.zeros(draws.num_rows, int), few.labels[-1])]
    for _ in range(int(np.clip(SEARCH_CELLS // few.columns.size, *ROUNDS))):
        costs = np.array([cost for cost, _ in found])
        if len(found) - np.isclose(costs, costs.min(), 1e-12).argmax() > PATIENCE:
            break
        found.append(descend(few, _shake(rng, few, found[costs.argmin()][1]), max_clusters))
    distinct = {
        canonical(labels).tobytes(): labels for _, labels in sorted(found, key=lambda result: result[0])
    }
    finalists = list(distinct.values())[: max(2, SEARCH_CELLS // draws.columns.size)]
    cost, best = min(
        (descend(draws, labels, max_clusters) for labels in finalists), key=lambda result: result[0]
    )

    # No visited draw may be better. Most are ruled out cheaply, and the rest are evaluated.
    constant = draws.loss.apart * draws.draw_terms.mean()
    rivals = np.flatnonzero(np.bincount(draws.owner) <= max_clusters)
    if draws.num_draws > SEARCH_DRAWS:
        rivals = _survivors(draws, rivals, best)
    rivals = np.sort(list({canonical(draws.labels[draw]).tobytes(): draw for draw in rivals}.values()))
    for start in range(0, len(rivals), VISITED_BATCH):
        batch = rivals[start : start + VISITED_BATCH]
        losses = draws.visited_losses(batch)
        if losses.min() < constant + cost:
            cost, best = descend(draws, draws.labels[batch[losses.argmin()]], max_clusters)
    return best


def sampled(labels: np.ndarray) -> np.ndarray:
    """The rows on which to search, with every component of a few of the draws among them."""
    return sample_of_rows(*labels[thin(len(labels), SAMPLED_DRAWS)])


def best_partition(
    labels: np.ndarray, loss: Loss, max_clusters: int | None = None, progress: Progress = HIDDEN
) -> np.ndarray:
    draws = Partitions(labels, loss)
    if draws.num_rows <= EXACT_UP_TO:
        exact = canonical(solve_exactly(draws))
        if max_clusters is None or exact.max() < max_clusters:
            return exact
    # SALSO's default too: left free, Binder's loss turns every doubtful group of rows into a cluster.
    most = max_clusters or int(np.bincount(draws.owner).max())
    if draws.num_rows <= LONG_TABLE:
        return canonical(search(draws, most))
    sample = sampled(labels)
    found = search(Partitions(labels[:, sample], loss), most)
    return canonical(extend(draws, sample, found, progress))
