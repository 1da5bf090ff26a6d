"""A record of draws with what several answers share: the family, the drawn partitions and the best ones."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..distributions.arguments import as_count
from ..model.mixture import SIPMixture
from ..tables.alignment import aligned
from ..tables.columns import Columns
from ..tables.frames import as_pandas
from .default_partition import default_partition
from .diagnostics import COMPARED_ROWS, Diagnosis
from .long_tables import sample_of_rows
from .losses import LONG_TABLE, Loss, Partitions
from .misfit import misfits
from .partition import best_partition, canonical, thin
from .predictive import Mixtures
from .record import Record
from .relabel import Clusters, Matching, relabel

MAX_SIMILARITY_ROWS = 5000
# Up to this many rows, partitions rest on all draws.
FEW_ROWS = 2000
# Draws behind the memberships and the clusters' estimates of a long table.
STREAMED_DRAWS = 1000


def check_prob(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie strictly between 0 and 1, got {prob}.")


class Analysis:
    """``model`` is None for a file whose model holds the user's code; ``saved_settings`` are the file's."""

    def __init__(self, record: Record, model: SIPMixture | None, saved_settings: dict | None = None) -> None:
        self.record, self.model, self.saved_settings = record, model, saved_settings
        self._partitions: dict[tuple[Loss | None, int | None], np.ndarray] = {}

    @property
    def allows_gaps(self) -> bool:
        return (self.model.missing if self.model else (self.saved_settings or {})["missing"]) == "impute"

    @property
    def used_draws(self) -> Int[np.ndarray, " used"]:
        """The draws behind partitions and matchings: all of them, unless the rows are many."""
        rows = self.record.num_rows
        most = 20_000_000 // rows if rows <= FEW_ROWS else int(np.clip(10_000_000 // rows, 40, 1000))
        return thin(self.record.num_draws, most)

    def _allocations(self, draws: Any, rows: Any = slice(None)) -> Int[np.ndarray, "draws rows"]:
        """The stored ones, or else new draws from their conditional."""
        if "allocations" in self.record.sites:
            return self.record.samples["allocations"][:, rows][draws]
        return Mixtures(self.record, draws).allocations(self.record.matrix[rows])

    @cached_property
    def drawn(self) -> Int[np.ndarray, "used rows"]:
        return self._allocations(self.used_draws)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        record = self.record
        drawn = self._allocations(slice(None), thin(record.num_rows, COMPARED_ROWS))
        return Diagnosis.of(record.scalars, drawn.reshape(*record.sites["weights"].shape[:2], -1))

    @cached_property
    def misfits(self) -> list[str]:
        shape = self.model.family if self.model else (self.saved_settings or {})["family"]
        return misfits(self.record, self.drawn, is_gaussian=shape is None)

    def similarity(self, rows: Any) -> np.ndarray:
        chosen = np.arange(self.record.num_rows)[slice(None) if rows is None else rows]
        if chosen.ndim != 1 or not 0 < len(chosen) <= MAX_SIMILARITY_ROWS:
            raise ValueError(
                f"similarity() takes 1 to {MAX_SIMILARITY_ROWS:,} rows, not {chosen.size:,}. Ask for a "
                "subset, such as similarity(rows=range(1000)). partition() has no such limit."
            )
        return Partitions(self.drawn[:, chosen], Loss()).similarity

    def partition(self, loss: Loss | None, max_clusters: int | None = None) -> Int[np.ndarray, " rows"]:
        most = None if max_clusters is None else as_count("max_clusters", max_clusters)
        if (loss, most) not in self._partitions:
            counts = self.record.samples["num_clusters"]
            found = (
                default_partition(self.drawn, counts, most, self.record.progress)
                if loss is None
                else best_partition(self.drawn, loss, most, self.record.progress)
            )
            self._partitions[loss, most] = found
        return self._partitions[loss, most].copy()

    def losses_that_gave(self, labels: Int[np.ndarray, " rows"]) -> set[str]:
        return {
            loss.name
            for (loss, _), found in self._partitions.items()
            if loss and np.array_equal(found, labels)
        }

    def labels(self, labels: Any) -> Int[np.ndarray, " rows"]:
        """A user's labels as 0, 1, ...; by default the best partition."""
        if labels is None:
            return self.partition(None)
        labels = as_pandas(aligned(labels, self.record.y, "labels"))
        if np.shape(labels) != (self.record.num_rows,) or pd.isna(np.asarray(labels)).any():
            raise ValueError(
                f"labels must hold one label for each of the {self.record.num_rows} rows, without gaps."
            )
        labels = np.asarray(labels)
        counts_up = labels.dtype.kind in "iu" and labels.min() == 0 and labels.max() < len(labels)
        return (
            labels.astype(int)
            if counts_up and np.bincount(labels).all()
            else canonical(pd.factorize(labels)[0])
        )

    def matching(self, labels: Any) -> Matching:
        return Matching(self.drawn, self.labels(labels), self.record.capacity)

    def membership(self, labels: Int[np.ndarray, " rows"]) -> Float[np.ndarray, "rows clusters"]:
        """On a long table it is a running total, over more draws than ``drawn`` has or of exact chances."""
        record = self.record
        if record.num_rows <= LONG_TABLE:
            return self.matching(labels).membership()
        if "allocations" in record.sites:
            stored = record.samples["allocations"][:: -(-record.num_draws // STREAMED_DRAWS)]
            return Matching(stored, labels, record.capacity).membership(record.progress)
        mixtures, owners = Mixtures(record, self.used_draws), self.matching(labels).cluster_of_component
        return mixtures.memberships(record.matrix, owners, labels.max() + 1)

    def clusters(self, labels: Any, prob: float) -> Clusters:
        check_prob(prob)
        record = self.record
        names = record.axis_names
        axes = {
            site: names[dims[1]]
            for site in record.component_sites
            if len(dims := record.dims(site)) > 1 and dims[1] in names
        }
        labels = self.labels(labels)
        if record.num_rows <= LONG_TABLE:
            draws, matching = self.used_draws, self.matching(labels)
        else:  # a sample of the rows tells the components apart
            draws, rows = thin(record.num_draws, STREAMED_DRAWS), sample_of_rows(labels)
            matching = Matching(self._allocations(draws, rows), labels[rows], record.capacity)
        found = relabel(matching, record.component_sites, draws, record.location_names, axes, prob)
        return dataclasses.replace(found, sizes=np.bincount(labels))

    def marginal(self, columns: list[int]) -> "Analysis | None":
        """The same draws for some of the columns, if the family has a closed form for that."""
        record = self.record
        if record.covariates:
            raise ValueError(
                "The density depends on the covariates. Evaluate it with log_density(y, covariates)."
            )
        if columns == list(range(len(record.y.columns))) and record.columns.is_plain:
            return self
        if (found := record.family.marginal(record.sites, columns)) is None:
            return None
        family, sites = found
        record = Record(
            sites, record.stats, family, record.y.select(columns), Columns.continuous(len(columns))
        )
        return Analysis(record, self.model, self.saved_settings)
