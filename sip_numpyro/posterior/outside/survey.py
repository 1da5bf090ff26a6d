"""Estimates for a surveyed population, from clusters that were found without the weights.

Shares and outcomes are weighted means under the correction of Bolck, Croon and Hagenaars (2004). Their
intervals are those of a sample drawn with replacement, and know nothing of strata or sampling units.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import stats

from ...tables.table import entries_of, listed
from ..partitions.annotations import Partition
from ..partitions.misclassification import Misclassification
from ..partitions.partitioning import Partitioning
from ..partitions.relabel import Clusters
from ..profiles import Profiles
from ..record import Record
from .dependence import Dependence
from .outcomes import FEWEST_ROWS

# The clusters' shares are estimated within groups of rows that have similar weights.
MOST_GROUPS, ROWS_PER_GROUP, EM_STEPS = 12, 50, 30
# Weighting matters within a cluster if it moves a mean by so many standard errors, and standard deviations.
TELLING_SHIFT = 4.0, 0.1

Estimates = Float[np.ndarray, "3 clusters entries"]  # the estimate and the ends of its interval


def _with_interval(shares: np.ndarray, variances: np.ndarray, sizes: np.ndarray, prob: float) -> np.ndarray:
    """Jeffreys's interval for proportions, at their effective sample size (Korn and Graubard 1998)."""
    shares = shares.clip(0, 1)
    shrunk = (sizes * shares + 2) / (sizes + 4)
    effective = np.minimum(shrunk * (1 - shrunk) / np.maximum(variances, 1e-12), 4 * sizes)
    effective = np.where(sizes * shares * (1 - shares) < 5, np.minimum(effective, sizes), effective)
    ends = stats.beta.ppf(
        [[(1 - prob) / 2], [(1 + prob) / 2]], effective * shares + 0.5, effective * (1 - shares) + 0.5
    )
    return np.array([shares, np.minimum(ends[0], shares), np.maximum(ends[1], shares)])


class WeightedMeans:
    """Each cluster's weighted mean of an outside variable, over the rows in which it is known."""

    def __init__(self, errors: Misclassification, weights: Float[np.ndarray, " known"]) -> None:
        self.errors, self.weights, self.indicators = errors, weights, errors.indicators
        has_rows = errors.probabilities[:, weights > 0].sum(1) >= FEWEST_ROWS
        self.clusters = np.flatnonzero(has_rows & (self.indicators @ self.weights > 0))

    def estimate(
        self, values: np.ndarray, is_proportion: bool, prob: float
    ) -> Float[np.ndarray, "clusters 3"]:
        own = self.indicators[self.clusters]
        totals = own @ self.weights
        means = own @ (self.weights * values) / totals
        residuals = self.weights[:, None] * (values[:, None] - means) / totals
        by_cluster = (self.indicators @ residuals)[:, None] * self.errors.inverse[self.clusters].T
        variances = np.diag(self.errors.covariance(own.T * residuals, by_cluster))
        sizes = totals**2 / ((own * self.weights) ** 2).sum(1)
        if is_proportion:
            return _with_interval(means, variances, sizes, prob).T
        free = np.maximum(sizes - 1, 0.5)
        half = stats.t.ppf((1 + prob) / 2, free) * np.sqrt(variances * (free + 1) / free)
        return np.array([means, means - half, means + half]).T.clip(values.min(), values.max())


class Survey:
    def __init__(self, analysis: Partitioning, partition: Partition, prob: float = 0.9) -> None:
        assert analysis.annotations.weights is not None
        self.analysis, self.partition, self.prob = analysis, partition, prob
        self.weights, self.everyone = analysis.annotations.weights, np.ones(analysis.num_rows, bool)
        self.dependence = Dependence(analysis.table, analysis.membership(partition.labels), self.everyone)

    @cached_property
    def follow_from_cells(self) -> bool:
        """Then the weights say nothing further about a row's cluster."""
        return bool(self.dependence.source(self.weights))

    def errors(self, used: Bool[np.ndarray, " rows"], hints: Sequence[np.ndarray] = ()) -> Misclassification:
        """Rows count towards the rates by what their cells say of their weights.

        Mostly that is only which cells are missing, as when those with a short form have smaller weights.
        """
        drawn, count = self.analysis.true_clusters(self.partition.labels), len(self.partition.names)
        if self.follow_from_cells:
            return Misclassification(drawn, count, used, self.weights, hints)
        missing, counted = np.packbits(np.isnan(self.analysis.table.values[used]), 1), np.ones(len(used))
        if missing.any():
            _, forms, sizes = np.unique(missing, axis=0, return_inverse=True, return_counts=True)
            forms = np.where(sizes[forms] < ROWS_PER_GROUP, -1, forms)
            counted[used] = pd.Series(self.weights[used]).groupby(forms).transform("mean")
        return Misclassification(drawn, count, used, counted, [*hints, stats.rankdata(self.weights)])

    @property
    def shares(self) -> Float[np.ndarray, "3 clusters"]:
        errors, weights = self.errors(self.everyone), self.weights / self.weights.sum()
        shares = errors.indicators @ weights
        if len(shares) == 1:
            return np.ones((3, 1))
        terms = weights[:, None] * (errors.indicators.T - shares)
        variances = np.diag(errors.covariance(terms, shares[:, None, None] * (errors.inverse.T - shares)))
        shares = shares.clip(0) / shares.clip(0).sum()
        return _with_interval(shares, variances, np.full(len(shares), 1 / (weights**2).sum()), self.prob)

    @cached_property
    def membership(self) -> Float[np.ndarray, "rows clusters"]:
        """Given a row's weight too, which says something about its cluster where the design favoured some."""
        found = self.analysis.membership(self.partition.labels).copy()
        if self.follow_from_cells or not np.ptp(self.weights):
            return found
        overall, count = found.mean(0), int(np.clip(len(found) // ROWS_PER_GROUP, 1, MOST_GROUPS))
        groups = (stats.rankdata(self.weights) - 1) * count // len(found)
        for group in np.unique(groups):
            ratios, shares = found[groups == group] / overall, overall
            for _ in range(EM_STEPS):
                own = ratios * shares / (ratios @ shares)[:, None]
                shares = (own.sum(0) + overall) / (len(own) + 1)
            found[groups == group] = own
        return found

    def _shifts(self, cells: Float[np.ndarray, "rows entries"]) -> Float[np.ndarray, "2 clusters entries"]:
        """What weighting adds to each cluster's mean of these cells, and the standard error of that."""
        seen, cells = ~np.isnan(cells), np.nan_to_num(cells)
        found = np.zeros((2, self.membership.shape[1], cells.shape[1]))
        for cluster, own in enumerate(self.membership.T):
            plain, weighted = (
                x[:, None] * seen / np.maximum(x @ seen, 1e-300) for x in (own, own * self.weights)
            )
            terms = (weighted - plain) * (cells - (plain * cells).sum(0))
            found[:, cluster] = terms.sum(0), np.linalg.norm(terms - weighted * terms.sum(0), axis=0)
        return found

    def _shifted(self, estimates: Estimates, cells: Float[np.ndarray, "rows entries"]) -> Estimates:
        (shift, error), (middle, lower, upper) = self._shifts(cells), estimates
        half = stats.norm.ppf((1 + self.prob) / 2) * error
        return shift + np.array(
            [middle, middle - np.hypot(middle - lower, half), middle + np.hypot(upper - middle, half)]
        )

    def profiles(self, found: Profiles, record: Record) -> Profiles:
        cells = record.columns.clipped(record.y.values)[:, found.columns]
        return Profiles(self.shares, found.columns, self._shifted(found.means, cells))

    def clusters(self, found: Clusters, record: Record) -> Clusters:
        """The weights, and the sites that are means of cells. The others stay the model's."""
        changed, columns = {"weights": self.shares}, record.columns
        measured, counts = (list(columns.where(*kinds)) for kinds in (("continuous", "rounded"), ("count",)))
        numbers = columns.transformed(columns.clipped(record.y.values))
        cells = {
            "means": np.hstack([numbers[:, measured], np.full((record.num_rows, len(counts)), np.nan)]),
            "rates": numbers[:, counts],
            "probabilities": entries_of(record.y)[0][:, columns.width - len(record.y.levels) :],
        }
        for site in cells.keys() & found.mean.keys() if record.family.user_code is None else ():
            estimates = np.array([part[site] for part in (found.mean, found.lower, found.upper)])
            ends = {"means": (-np.inf, np.inf), "rates": (0, np.inf), "probabilities": (0, 1)}[site]
            changed[site] = self._shifted(estimates, cells[site]).clip(*ends)
        mean, lower, upper = (
            part | {site: x[place] for site, x in changed.items()}
            for place, part in enumerate((found.mean, found.lower, found.upper))
        )
        return dataclasses.replace(found, mean=mean, lower=lower, upper=upper)

    def notes(self) -> list[str]:
        table = self.analysis.table
        cells, owners = entries_of(table)
        shift, error = np.abs(self._shifts(cells))
        spread = np.ma.masked_invalid(cells).std(0).filled(0.0)
        matters = (shift > TELLING_SHIFT[0] * error) & (shift > TELLING_SHIFT[1] * spread)
        # Where clusters overlap, weights that rise with a column look like weights of the clusters.
        by_slope = self.dependence.related_columns(self.weights / self.weights.mean(), TELLING_SHIFT[1])
        if not (columns := sorted({*itertools.compress(owners, matters.any(0)), *by_slope})):
            return []
        return [
            f"Within the clusters, the weights are related to {listed(table.labels[c] for c in columns)}. "
            "The clusters were found without the weights, so the population's own may differ from them."
        ]
