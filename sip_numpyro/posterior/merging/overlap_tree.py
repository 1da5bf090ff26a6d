"""Trees of a mixture's components by their overlap, for several draws at once.

With the rows' membership probabilities p, two groups of components overlap by sum(p_j * p_k) over the size of
the smaller one: about the share of that group which the other could claim. The pair that overlaps most is
joined, and so on. ``are_one_shape`` then says which of the joins make one cluster.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import entr

from .borders import log_odds_of_two_groups

# Two equal Gaussians overlap by this much at about 2.2 standard deviations, where their dip all but closes.
LEAST_OVERLAP = 0.2
# Below this overlap two components hardly touch, and the few rows between them show no plateau.
TOUCHING = 0.01
# A border is a clear one if it overlaps by less than this, and two groups have at least these log odds there.
THIN_BORDER, DECISIVE_ODDS = 0.1, 10.0

Probabilities = Float[np.ndarray, "draws K rows"]


class Trees(NamedTuple):
    """A draw with fewer components ends in joins of no overlap, which have the same slot on both sides."""

    first: Int[np.ndarray, "draws joins"]  # a group goes by its lowest slot, which is this one after the join
    second: Int[np.ndarray, "draws joins"]
    overlaps: Float[np.ndarray, "draws joins"]
    groups: Int[np.ndarray, "draws joins+1 K"]  # of each slot, before each join and after the last


def _shared_rows(p: Probabilities, features: Float[np.ndarray, "rows D"]) -> Float[np.ndarray, "draws K K"]:
    """Where the sum underflows, the distance between the components still puts the pairs in order."""
    centres = p @ features / np.maximum(p.sum(2, keepdims=True), 1e-300)
    return p @ p.mT + 1e-200 / (1 + ((centres[:, :, None] - centres[:, None]) ** 2).sum(-1)) ** 8


def grow(
    p: Probabilities,
    features: Float[np.ndarray, "rows D"],
    occupied: Bool[np.ndarray, "draws K"],
    keep: tuple[int, float] = (1, 0.0),
    num_known: int = 0,
) -> Trees:
    """``keep`` is a number of groups of at least some size, below which only smaller groups are joined.

    The first ``num_known`` slots carry different names, so their groups stay apart.
    """
    (count, width), each = occupied.shape, np.arange(len(p))
    shared, sizes, alive = _shared_rows(p, features), np.maximum(p.sum(2), 1e-9), occupied.copy()
    joins, groups = [], [np.tile(np.arange(width), (count, 1))]
    for _ in range(max(occupied.sum(1).max() - 1, 1)):
        is_large = alive & ((sizes >= keep[1]) | (np.arange(width) < num_known))
        is_kept = is_large & (is_large.sum(1, keepdims=True) <= keep[0])
        allowed = np.triu(alive[:, :, None] & alive[:, None] & ~(is_kept[:, :, None] & is_kept[:, None]), 1)
        allowed[:, :, :num_known] = False
        overlaps = np.where(allowed, shared / np.minimum(sizes[:, :, None], sizes[:, None]), 0.0)
        first, second = np.divmod(overlaps.reshape(count, -1).argmax(1), width)
        joins.append((first, second, overlaps[each, first, second]))
        draws, into, gone = (x[first != second] for x in (each, first, second))
        shared[draws, into] += shared[draws, gone]
        shared[draws, :, into] += shared[draws, :, gone]
        sizes[draws, into] += sizes[draws, gone]
        alive[draws, gone] = False
        groups.append(np.where(groups[-1] == second[:, None], first[:, None], groups[-1]))
    return Trees._make(np.stack(part, 1) for part in (*zip(*joins, strict=True), groups))


def are_one_shape(
    trees: Trees, p: Probabilities, features: Float[np.ndarray, "rows D"]
) -> Bool[np.ndarray, "draws joins"]:
    """Whether each join makes one cluster.

    It does if the overlap is large, or if the rows at its border lie on a plateau. A shape that is cut into m
    pieces has m - 1 borders, each thinner and each a smaller part of what it joins, so the overlap that is
    needed falls with the square of that number. No cluster holds a clear border between two groups.
    """
    (count, width), each = p.shape[:2], np.arange(len(p))
    sizes, shared = p.sum(2), p @ p.mT
    is_divided, found = np.zeros((count, width), bool), []  # by group: whether it holds a clear border
    for step, (first, second, overlap) in enumerate(
        zip(trees.first.T, trees.second.T, trees.overlaps.T, strict=True)
    ):
        left, right = (trees.groups[:, step] == side[:, None] for side in (first, second))
        shares = sizes * (left | right) + 1e-300
        pieces = np.exp(entr(shares / shares.sum(1, keepdims=True)).sum(1))  # outliers hardly count
        is_enough = overlap * np.maximum(pieces - 1, 1) ** 2 >= LEAST_OVERLAP

        # The border is that of the two components, one on each side, that share the most rows.
        log_odds, draws = np.full(count, np.inf), np.flatnonzero(is_enough | (overlap >= TOUCHING))
        links = np.where(left[:, :, None] & right[:, None], shared, -1).reshape(count, -1).argmax(1)[draws]
        log_odds[draws] = log_odds_of_two_groups(p[draws, links // width], p[draws, links % width], features)
        is_clear = (overlap < THIN_BORDER) & (log_odds > DECISIVE_ODDS)
        is_divided[each, first] |= is_divided[each, second] | is_clear
        found.append(~is_divided[each, first] & (is_enough | (log_odds < 0)))
    return np.stack(found, 1)


def cut(trees: Trees, accepted: Bool[np.ndarray, "draws joins"]) -> Int[np.ndarray, "draws K"]:
    """Each slot's cluster. An accepted join takes in all that lies below it."""
    clusters = trees.groups[:, 0]
    for step, first in enumerate(trees.first.T):
        is_inside = accepted[:, step, None] & (trees.groups[:, step + 1] == first[:, None])
        clusters = np.where(is_inside, first[:, None], clusters)
    return clusters
