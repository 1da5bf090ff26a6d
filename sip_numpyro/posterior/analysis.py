"""A record of draws with what several answers share: its diagnosis, and the rows under its mixtures."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..advice.phrasing import InLargerModel, Phrasing, Python
from ..advice.rules import Advice, advise
from ..model.mixture import SIPMixture
from ..model.settings import options_of, typed_settings
from ..tables.columns import Columns
from .diagnostics import remedies
from .diagnostics.bounds import pressed_bounds
from .diagnostics.convergence import COMPARED_ROWS, Diagnosis
from .diagnostics.misfit import Misfit, find_misfit
from .merging import unions
from .outside import survey
from .partitions.annotations import Annotations, Labels
from .partitions.long_tables import sample_of_rows
from .partitions.losses import LONG_TABLE
from .partitions.partitioning import Membership, Partitioning, check_prob
from .partitions.relabel import Clusters, Matching, relabel
from .partitions.search import sampled, thin
from .predictive import Mixtures, has_densities, has_exact_densities
from .profiles import Profiles, profiles
from .record import Record

# Draws behind the rows' probabilities, and behind the clusters' estimates of a long table.
STREAMED_DRAWS = 1000
# The probability of rounded or censored cells is costly, so that of a new row rests on this many.
CENSORED_DRAWS = 400
# Draws from which a summary judges whether merging would join any clusters.
GLANCED_DRAWS = 40


class Analysis(Partitioning):
    """``model`` is None for a file whose model holds the user's code; ``saved_settings`` are the file's."""

    def __init__(
        self,
        record: Record,
        model: SIPMixture | None,
        saved_settings: dict | None = None,
        phrasing: Phrasing | None = None,
        notes: Annotations | None = None,
    ) -> None:
        super().__init__(record.y, record.sites["num_clusters"], record.capacity, notes, record.progress)
        self.record, self.model, self.saved_settings = record, model, saved_settings
        in_python = (
            InLargerModel() if record.outer_sites else Python(typed_settings(model) if model else None)
        )
        self.phrasing = phrasing or in_python

    @property
    def known_codes(self) -> Labels | None:
        return self.annotations.known.codes if self.annotations.known else None

    @property
    def allows_missing(self) -> bool:
        return (self.model.missing if self.model else (self.saved_settings or {})["missing"]) == "impute"

    def _as_clusters(self, components: np.ndarray, draws: Any) -> Int[np.ndarray, "draws rows"]:
        if not self.record.is_merged:
            return components
        pairs = zip(self.record.merged_into(draws).astype(components.dtype), components, strict=True)
        return np.array([clusters[slots] for clusters, slots in pairs])

    def components(self, draws: Any, rows: Any = slice(None)) -> Int[np.ndarray, "draws rows"]:
        """The stored allocations, or else new draws from their conditional."""
        record, known = self.record, self.known_codes
        if "allocations" in record.sites:
            return record.samples["allocations"][:, rows][draws]
        return Mixtures(record, draws).allocations(
            record.matrix[rows], None if known is None else known[rows]
        )

    def allocations(self, draws: Any, rows: Any = slice(None)) -> Int[np.ndarray, "draws rows"]:
        return self._as_clusters(self.components(draws, rows), draws)

    @cached_property
    def sample_of_rows(self) -> Int[np.ndarray, " sample"]:
        """All rows of a short table. Of a long one a sample, with rows of even the rarest cluster."""
        return sampled(self.drawn)

    def merged(self, num_clusters: int | None) -> "Analysis":
        record = unions.merged(self.record, self.sample_of_rows, num_clusters, self.annotations.known)
        notes = self.annotations._replace(named=None)
        return Analysis(record, self.model, self.saved_settings, self.phrasing, notes)

    def overlaps(self, draws: Int[np.ndarray, " draws"]) -> unions.Overlaps:
        return unions.Overlaps(self.record, draws, self.sample_of_rows, self.annotations.known)

    @cached_property
    def count_if_merged(self) -> int | None:
        """The most frequent number of merged clusters in a few draws, if it can be found."""
        record = self.record
        if record.is_merged or self.likeliest_count == 1 or not has_densities(record):
            return None
        overlaps = self.overlaps(thin(record.num_draws, GLANCED_DRAWS))
        return int(np.bincount(overlaps.clusters(None)[1]).argmax())

    @cached_property
    def diagnosis(self) -> Diagnosis:
        record = self.record
        drawn = self.allocations(slice(None), thin(record.num_rows, COMPARED_ROWS))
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
        if self.model is None or self.record.family.user_code is not None or self.record.outer_sites:
            return None
        try:
            return advise(self.record.y, options_of(self.model))
        except ValueError:  # a table that suits no other model must not cost the user a finished fit
            return None

    def _for_remedies(self) -> remedies.Fit:
        return remedies.Fit(
            record=self.record,
            diagnosis=self.diagnosis,
            likeliest_count=self.likeliest_count,
            num_known=len(self.annotations.known.names) if self.annotations.known else 0,
            phrasing=self.phrasing,
            advise=lambda: self.advice,
            diagnose_merged=lambda: self.merged(None).diagnosis,
        )

    @cached_property
    def misfits(self) -> list[str]:
        found = [remedies.for_misfit(self._for_remedies(), self.misfit)] if self.misfit else []
        return [*found, *self.pressed_bounds]

    @cached_property
    def convergence_warnings(self) -> list[str]:
        return remedies.convergence(self._for_remedies())

    # The rows' probabilities

    def owners(
        self, labels: Labels, most: int
    ) -> tuple[Int[np.ndarray, " draws"], Int[np.ndarray, "draws K"]]:
        """Some draws, and in each the cluster of every component."""
        kept = self.telling_draws(labels, self.used_draws, most)
        owners, draws = self.match(self.drawn[kept], labels).cluster_of_component, self.used_draws[kept]
        return draws, np.take_along_axis(owners, self.record.merged_into(draws), 1)

    def probabilities(self, matrix: np.ndarray, labels: Labels, known: Labels | None = None) -> Membership:
        """Of each cluster for any rows, from their densities under the drawn mixtures."""
        draws, owners = self.owners(
            labels, CENSORED_DRAWS if self.record.family.censoring else STREAMED_DRAWS
        )
        return Mixtures(self.record, draws).memberships(matrix, owners, labels.max() + 1, known)

    def find_membership(self, labels: Labels) -> Membership:
        """As for new rows if that is exact, and else from the fitted rows' draws."""
        record, patterns = self.record, self.annotations.patterns
        if has_exact_densities(record):
            return self.probabilities(record.matrix, labels, self.known_codes)
        if record.num_rows > LONG_TABLE and "allocations" in record.sites:
            kept = self.telling_draws(labels, np.arange(record.num_draws), STREAMED_DRAWS)
            found = self.match(self.allocations(kept), labels).membership(None, record.progress)
        else:
            found = super().find_membership(labels)
        return (
            pd.DataFrame(found).groupby(patterns.of_row).transform("mean").to_numpy() if patterns else found
        )

    # With frequencies a pattern answers for its rows, and one that was never seen is a new row.

    def given_membership(self, labels: Labels) -> Membership:
        if not (patterns := self.annotations.patterns):
            return self.membership(labels)
        found = self.membership(labels)[patterns.first_rows]
        if len(patterns.unseen):
            found[patterns.counts == 0] = self.probabilities(patterns.unseen, labels)
        return found

    def given_labels(self, labels: Labels) -> np.ndarray:
        if not (patterns := self.annotations.patterns):
            return labels.copy()
        if not len(patterns.unseen):
            return labels[patterns.first_rows]
        return np.where(patterns.counts, labels[patterns.first_rows], self.given_membership(labels).argmax(1))

    def given_draws(self, rows: Int[np.ndarray, " chosen"]) -> Int[np.ndarray, "used chosen"]:
        if not (patterns := self.annotations.patterns):
            return self.drawn[:, rows]
        found = self.drawn[:, patterns.first_rows]
        if len(patterns.unseen):
            unseen = Mixtures(self.record, self.used_draws).allocations(patterns.unseen)
            found[:, patterns.counts == 0] = self._as_clusters(unseen, self.used_draws)
        return found[:, rows]

    # The clusters' parameters

    def _matched_draws(self, labels: Labels) -> tuple[Matching, Int[np.ndarray, " draws"]]:
        if self.num_rows <= LONG_TABLE:
            return self.match(self.drawn, labels), self.used_draws
        # A sample of the rows tells the components apart.
        draws, rows = thin(self.record.num_draws, STREAMED_DRAWS), sample_of_rows(labels)
        return self.match(self.allocations(draws, rows), labels, rows), draws

    def population(self, most: int) -> tuple[Int[np.ndarray, " draws"], Float[np.ndarray, "draws K"]]:
        """Some draws, and their components' weights in the population that any survey weights describe."""
        record, weights = self.record, self.record.samples["weights"]
        if self.annotations.weights is None:
            return (draws := thin(record.num_draws, most)), weights[draws]
        partition = self.resolve(None)
        matching, draws = self._matched_draws(partition.labels)
        shares = survey.Survey(self, partition).shares[0]
        kept = thin(len(draws), most)
        owners = np.take_along_axis(matching.cluster_of_component[kept], record.merged_into(draws[kept]), 1)
        # The last factor is that of the components without rows.
        factors = np.append(shares / self.membership(partition.labels).mean(0), 1.0)
        weights = weights[draws[kept]] * factors[owners]
        return draws[kept], weights / weights.sum(1, keepdims=True)

    def profiles(self, labels: Any, prob: float) -> Profiles:
        check_prob(prob)
        partition = self.resolve(labels)
        found = profiles(self.record, *self._matched_draws(partition.labels), prob)
        if self.annotations.weights is None:
            return found
        return survey.Survey(self, partition, prob).profiles(found, self.record)

    def clusters(self, labels: Any, prob: float) -> Clusters:
        check_prob(prob)
        record, partition = self.record, self.resolve(labels)
        names, sites = record.axis_names, record.cluster_sites
        axes = {
            site: names[dims[1]] for site in sites if len(dims := record.dims(site)) > 1 and dims[1] in names
        }
        matching, draws = self._matched_draws(partition.labels)
        found = relabel(matching, sites, draws, record.location_names, axes, prob)
        found = dataclasses.replace(found, sizes=np.bincount(partition.labels), names=partition.names)
        if self.annotations.weights is None:
            return found
        return survey.Survey(self, partition, prob).clusters(found, record)

    def marginal(self, columns: list[int]) -> "Analysis | None":
        """The same draws for some of the columns, if the family has a closed form for that."""
        record = self.record
        if record.covariates:
            raise ValueError(
                "The density depends on the covariates. Evaluate it with log_density(y, covariates)."
            )
        if columns == list(range(len(record.y.columns))) and record.columns.is_plain:
            return self
        forms = record.family.closed_forms
        if forms is None or (found := forms.marginal(record.sites, columns)) is None:
            return None
        family, sites = found
        own = Columns.continuous(len(columns), [record.columns.transforms[column] for column in columns])
        sites = {**sites, "num_clusters": self.counts}
        record = Record(sites, record.stats, family, record.y.select(columns), own)
        return Analysis(record, self.model, self.saved_settings)
