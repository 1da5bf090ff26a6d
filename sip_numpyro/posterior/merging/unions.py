"""Clusters that are unions of components, joined anew in each draw."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import softmax

from ...system.arguments import as_count
from ...tables.known_labels import KnownLabels
from ..partitions.classification import HANDFUL, SMALL_SHARE
from ..partitions.search import thin
from ..predictive import Mixtures
from ..record import MERGED_INTO, Record
from .overlap_tree import Probabilities, Trees, are_one_shape, cut, grow

MOST_DRAWS = 500
FEWEST_DRAWS_PER_CHAIN = 100
MOST_FEATURES = 30
CELLS_AT_ONCE = 2**21
# When a number of clusters is asked for, none is spent on a group with under this share of the rows.
LEAST_SHARE = 0.02


def _features(record: Record, rows: Int[np.ndarray, " sample"]) -> Float[np.ndarray, "sample D"]:
    """The rows as standardised numbers, for the direction from one component to another."""
    matrix = record.columns.transformed(record.matrix[rows])
    numbers = np.delete(matrix, list(record.y.levels), 1)
    levels = [matrix[:, [column]] == np.arange(len(found)) for column, found in record.y.levels.items()]
    cells = np.ma.masked_invalid(np.hstack([numbers, *levels]))
    features = ((cells - cells.mean(0)) / cells.std(0)).filled(0.0)
    if features.shape[1] > MOST_FEATURES:
        features = (
            features
            @ np.linalg.svd(features[thin(len(rows), 1000)], full_matrices=False)[2][:MOST_FEATURES].T
        )
    return features


class Overlaps:
    """The components of some draws, as they share a sample of the rows."""

    def __init__(
        self,
        record: Record,
        draws: Int[np.ndarray, " draws"],
        rows: Int[np.ndarray, " sample"],
        known: KnownLabels | None = None,
    ) -> None:
        self.num_known = len(known.names) if known else 0
        self.capacity, self.features = record.capacity, _features(record, rows)
        self.terms = Mixtures(record, draws).log_terms(record.matrix[rows], known and known.codes[rows])
        width, self.occupied = self.terms.shape[1], None
        if "allocations" in record.sites:
            stored = record.samples["allocations"]
            self.occupied = np.array([np.bincount(stored[draw], minlength=width) > 0 for draw in draws])

    def _parts(self) -> Iterator[tuple[Probabilities, Bool[np.ndarray, "part K"]]]:
        step = max(
            CELLS_AT_ONCE // (len(self.features) * max(self.terms.shape[1], self.features.shape[1])), 1
        )
        for start in range(0, len(self.terms), step):
            terms = self.terms[start : start + step].astype(float)
            occupied = (
                softmax(terms, 1).sum(2) >= 0.5
                if self.occupied is None
                else self.occupied[start : start + step]
            )
            yield softmax(np.where(occupied[..., None], np.maximum(terms, -1e300), -np.inf), 1), occupied

    def first_trees(self) -> Trees:
        p, occupied = next(self._parts())
        return grow(p, self.features, occupied, num_known=self.num_known)

    def clusters(self, count: int | None) -> tuple[Int[np.ndarray, "draws K"], Int[np.ndarray, " draws"]]:
        """The slot into which each slot is merged, and the number of clusters."""
        found, counts, num_rows = [], [], len(self.features)
        for p, occupied in self._parts():
            if count is None:
                trees = grow(p, self.features, occupied, num_known=self.num_known)
                slots = cut(trees, are_one_shape(trees, p, self.features))
            else:
                least = max(
                    min(LEAST_SHARE, 0.2 / count) * num_rows, min(HANDFUL + 0.5, SMALL_SHARE * num_rows)
                )
                slots = grow(p, self.features, occupied, (count, least), self.num_known).groups[:, -1]
            counts.append((occupied & (slots == np.arange(slots.shape[1]))).sum(1))
            found.append(
                np.hstack([slots, np.tile(np.arange(slots.shape[1], self.capacity), (len(slots), 1))])
            )
        return np.vstack(found).astype(np.int16), np.concatenate(counts)


def merged(
    record: Record,
    rows: Int[np.ndarray, " sample"],
    num_clusters: int | None,
    known: KnownLabels | None = None,
) -> Record:
    """Evenly spaced draws of each chain, with the cluster of each component."""
    count = None if num_clusters is None else as_count("num_clusters", num_clusters)
    if known and count and count < len(known.names):
        raise ValueError(
            f"Clusters with different known names stay apart, so ask for {len(known.names)} or more."
        )
    chains, length = record.sites["weights"].shape[:2]
    kept = thin(length, max(MOST_DRAWS // chains, FEWEST_DRAWS_PER_CHAIN))
    slots, counts = Overlaps(
        record, (length * np.arange(chains)[:, None] + kept).ravel(), rows, known
    ).clusters(count)
    if count is not None and (most := np.bincount(counts).argmax()) < count:
        raise ValueError(
            f"Most draws have only {most} component(s) with more than a few rows, and merging cannot make "
            f"{count} of them. Fit again with SIPMixture(num_components={count}) or more."
        )
    sites, stats = ({name: x[:, kept] for name, x in part.items()} for part in (record.sites, record.stats))
    sites |= {MERGED_INTO: slots.reshape(chains, len(kept), -1), "num_clusters": counts.reshape(chains, -1)}
    return dataclasses.replace(record, sites=sites, stats=stats, merged_to=count)
