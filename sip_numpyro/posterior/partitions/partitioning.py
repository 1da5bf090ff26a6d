"""All that follows from draws of the allocations alone, whatever model made them."""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ...system.arguments import as_count
from ...system.progress import HIDDEN, Progress
from ...tables.alignment import aligned, outside_variables
from ...tables.frames import as_pandas
from ...tables.table import Table
from . import annotations
from .annotations import Annotations, Labels, Partition
from .default_partition import reassigned, starting_partition, with_enough_clusters
from .losses import Loss, Partitions
from .misclassification import true_clusters
from .relabel import Clusters, Matching
from .search import best_partition, canonical, thin

MAX_SIMILARITY_ROWS = 5000
# Up to this many rows, partitions rest on all draws.
FEW_ROWS = 2000

Membership = Float[np.ndarray, "rows clusters"]


def check_prob(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie strictly between 0 and 1, got {prob}.")


class Partitioning(ABC):
    """An argument ``labels`` of the type ``Any`` is the user's: None, or one label for each of their rows.

    With frequencies the user's rows are the patterns, and all other rows here those of the expanded table.
    """

    def __init__(
        self,
        table: Table,
        counts: Int[np.ndarray, "chains draws"],
        capacity: int,
        notes: Annotations | None = None,
        progress: Progress = HIDDEN,
    ) -> None:
        self.table, self.counts, self.capacity, self.progress = table, counts, capacity, progress
        self.annotations = notes or Annotations()
        self._partitions: dict[tuple[Loss | None, int | None], Labels] = {}
        self._last_membership: tuple[Labels, Membership] | None = None
        self._last_clusters: tuple[Labels, np.ndarray] | None = None

    @abstractmethod
    def allocations(self, draws: Any, rows: Any = slice(None)) -> Int[np.ndarray, "draws rows"]: ...

    @abstractmethod
    def clusters(self, labels: Any, prob: float) -> Clusters: ...

    def annotated(self, **changes: Any) -> Self:
        """A copy that shares all that has been computed, none of which depends on names or weights."""
        changed = copy.copy(self)
        changed.annotations = self.annotations._replace(**changes)
        return changed

    @property
    def num_rows(self) -> int:
        return len(self.table.values)

    @cached_property
    def likeliest_count(self) -> int:
        return int(np.bincount(self.counts.ravel()).argmax())

    @property
    def used_draws(self) -> Int[np.ndarray, " used"]:
        """The draws behind partitions and matchings: all of them, unless the rows are many."""
        rows = self.num_rows
        most = 20_000_000 // rows if rows <= FEW_ROWS else int(np.clip(10_000_000 // rows, 40, 1000))
        return thin(self.counts.size, most)

    @cached_property
    def drawn(self) -> Int[np.ndarray, "used rows"]:
        return self.allocations(self.used_draws)

    # The user's rows

    @property
    def given_table(self) -> Table:
        return self.annotations.patterns.y if self.annotations.patterns else self.table

    def expanded(self, values: np.ndarray) -> np.ndarray:
        return values[self.annotations.patterns.of_row] if self.annotations.patterns else values

    def variables(self, variables: Any, strict: bool = True) -> pd.DataFrame:
        frame = outside_variables(variables, self.given_table, strict)
        return frame.iloc[self.expanded(np.arange(len(frame)))].reset_index(drop=True)

    def given_membership(self, labels: Labels) -> Membership:
        return self.membership(labels)

    def given_labels(self, labels: Labels) -> np.ndarray:
        return labels.copy()

    def given_draws(self, rows: Int[np.ndarray, " chosen"]) -> Int[np.ndarray, "used chosen"]:
        return self.drawn[:, rows]

    def similarity(self, rows: Any) -> np.ndarray:
        chosen = np.arange(len(self.given_table.values))[slice(None) if rows is None else rows]
        if chosen.ndim != 1 or not 0 < len(chosen) <= MAX_SIMILARITY_ROWS:
            raise ValueError(
                f"similarity() takes 1 to {MAX_SIMILARITY_ROWS:,} rows, not {chosen.size:,}. Ask for a "
                "subset, such as similarity(rows=range(1000)). partition() has no such limit."
            )
        return Partitions(self.given_draws(chosen), Loss()).similarity

    # Partitions

    def _search(self, loss: Loss | None, most: int | None) -> Labels:
        known, patterns = self.annotations.known, self.annotations.patterns
        if known and most and most < len(known.names):
            raise ValueError(f"max_clusters must be at least {len(known.names)}, the number of known names.")
        if loss is None:
            start = starting_partition(self.drawn, min(self.likeliest_count, most or self.likeliest_count))
            found = reassigned(annotations.with_names_first(start, known), self.membership)
        else:
            found = best_partition(self.drawn, loss, most, self.progress)
        found = canonical(self.expanded(found[patterns.first_rows])) if patterns else found
        return annotations.with_names_first(found, known)

    def partition(self, loss: Loss | None, max_clusters: int | None = None) -> Labels:
        most = None if max_clusters is None else as_count("max_clusters", max_clusters)
        if self.annotations.named and loss is None and most is None:
            return self.annotations.named.labels.copy()
        if (loss, most) not in self._partitions:
            self._partitions[loss, most] = self._search(loss, most)
        return self._partitions[loss, most].copy()

    def losses_that_gave(self, labels: Labels) -> set[str | None]:
        """Their names. None stands for the default partition."""
        return {
            loss.name if loss else None
            for (loss, most), found in self._partitions.items()
            if (loss or not most) and np.array_equal(canonical(found), canonical(labels))
        }

    def resolve(self, labels: Any) -> Partition:
        named, known = self.annotations.named, self.annotations.known
        if isinstance(labels, Partition):
            return labels
        if labels is None:
            return named or annotations.with_known_names(self.partition(None), known)
        given, count = as_pandas(aligned(labels, self.given_table, "labels")), len(self.given_table.values)
        if np.shape(given) != (count,) or pd.isna(np.asarray(given)).any():
            raise ValueError(
                f"labels must hold one label for each of the {count} rows, without missing values."
            )
        values = self.expanded(np.asarray(given))
        is_numbered = values.dtype.kind in "iu" and values.min() == 0 and values.max() < len(values)
        if is_numbered and np.bincount(values).all():
            is_named = named and np.array_equal(named.labels, values)
            return named if named and is_named else annotations.with_known_names(values.astype(int), known)
        found = annotations.of_values(values)
        if named and set(named.names) == set(found.names):
            return annotations.reordered(found, [found.names.index(x) for x in named.names], named.names)
        return found

    def labels(self, labels: Any) -> Labels:
        return self.resolve(labels).labels

    # Each draw's components and the clusters of a partition

    def match(self, drawn: np.ndarray, labels: Labels, rows: Any = slice(None)) -> Matching:
        claims = annotations.clusters_of_names(labels, self.annotations.known)
        return Matching(drawn, labels[rows], self.capacity, claims)

    def matching(self, labels: Any) -> Matching:
        return self.match(self.drawn, self.labels(labels))

    def telling_draws(self, labels: Labels, among: np.ndarray, most: int) -> np.ndarray:
        """Places in ``among`` of draws that have enough clusters to say which of these a row belongs to."""
        wanted = min(labels.max() + 1, self.likeliest_count)
        return with_enough_clusters(self.counts.ravel()[among], wanted, most)

    def find_membership(self, labels: Labels) -> Membership:
        kept = self.telling_draws(labels, self.used_draws, self.counts.size)
        return self.match(self.drawn[kept], labels).membership()

    def membership(self, labels: Labels) -> Membership:
        if not (self._last_membership and np.array_equal(self._last_membership[0], labels)):
            found = self.find_membership(labels)
            found.flags.writeable = False  # later calls share it
            self._last_membership = labels.copy(), found
        return self._last_membership[1]

    def true_clusters(self, labels: Labels) -> Int[np.ndarray, "draws rows"]:
        if not (self._last_clusters and np.array_equal(self._last_clusters[0], labels)):
            self._last_clusters = labels.copy(), true_clusters(self.match(self.drawn, labels))
        return self._last_clusters[1]
