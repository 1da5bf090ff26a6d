"""A record of draws with what several answers share: the family, the drawn partitions and the best ones."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..advice.phrasing import Phrasing, Python
from ..advice.rules import Advice, advise
from ..model.mixture import SIPMixture
from ..model.settings import options_of, typed_settings
from ..system.arguments import as_count
from ..tables.alignment import aligned
from ..tables.columns import Columns
from ..tables.frames import as_pandas
from . import merging, remedies
from .bounds import pressed_bounds
from .default_partition import reassigned, starting_partition, with_enough_clusters
from .diagnostics import COMPARED_ROWS, Diagnosis
from .long_tables import sample_of_rows
from .losses import LONG_TABLE, Loss, Partitions
from .misfit import Misfit, find_misfit
from .partition import best_partition, canonical, sampled, thin
from .predictive import Mixtures, has_densities, has_exact_densities
from .profiles import Profiles, profiles
from .record import Record
from .relabel import Clusters, Matching, relabel

MAX_SIMILARITY_ROWS = 5000
# Up to this many rows, partitions rest on all draws.
FEW_ROWS = 2000
# Draws behind the rows' probabilities, and behind the clusters' estimates of a long table.
STREAMED_DRAWS = 1000
# The probability of rounded or censored cells is costly, so that of a new row rests on this many.
CENSORED_DRAWS = 400
# Draws from which a summary judges whether merging would join any clusters.
GLANCED_DRAWS = 40


def check_prob(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie strictly between 0 and 1, got {prob}.")


class Analysis:
    """``model`` is None for a file whose model holds the user's code; ``saved_settings`` are the file's."""

    def __init__(
        self,
        record: Record,
        model: SIPMixture | None,
        saved_settings: dict | None = None,
        phrasing: Phrasing | None = None,
    ) -> None:
        self.record, self.model, self.saved_settings = record, model, saved_settings
        self.phrasing = phrasing or Python(None if model is None else typed_settings(model))
        self._partitions: dict[tuple[Loss | None, int | None], np.ndarray] = {}
        self._last_membership: tuple[np.ndarray, np.ndarray] | None = None

    @cached_property
    def likeliest_count(self) -> int:
        return int(np.bincount(self.record.sites["num_clusters"].ravel()).argmax())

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
        """The rows' clusters: from the stored allocations, or else from new draws of their conditional."""
        record = self.record
        if "allocations" in record.sites:
            found = record.samples["allocations"][:, rows][draws]
        else:
            found = Mixtures(record, draws).allocations(record.matrix[rows])
        if record.is_merged:
            pairs = zip(record.merged_into(draws).astype(found.dtype), found, strict=True)
            return np.array([clusters[components] for clusters, components in pairs])
        return found

    @cached_property
    def sample_of_rows(self) -> Int[np.ndarray, " sample"]:
        """All rows of a short table. Of a long one a sample, with rows of even the rarest cluster."""
        return sampled(self.drawn)

    def merged(self, num_clusters: int | None) -> "Analysis":
        record = merging.merged(self.record, self.sample_of_rows, num_clusters)
        return Analysis(record, self.model, self.saved_settings, self.phrasing)

    @cached_property
    def count_if_merged(self) -> int | None:
        """The most frequent number of merged clusters in a few draws, if it can be found."""
        record = self.record
        if record.is_merged or self.likeliest_count == 1 or not has_densities(record):
            return None
        overlaps = merging.Overlaps(record, thin(record.num_draws, GLANCED_DRAWS), self.sample_of_rows)
        return int(np.bincount(overlaps.clusters(None)[1]).argmax())

    @cached_property
    def drawn(self) -> Int[np.ndarray, "used rows"]:
        return self._allocations(self.used_draws)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        record = self.record
        drawn = self._allocations(slice(None), thin(record.num_rows, COMPARED_ROWS))
        return Diagnosis.of(
            record.scalars, record.stats, drawn.reshape(*record.sites["weights"].shape[:2], -1)
        )

    @cached_property
    def pressed_bounds(self) -> list[str]:
        is_known = "prior" not in self.record.outer_sites
        return pressed_bounds(self.record, self.model) if self.model and is_known else []

    @cached_property
    def misfit(self) -> Misfit | None:
        shape = self.model.family if self.model else (self.saved_settings or {})["family"]
        is_gaussian = shape is None and not self.record.is_merged
        return find_misfit(self.record, self.drawn, self.likeliest_count, is_gaussian)

    @cached_property
    def advice(self) -> Advice | None:
        """What ``suggest_model`` would change, for a built-in family on observed rows."""
        if self.model is None or not self.record.family.is_built_in or self.record.outer_sites:
            return None
        try:
            return advise(self.record.y, options_of(self.model))
        except ValueError:  # a table that suits no other model must not cost the user a finished fit
            return None

    @cached_property
    def misfits(self) -> list[str]:
        return [*remedies.for_misfit(self), *self.pressed_bounds]

    @cached_property
    def doubts(self) -> list[str]:
        """About convergence."""
        return remedies.convergence(self)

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
            if loss is None:
                start = starting_partition(
                    self.drawn, min(self.likeliest_count, most or self.likeliest_count)
                )
                found = reassigned(start, self.membership)
            else:
                found = best_partition(self.drawn, loss, most, self.record.progress)
            self._partitions[loss, most] = found
        return self._partitions[loss, most].copy()

    def is_default(self, labels: Int[np.ndarray, " rows"]) -> bool:
        """Whether these labels came from ``partition()`` without arguments."""
        return np.array_equal(self._partitions.get((None, None), ()), labels)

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

    def _telling_draws(self, labels: Int[np.ndarray, " rows"], among: np.ndarray, most: int) -> np.ndarray:
        """Places in ``among`` of draws that have enough clusters to say which of these a row belongs to."""
        counts = self.record.samples["num_clusters"][among]
        return with_enough_clusters(counts, min(labels.max() + 1, self.likeliest_count), most)

    def probabilities(
        self, matrix: np.ndarray, labels: Int[np.ndarray, " rows"]
    ) -> Float[np.ndarray, "rows clusters"]:
        """Of each cluster for any rows, from their densities under the drawn mixtures."""
        most = CENSORED_DRAWS if self.record.family.is_censored else STREAMED_DRAWS
        kept = self._telling_draws(labels, self.used_draws, most)
        owners = Matching(self.drawn[kept], labels, self.record.capacity).cluster_of_component
        owners = np.take_along_axis(owners, self.record.merged_into(self.used_draws[kept]), 1)
        return Mixtures(self.record, self.used_draws[kept]).memberships(matrix, owners, labels.max() + 1)

    def membership(self, labels: Int[np.ndarray, " rows"]) -> Float[np.ndarray, "rows clusters"]:
        """The fitted rows' probabilities: as for new rows if that is exact, and else from their draws."""
        if self._last_membership and np.array_equal(self._last_membership[0], labels):
            return self._last_membership[1]
        record = self.record
        if has_exact_densities(record):
            found = self.probabilities(record.matrix, labels)
        elif record.num_rows > LONG_TABLE and "allocations" in record.sites:
            kept = self._telling_draws(labels, np.arange(record.num_draws), STREAMED_DRAWS)
            found = Matching(self._allocations(kept), labels, record.capacity).membership(
                None, record.progress
            )
        else:
            kept = self._telling_draws(labels, self.used_draws, record.num_draws)
            found = Matching(self.drawn[kept], labels, record.capacity).membership()
        found.flags.writeable = False  # later calls share it
        self._last_membership = labels.copy(), found
        return found

    def _matched_draws(self, labels: Int[np.ndarray, " rows"]) -> tuple[Matching, Int[np.ndarray, " draws"]]:
        record = self.record
        if record.num_rows <= LONG_TABLE:
            return self.matching(labels), self.used_draws
        # A sample of the rows tells the components apart.
        draws, rows = thin(record.num_draws, STREAMED_DRAWS), sample_of_rows(labels)
        return Matching(self._allocations(draws, rows), labels[rows], record.capacity), draws

    def profiles(self, labels: Any, prob: float) -> Profiles:
        check_prob(prob)
        return profiles(self.record, *self._matched_draws(self.labels(labels)), prob)

    def clusters(self, labels: Any, prob: float) -> Clusters:
        check_prob(prob)
        record = self.record
        names, sites = record.axis_names, record.cluster_sites
        axes = {
            site: names[dims[1]] for site in sites if len(dims := record.dims(site)) > 1 and dims[1] in names
        }
        matching, draws = self._matched_draws(labels := self.labels(labels))
        found = relabel(matching, sites, draws, record.location_names, axes, prob)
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
        own = Columns.continuous(len(columns), [record.columns.transforms[column] for column in columns])
        record = Record(sites, record.stats, family, record.y.select(columns), own)
        return Analysis(record, self.model, self.saved_settings)
