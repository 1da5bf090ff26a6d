"""``Clustering``: what can be asked of draws of the allocations, whatever model made them."""

from collections.abc import Collection
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from ..system.caution import DataWarning, RelabellingWarning, warn
from ..tables.patterns import numbers_by_row
from .outside import comparison, outcomes, predictors
from .outside.dependence import Dependence
from .outside.survey import Survey, WeightedMeans
from .partitions import annotations, classification
from .partitions.credible_ball import CredibleBall, credible_ball
from .partitions.losses import Loss, Partitions
from .partitions.misclassification import Misclassification
from .partitions.partitioning import Partitioning, check_prob
from .partitions.relabel import Clusters
from .record import frequencies


class Clustering:
    """The posterior of a partition of the rows. ``from_allocations`` gives one.

    Methods that take ``labels`` refer to that partition of the rows, by default ``partition()``. Its
    clusters are numbered 0, 1, ... from the largest down. Any other labels serve as the clusters' names.

    >>> sip.from_allocations([[[0, 0, 1], [1, 1, 0]]]).partition().tolist()
    [0, 0, 1]
    """

    def __init__(self, analysis: Partitioning) -> None:
        self._analysis = analysis

    @property
    def names(self) -> list:
        """The name of each cluster of ``partition()``. Without known labels or ``named``, its number."""
        return list(self._analysis.resolve(None).names)

    def named(self, names: Any, labels: Any = None) -> Self:
        """A copy whose tables and plots carry these names for the clusters.

        ``names`` is a list by cluster, or a dict from each cluster to its name, whose order is the new
        order. ``partition()`` and ``predict`` still give numbers, which are places in ``names``.

        >>> posterior = sip.fit(sip.data.penguins()[0], sip.SIPMixture(num_components=3), progress_bar=False)
        >>> named = posterior.named({2: "long bill", 0: "short bill", 1: "heavy"})
        >>> named.names, named.to_frame()["cluster"].iloc[0]
        (['long bill', 'short bill', 'heavy'], 'short bill')
        """
        named = annotations.renamed(self._analysis.resolve(labels), names)
        return type(self)(self._analysis.annotated(named=named))

    def weighted(self, weights: Any) -> Self:
        """A copy whose shares, profiles, outcomes and predictors are for the surveyed population.

        So are its classification table, its densities and its simulated rows. The clusters and each row's
        probabilities stay those of the unweighted fit. That is sound if the weights are unrelated to the
        clustered columns within a cluster, and it warns if they are not. The intervals allow for unequal
        weights, but not for strata or primary sampling units.

        >>> y, species = sip.data.penguins()
        >>> posterior = sip.fit(y, sip.SIPMixture(num_components=3), progress_bar=False)
        >>> weighted = posterior.weighted(np.where(species == "Gentoo", 3, 1))
        >>> weighted.clusters().mean["weights"].round(1).tolist()
        [0.3, 0.6, 0.1]
        """
        found = self._analysis.expanded(numbers_by_row(weights, self._analysis.given_table, "weights"))
        if not found.any():
            raise ValueError("weights are 0 for all observed patterns. At least one must count.")
        partition = self._analysis.resolve(None)
        analysis = self._analysis.annotated(weights=found)
        for note in Survey(analysis, partition).notes():
            warn(note, DataWarning)
        return type(self)(analysis)

    def num_clusters(self) -> pd.Series:
        """The posterior probabilities of 1, 2, ... occupied components, or merged clusters."""
        return frequencies(self._analysis.counts, "num_clusters")

    def similarity(self, rows: Any = None) -> np.ndarray:
        """For each pair of rows, the probability that they share a cluster; at most 5,000 ``rows``."""
        return self._analysis.similarity(rows)

    def partition(
        self,
        loss: Literal["binder", "vi"] | None = None,
        *,
        cost_apart: float = 1.0,
        cost_together: float = 1.0,
        max_clusters: int | None = None,
    ) -> np.ndarray:
        """A cluster for each row: its most probable one, among the most probable number of clusters.

        A cluster that is no row's most probable one is left out, and ``summary()`` says so. With a ``loss``,
        the labels instead minimise the expected Binder loss or variation of information.

        ``cost_apart`` is the cost of separating rows that belong together, and ``cost_together`` that of
        joining rows that do not. Raising the first gives fewer clusters. Costs without a loss are Binder's.
        With a loss and beyond 10 rows, ``max_clusters`` defaults to the most clusters of any draw.
        """
        chosen = Loss("binder" if loss is None else loss, cost_apart, cost_together)
        found = self._analysis.partition(None if loss is None and chosen == Loss() else chosen, max_clusters)
        return self._analysis.given_labels(found)

    def expected_loss(
        self,
        labels: Any,
        loss: Literal["binder", "vi"] = "binder",
        *,
        cost_apart: float = 1.0,
        cost_together: float = 1.0,
    ) -> float:
        """The posterior expected loss of ``labels``: in pairs of rows for Binder's loss, in bits for VI."""
        draws = Partitions(self._analysis.drawn, Loss(loss, cost_apart, cost_together))
        return float(draws.distances(self._analysis.labels(labels)).mean())

    def credible_ball(self, prob: float = 0.95, loss: Literal["binder", "vi"] = "binder") -> CredibleBall:
        """The smallest ball around ``partition(loss)`` that holds ``prob`` of the posterior."""
        check_prob(prob)
        analysis = self._analysis
        ball = credible_ball(Partitions(analysis.drawn, Loss(loss)), analysis.partition(Loss(loss)), prob)
        center, *edges = map(analysis.given_labels, (ball.center, ball.farthest, ball.coarsest, ball.finest))
        return CredibleBall(center, ball.radius, ball.probability, *edges)

    def uncertainty(self, labels: Any = None) -> np.ndarray:
        """For each row, the probability that it belongs to another cluster than its own."""
        return 1 - self.to_frame(labels)["probability"].to_numpy()

    def to_frame(self, labels: Any = None) -> pd.DataFrame:
        """Under the data's index: each row's ``cluster``, its ``probability``, and ``probability_0``, ...

        >>> y, _ = sip.data.penguins()
        >>> rows = sip.fit(y, sip.SIPMixture(num_components=3), progress_bar=False).to_frame()
        >>> list(y.join(rows).columns[4:])
        ['cluster', 'probability', 'probability_0', 'probability_1', 'probability_2']
        """
        analysis, (labels, names) = self._analysis, self._analysis.resolve(labels)
        given = annotations.Partition(analysis.given_labels(labels), names)
        return classification.rows_frame(analysis.given_membership(labels), given, analysis.given_table.index)

    def classification_table(self, labels: Any = None) -> pd.DataFrame:
        """For the rows that are assigned to each cluster, their mean probability of each cluster.

        >>> posterior = sip.fit(sip.data.penguins()[0], sip.SIPMixture(num_components=3), progress_bar=False)
        >>> bool((np.diag(posterior.classification_table()) > 0.9).all())
        True
        """
        analysis, partition = self._analysis, self._analysis.resolve(labels)
        if (weights := analysis.annotations.weights) is None:
            return classification.table(analysis.membership(partition.labels), partition)
        return classification.table(Survey(analysis, partition).membership, partition, weights)

    def clusters(self, labels: Any = None, *, prob: float = 0.9) -> Clusters:
        """Relabelled parameters, such as weights and means, with intervals. Warns where relabelling fails."""
        clusters = self._analysis.clusters(labels, prob)
        if clusters.problem:
            warn(clusters.problem, RelabellingWarning)
        return clusters

    def compare(
        self, variables: Any, labels: Any = None, *, ordered: Collection[str] | bool = False
    ) -> pd.DataFrame:
        """Test outside variables for differences between the clusters. For their sizes, see ``outcomes``.

        Numbers get a one-way ANOVA; ordered categoricals, and the numbers named in ``ordered``, the
        multinomial Cochran-Armitage trend test; other categories a chi-squared test. The tests take the
        partition as known, and leave out rows where the variable is missing.
        """
        frame = self._analysis.variables(variables, strict=False)
        return comparison.compare(frame, self._analysis.labels(labels), ordered)

    def outcomes(self, variables: Any, labels: Any = None, *, prob: float = 0.9) -> pd.DataFrame:
        """Each cluster's mean or proportions of outside variables, corrected for misclassification.

        It has the index (variable, cluster), and the columns ``estimate``, ``lower`` and ``upper``. Each
        level of a categorical or text variable is a line such as ``"sex=female"``. Variables with an index
        are aligned with the data's, and rows where one is missing are left out for it; whether it is
        missing may depend on the clustered columns. A copy of one of those is refused, but the variable
        may be computed from them, as a total score is, or depend on them linearly within a cluster.

        >>> y, species = sip.data.penguins()
        >>> posterior = sip.fit(y, sip.SIPMixture(num_components=3), progress_bar=False)
        >>> posterior.outcomes(species).loc["species=Gentoo", "estimate"].round(2).tolist()
        [0.0, 1.0, 0.0]
        """
        check_prob(prob)
        analysis, weights = self._analysis, self._analysis.annotations.weights
        frame, partition = analysis.variables(variables), analysis.resolve(labels)
        drawn, membership = analysis.true_clusters(partition.labels), analysis.membership(partition.labels)
        survey = None if weights is None else Survey(analysis, partition)

        def among(known: np.ndarray) -> outcomes.Outcomes:
            dependence, own = Dependence(analysis.table, membership, known), drawn[:, known]
            if survey is None:
                correction = outcomes.Correction(own, len(partition.names))
                return outcomes.Outcomes(correction, dependence, own, np.ones(known.sum()), membership[known])
            means = WeightedMeans(survey.errors(known), survey.weights[known])
            return outcomes.Outcomes(means, dependence, own, survey.weights[known], survey.membership[known])

        return outcomes.outcomes(frame, among, partition.names, prob)

    def predictors(
        self, variables: Any, labels: Any = None, *, reference: Any = 0, prob: float = 0.9
    ) -> pd.DataFrame:
        """Adjusted odds ratios of membership, corrected for misclassification (Vermunt 2010).

        They come from a multinomial logistic regression of the true cluster on all ``variables`` at once.
        The result has the index (variable, cluster), and the columns ``estimate``, ``lower`` and ``upper``.
        Each cluster is compared with ``reference``, a name or a number, which has no line. The ratio of a
        number is for one unit, and that of a level is against the variable's first level. The table's
        caption and ``attrs["taken_as"]`` say which is which; codes such as 1, 2, 3 are levels only in a
        pandas categorical. Rows with a missing variable are left out. A variable that follows from the
        clustered columns is refused, and one that is related to them within the clusters draws a warning.

        >>> y, _ = sip.data.penguins()
        >>> posterior = sip.fit(y, sip.SIPMixture(num_components=3), progress_bar=False)
        >>> odds = posterior.predictors({"noise": np.random.default_rng(0).normal(size=len(y))}, prob=0.99)
        >>> odds.index.tolist(), bool(((odds["lower"] < 1) & (odds["upper"] > 1)).all())
        ([('noise', 1), ('noise', 2)], True)
        """
        check_prob(prob)
        analysis, weights = self._analysis, self._analysis.annotations.weights
        frame, (labels, names) = analysis.variables(variables), analysis.resolve(labels)
        if len(names) < 2:
            raise ValueError("There is only one cluster, so there is no membership to predict.")
        place, design = annotations.position_of(reference, names), predictors.design_of(frame, weights)
        dependence = Dependence(analysis.table, analysis.membership(labels), design.used)
        predictors.check_are_outside(frame[design.used], dependence)
        hints = predictors.complete_lines(frame)
        if weights is None:
            errors = Misclassification(analysis.true_clusters(labels), len(names), design.used, hints=hints)
        else:
            errors = Survey(analysis, annotations.Partition(labels, names)).errors(design.used, hints)
        return predictors.captioned(
            predictors.odds_ratios(design, errors, weights, names, place, prob), frame
        )

    def _likeliest_counts(self) -> str:
        likeliest = self.num_clusters().loc[lambda p: p >= 0.005].nlargest(3)
        return "clusters: " + ", ".join(f"{count} ({share:.0%})" for count, share in likeliest.items())

    def __repr__(self) -> str:
        chains, draws = self._analysis.counts.shape
        size = f"{self._analysis.num_rows:,} rows, {chains} chain(s) x {draws:,} draws"
        return f"<Clustering: {size}; {self._likeliest_counts()}>"


def partitioning_of(clustering: Clustering) -> Partitioning:
    """For the package's own modules, which need more than users are promised."""
    return clustering._analysis  # noqa: SLF001
