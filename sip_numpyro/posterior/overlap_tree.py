"""Trees of a mixture's components by their overlap, for several draws at once.

With the rows' membership probabilities p, two groups of components overlap by sum(p_j * p_k) over the size of
the smaller one: about the share of that group which the other could claim. The pair that overlaps most is
joined, and so on. ``are_one_shape`` then says which of the joins make one cluster.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import entr

# Two equal Gaussians overlap by this much at about 2.2 standard deviations, where their dip all but closes.
LEAST_OVERLAP = 0.2
# The borders within one shape are alike, so none overlaps by less than this share of the one before.
SHARPEST_DROP = 0.3
# A border lies in a valley if, within this share of the distance between two components, it holds two
# standard errors fewer rows than this share of an even spread.
BORDER_WIDTH, VALLEY_DEPTH = 0.2, 0.8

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
) -> Trees:
    """``keep`` is a number of groups of at least some size, below which only smaller groups are joined."""
    (count, width), each = occupied.shape, np.arange(len(p))
    shared, sizes, alive = _shared_rows(p, features), np.maximum(p.sum(2), 1e-9), occupied.copy()
    joins, groups = [], [np.tile(np.arange(width), (count, 1))]
    for _ in range(max(occupied.sum(1).max() - 1, 1)):
        is_large = alive & (sizes >= keep[1])
        is_kept = is_large & (is_large.sum(1, keepdims=True) <= keep[0])
        allowed = np.triu(alive[:, :, None] & alive[:, None] & ~(is_kept[:, :, None] & is_kept[:, None]), 1)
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


def _rows_at_border(
    one: Float[np.ndarray, "draws rows"],
    other: Float[np.ndarray, "draws rows"],
    features: Float[np.ndarray, "rows D"],
) -> Float[np.ndarray, "draws 2"]:
    """The rows near the border of two components, and the number that an even spread would put there.

    Both are counted along Fisher's discriminant, on which the components' centres lie at 0 and 1.
    """
    both, sizes = one + other, [np.maximum(p.sum(1, keepdims=True), 1e-9) for p in (one, other)]
    centres = [p @ features / size for p, size in zip((one, other), sizes, strict=True)]
    scatter = features.T * both[:, None] @ features + 1e-6 * np.eye(features.shape[1])
    scatter -= sum(
        (size * centre)[:, :, None] * centre[:, None] for size, centre in zip(sizes, centres, strict=True)
    )
    axis = np.linalg.solve(scatter, (gap := centres[1] - centres[0])[..., None])[..., 0]
    along = axis @ features.T - (axis * centres[0]).sum(1, keepdims=True)
    along /= np.maximum((axis * gap).sum(1, keepdims=True), 1e-12)
    border = np.average(along, 1, one * other + 1e-300, keepdims=True).clip(
        BORDER_WIDTH / 2, 1 - BORDER_WIDTH / 2
    )
    near, between = np.abs(along - border) < BORDER_WIDTH / 2, (along > 0) & (along < 1)
    return np.column_stack([(both * near).sum(1), BORDER_WIDTH * (both * between).sum(1)])


def _is_valley(rows: Float[np.ndarray, "draws 2"]) -> Bool[np.ndarray, " draws"]:
    expected = VALLEY_DEPTH * rows[:, 1]
    return rows[:, 0] < expected - 2 * np.sqrt(expected)


def are_one_shape(
    trees: Trees, p: Probabilities, features: Float[np.ndarray, "rows D"]
) -> Bool[np.ndarray, "draws joins"]:
    """Whether each join makes one cluster.

    It does if the overlap is large. A shape that is cut into m pieces has m - 1 borders, each thinner and
    each a smaller part of what it joins, so the overlap that is needed falls with the square of that number.
    That allowance is for borders that are like the others of their group, and lie in no valley of the data.
    """
    (count, width), each = p.shape[:2], np.arange(len(p))
    sizes, shared = p.sum(2), p @ p.mT
    # By group: the overlap of its last join, and the rows at all of its borders.
    latest, at_borders, found = np.full((count, width), np.inf), np.zeros((count, width, 2)), []
    for step, (first, second, overlap) in enumerate(
        zip(trees.first.T, trees.second.T, trees.overlaps.T, strict=True)
    ):
        left, right = (trees.groups[:, step] == side[:, None] for side in (first, second))
        shares = sizes * (left | right) + 1e-300
        pieces = np.exp(entr(shares / shares.sum(1, keepdims=True)).sum(1))  # outliers hardly count
        before = np.minimum(latest[each, first], latest[each, second])
        is_like_others = overlap >= SHARPEST_DROP * np.nan_to_num(before, posinf=0)
        is_enough = overlap * np.maximum(pieces - 1, 1) ** 2 >= LEAST_OVERLAP
        own, draws = np.zeros((count, 2)), np.flatnonzero(overlap * (width - 1) ** 2 >= LEAST_OVERLAP)
        links = np.where(left[:, :, None] & right[:, None], shared, -1).reshape(count, -1).argmax(1)[draws]
        own[draws] = _rows_at_border(p[draws, links // width], p[draws, links % width], features)
        pooled = own + at_borders[each, first] + at_borders[each, second]
        latest[each, first], at_borders[each, first] = overlap, pooled
        is_even = ~(_is_valley(own) | _is_valley(pooled))
        found.append((overlap >= LEAST_OVERLAP) | (is_enough & is_like_others & is_even))
    return np.stack(found, 1)


def cut(trees: Trees, accepted: Bool[np.ndarray, "draws joins"]) -> Int[np.ndarray, "draws K"]:
    """Each slot's cluster. An accepted join takes in all that lies below it."""
    clusters = trees.groups[:, 0]
    for step, first in enumerate(trees.first.T):
        is_inside = accepted[:, step, None] & (trees.groups[:, step + 1] == first[:, None])
        clusters = np.where(is_inside, first[:, None], clusters)
    return clusters
