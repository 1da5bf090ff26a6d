"""``Posterior``: one object for everything that is asked of a fitted mixture."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpyro.infer import MCMC

from ..model import capacity
from ..model.mixture import SIPMixture
from ..system.caution import warn
from ..tables.alignment import outside_variables
from ..tables.table import listed
from . import classification, comparison, export, from_mcmc, new_rows, outcomes
from .analysis import Analysis, check_prob
from .credible_ball import CredibleBall, credible_ball
from .diagnostics import ConvergenceWarning
from .losses import Loss, Partitions
from .misfit import MisfitWarning
from .record import frequencies
from .relabel import Clusters, RelabellingWarning
from .summary import Summary, summarize


class Posterior:
    """A fitted mixture. Get one from ``sip.fit``, ``Posterior.from_mcmc`` or ``sip.load``.

    Methods that take ``labels`` refer to that partition of the rows, by default ``partition()``. Its
    clusters are numbered 0, 1, ... from the largest down.

    >>> y, _ = sip.data.penguins()
    >>> posterior = sip.fit(y, sip.SIPMixture(num_components=3), progress_bar=False)
    >>> int(posterior.num_clusters().idxmax())
    3
    >>> posterior.predict_proba(y.head(2)).shape
    (2, 3)
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis

    @classmethod
    def from_mcmc(cls, mcmc: MCMC, *, site: str | None = None) -> "Posterior":
        """From a finished run of ``SIPKernel``, ``NUTS`` or ``Gibbs`` on a model with a mixture in it.

        If the model has several mixtures, ``site`` names a site of the wanted one. Latent rows are
        represented by their posterior means, and have no pointwise log likelihood. A ``Family`` that uses
        other sites of the model gives partitions and summaries, but no densities or predictions.
        """
        analysis = from_mcmc.collect(mcmc, site)
        for note in analysis.pressed_bounds:
            warn(note, MisfitWarning)
        if analysis.record.presses_on_capacity:
            capacity.warn(analysis.record.capacity)
        return cls(analysis)

    @property
    def model(self) -> SIPMixture:
        """The model that was fitted."""
        if self._analysis.model is None:
            raise ValueError(
                "This needs the model, which holds your own code and so is not in the file. Use "
                "sip.load(path, model=model)."
            )
        outer = self._analysis.record.outer_sites
        if names := sorted({*outer.get("prior", ()), *outer.get("likelihood", ())}):
            warn(
                f"This model depends on {listed(names)} of the surrounding model, and has the values of "
                "their first draw.",
                UserWarning,
            )
        return self._analysis.model

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """The draws of each site, with the chains one after another."""
        return self._analysis.record.samples

    @property
    def data(self) -> pd.DataFrame:
        """The rows that were clustered, under their own index."""
        return self._analysis.record.y.to_frame()

    def num_clusters(self) -> pd.Series:
        """The posterior probabilities of 1, 2, ... occupied components, or merged clusters."""
        return frequencies(self._analysis.record.sites["num_clusters"], "num_clusters")

    def num_components(self) -> pd.Series:
        """The posterior probabilities of 1, 2, ... components, empty ones included."""
        return frequencies((self._analysis.record.sites["weights"] > 0).sum(-1), "num_components")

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
        return self._analysis.partition(None if loss is None and chosen == Loss() else chosen, max_clusters)

    def merged(self, num_clusters: int | None = None) -> "Posterior":
        """The posterior of clusters that are unions of components, for groups that are not Gaussian.

        Components are joined by their overlap, anew in each of about 500 draws. By default only those that
        make one shape are joined. With ``num_clusters`` they are joined until that many are left, none of
        which is a few outliers. The result has its own diagnostics, and warns if its chains disagree.

        >>> y, _ = sip.data.penguins()
        >>> posterior = sip.fit(y, sip.SIPMixture(num_components=3), progress_bar=False)
        >>> np.bincount(posterior.merged(2).partition()).tolist()
        [219, 123]
        """
        analysis = self._analysis.merged(num_clusters)
        for doubt in analysis.doubts:
            warn(doubt, ConvergenceWarning)
        return Posterior(analysis)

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
        return credible_ball(Partitions(self._analysis.drawn, Loss(loss)), self.partition(loss), prob)

    def uncertainty(self, labels: Any = None) -> np.ndarray:
        """For each row, the probability that it belongs to another cluster than its own."""
        labels = self._analysis.labels(labels)
        return 1 - self._analysis.membership(labels)[np.arange(len(labels)), labels]

    def to_frame(self, labels: Any = None) -> pd.DataFrame:
        """Under the data's index: each row's ``cluster``, its ``probability``, and ``probability_0``, ...

        >>> y, _ = sip.data.penguins()
        >>> rows = sip.fit(y, sip.SIPMixture(num_components=3), progress_bar=False).to_frame()
        >>> list(y.join(rows).columns[4:])
        ['cluster', 'probability', 'probability_0', 'probability_1', 'probability_2']
        """
        labels = self._analysis.labels(labels)
        return classification.rows_frame(
            self._analysis.membership(labels), labels, self._analysis.record.y.index
        )

    def classification_table(self, labels: Any = None) -> pd.DataFrame:
        """For the rows that are assigned to each cluster, their mean probability of each cluster.

        >>> posterior = sip.fit(sip.data.penguins()[0], sip.SIPMixture(num_components=3), progress_bar=False)
        >>> bool((np.diag(posterior.classification_table()) > 0.9).all())
        True
        """
        labels = self._analysis.labels(labels)
        return classification.table(self._analysis.membership(labels), labels)

    def clusters(self, labels: Any = None, *, prob: float = 0.9) -> Clusters:
        """Relabelled weights, means and covariances with intervals. Warns where relabelling fails."""
        clusters = self._analysis.clusters(labels, prob)
        if clusters.problem:
            warn(clusters.problem, RelabellingWarning)
        return clusters

    def predict_proba(self, y: Any, covariates: Any = None, *, labels: Any = None) -> np.ndarray:
        """For each new row, the probability of each cluster, given that it joins one of them."""
        return new_rows.memberships(self._analysis, y, covariates, labels)

    def predict(self, y: Any, covariates: Any = None, *, labels: Any = None) -> np.ndarray:
        """The most probable cluster of each new row."""
        return self.predict_proba(y, covariates, labels=labels).argmax(1)

    def log_density(self, y: Any, covariates: Any = None, *, max_draws: int | None = None) -> np.ndarray:
        """The log posterior predictive density of each new row; ``max_draws`` trades accuracy for time."""
        return new_rows.log_density(self._analysis, y, covariates, max_draws)

    def density_band(
        self, y: Any, covariates: Any = None, *, prob: float = 0.9, max_draws: int | None = None
    ) -> np.ndarray:
        """Lower and upper pointwise credible bounds of the density, of shape (2, rows)."""
        return new_rows.density_band(self._analysis, y, covariates, prob, max_draws)

    def sample_predictive(
        self, num_rows: int | None = None, covariates: Any = None, *, seed: int = 0
    ) -> np.ndarray | pd.DataFrame:
        """New rows, each from its own posterior draw: ``num_rows`` of them, or one for each covariate row.

        With categorical columns they are a DataFrame that holds the levels.
        """
        return new_rows.sample(self._analysis.record, num_rows, covariates, seed)

    def imputed(self, prob: float = 0.9) -> pd.DataFrame:
        """One line for each missing cell: its row's position, its column, its mean and its interval.

        A categorical cell has its most probable ``level`` and that level's ``probability`` instead. If the
        data has an index of its own, the column ``index`` has the row's label.
        """
        return new_rows.imputed(self._analysis.record, prob)

    def compare(
        self, variables: Any, labels: Any = None, *, ordered: Collection[str] | bool = False
    ) -> pd.DataFrame:
        """Test outside variables for differences between the clusters. For their sizes, see ``outcomes``.

        Numbers get a one-way ANOVA; ordered categoricals, and the numbers named in ``ordered``, the
        multinomial Cochran-Armitage trend test; other categories a chi-squared test. The tests take the
        partition as known, and leave out rows where the variable is missing.
        """
        frame = outside_variables(variables, self._analysis.record.y)
        return comparison.compare(frame, self._analysis.labels(labels), ordered)

    def outcomes(self, variables: Any, labels: Any = None, *, prob: float = 0.9) -> pd.DataFrame:
        """Each cluster's mean or proportions of outside variables, corrected for misclassification.

        It has the index (variable, cluster), and the columns ``estimate``, ``lower`` and ``upper``. Each
        level of a categorical or text variable is a line such as ``"sex=female"``. Variables with an index
        are aligned with the data's, and rows where one is missing are left out for it. A variable must not
        have been clustered, and is assumed to be unrelated to the clustered columns within a cluster.

        >>> y, species = sip.data.penguins()
        >>> posterior = sip.fit(y, sip.SIPMixture(num_components=3), progress_bar=False)
        >>> posterior.outcomes(species).loc["species=Gentoo", "estimate"].round(2).tolist()
        [0.0, 1.0, 0.0]
        """
        check_prob(prob)
        frame = outside_variables(variables, self._analysis.record.y, strict=True)
        return outcomes.outcomes(frame, self._analysis.matching(labels), prob)

    def summary(self, labels: Any = None, *, prob: float = 0.9) -> Summary:
        """The number of clusters, convergence diagnostics, the clusters, their entropy, and any doubts."""
        return summarize(self._analysis, labels, prob)

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """An ``InferenceData`` under ArviZ 0.x, a ``DataTree`` under 1.x.

        ``log_likelihood`` adds each row's, with its allocation summed out, for ``loo`` and ``compare``.
        """
        return export.to_arviz(self._analysis.record, log_likelihood)

    def save(self, path: str | os.PathLike) -> None:
        """Write the draws, the data and the model's settings to a netCDF file, replacing it atomically."""
        export.save(self._analysis, Path(path))

    def __repr__(self) -> str:
        likeliest = self.num_clusters().loc[lambda p: p >= 0.005].nlargest(3)
        counts = ", ".join(f"{count} ({share:.0%})" for count, share in likeliest.items())
        return f"<Posterior: {self._analysis.record.heading}; clusters: {counts}>"


def analysis_of(posterior: Posterior) -> Analysis:
    """For the package's own modules, which need more than users are promised."""
    return posterior._analysis  # noqa: SLF001


def load(path: str | os.PathLike, model: SIPMixture | None = None) -> Posterior:
    """Read what ``Posterior.save`` wrote. ``model`` is needed only to evaluate a ``Family`` of your own.

    >>> import tempfile, pathlib
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "penguins.nc"
    >>> sip.fit(sip.data.penguins()[0], sip.SIPMixture(num_components=3), progress_bar=False).save(path)
    >>> sip.load(path).samples["weights"].shape
    (4000, 3)
    """
    return Posterior(export.load(Path(path), model))
