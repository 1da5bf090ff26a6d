"""``Posterior``: one object for everything that is asked of a fitted mixture."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpyro.infer import MCMC

from ..model.mixture import SIPMixture
from ..system.caution import CapacityWarning, ConvergenceWarning, MisfitWarning, warn
from ..tables.table import listed
from . import from_mcmc, importance, new_rows, regression
from .analysis import Analysis
from .clustering import Clustering
from .record import frequencies
from .storage import arviz_groups, export
from .summary import Summary, summarize


class Posterior(Clustering):
    """A fitted mixture. Get one from ``sip.fit``, ``Posterior.from_mcmc`` or ``sip.load``.

    Methods that take ``labels`` refer to that partition of the rows, by default ``partition()``. Its
    clusters are numbered 0, 1, ... from the largest down, after any that have known labels.

    >>> y, _ = sip.data.penguins()
    >>> posterior = sip.fit(y, sip.SIPMixture(num_components=3), progress_bar=False)
    >>> int(posterior.num_clusters().idxmax())
    3
    >>> posterior.predict_proba(y.head(2)).shape
    (2, 3)
    """

    _analysis: Analysis

    @classmethod
    def from_mcmc(cls, mcmc: MCMC, *, site: str | None = None) -> "Posterior":
        """From a finished run of ``SIPKernel``, ``NUTS`` or ``Gibbs`` on a model with a mixture in it.

        The model's other sites join ``samples``, the diagnostics and ``to_arviz``.
        If the model has several mixtures, ``site`` names a site of the wanted one. Latent rows are
        represented by their posterior means, and have no pointwise log likelihood. A ``Family`` that uses
        other sites of the model gives partitions and summaries, but no densities or predictions.
        """
        analysis = from_mcmc.collect(mcmc, site)
        for note in analysis.pressed_bounds:
            warn(note, MisfitWarning)
        for note in analysis.record.capacity_warnings:
            warn(note, CapacityWarning)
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
        return self._analysis.given_table.to_frame()

    def num_components(self) -> pd.Series:
        """The posterior probabilities of 1, 2, ... components, empty ones included."""
        return frequencies((self._analysis.record.sites["weights"] > 0).sum(-1), "num_components")

    def merged(self, num_clusters: int | None = None) -> "Posterior":
        """The posterior of clusters that are unions of components, for groups that are not Gaussian.

        Components are joined by their overlap, anew in each of about 500 draws. By default only those that
        make one shape are joined. With ``num_clusters`` they are joined until that many are left, none of
        which is a few outliers. The result has its own diagnostics, and warns if its chains disagree.
        Its clusters are new ones, so name them afterwards. Different known labels are never joined.

        >>> y, _ = sip.data.penguins()
        >>> posterior = sip.fit(y, sip.SIPMixture(num_components=3), progress_bar=False)
        >>> np.bincount(posterior.merged(2).partition()).tolist()
        [219, 123]
        """
        analysis = self._analysis.merged(num_clusters)
        for note in [*analysis.record.early_end, *analysis.convergence_warnings]:
            warn(note, ConvergenceWarning)
        return Posterior(analysis)

    def predict_proba(self, y: Any, covariates: Any = None, *, labels: Any = None) -> np.ndarray:
        """For each new row, the probability of each cluster, given that it joins one of them."""
        return new_rows.memberships(self._analysis, y, covariates, labels)

    def predict(self, y: Any, covariates: Any = None, *, labels: Any = None) -> np.ndarray:
        """The number of the most probable cluster of each new row. Warns of rows far from the fitted ones."""
        return self.predict_proba(y, covariates, labels=labels).argmax(1)

    def predict_mean(
        self, covariates: Any = None, *, by_cluster: bool = False, labels: Any = None, prob: float = 0.9
    ) -> pd.DataFrame:
        """The mean of y at each row of covariates, with its interval, for a ``Family`` of your own.

        The columns are ``estimate``, ``lower`` and ``upper``. The index is that of the covariates. It gains
        the level ``cluster`` with ``by_cluster``, and the level ``column`` if y has several.

        >>> x = np.column_stack([np.ones(100), np.linspace(-1, 1, 100)])
        >>> y = 2 * x[:, 1] + 0.1 * np.random.default_rng(0).normal(size=100)
        >>> line = sip.Family(lambda coefficients, _, x: dist.Normal(x @ coefficients, 0.1))
        >>> model = sip.SIPMixture(family=line, num_components=1)
        >>> posterior = sip.fit(y, model, covariates=x, progress_bar=False)
        >>> posterior.predict_mean([[1, 0.5]])["estimate"].round(1).tolist()
        [1.0]
        """
        return regression.predict_mean(self._analysis, covariates, by_cluster, labels, prob)

    def log_density(self, y: Any, covariates: Any = None, *, max_draws: int | None = None) -> np.ndarray:
        """The log posterior predictive density of each new row; ``max_draws`` trades accuracy for time.

        One row of ``covariates`` serves all rows of ``y``, which gives the conditional density on a grid.
        """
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

        One row of covariates serves all ``num_rows``. With categorical columns they are a DataFrame.
        """
        return new_rows.sample(self._analysis, num_rows, covariates, seed)

    def imputed(self, prob: float = 0.9) -> pd.DataFrame:
        """One line for each missing cell: its row's position, its column, its mean and its interval.

        A categorical cell has its most probable ``level`` and that level's ``probability`` instead. If the
        data has an index of its own, the column ``index`` has the row's label.
        """
        return new_rows.imputed(self._analysis, prob)

    def importance(self, labels: Any = None) -> pd.DataFrame:
        """How well each column alone tells the clusters apart, the best first.

        ``importance`` is the share of the uncertainty about a row's cluster that the column removes: their
        mutual information over the clusters' entropy. It is 0 for a column that says nothing, and 1 for one
        that settles the cluster, whatever the column's type.

        >>> posterior = sip.fit(sip.data.penguins()[0], sip.SIPMixture(num_components=3), progress_bar=False)
        >>> posterior.importance().index[-1]
        'body_mass_g'
        """
        analysis = self._analysis
        membership = analysis.membership(analysis.labels(labels))
        return importance.importance(analysis.table, membership, analysis.annotations.weights)

    def summary(self, labels: Any = None, *, prob: float = 0.9) -> Summary:
        """The number of clusters, convergence diagnostics, the clusters, their entropy, and any warnings."""
        return summarize(self._analysis, labels, prob)

    def to_arviz(
        self,
        *,
        log_likelihood: bool = False,
        log_prior: bool = False,
        prior: bool = False,
        predictive: bool = False,
        seed: int = 0,
    ) -> Any:
        """An ``InferenceData`` under ArviZ 0.x, a ``DataTree`` under 1.x.

        ``log_likelihood`` adds each row's, with its allocation summed out, for ``loo`` and ``compare``.
        ``log_prior`` adds each site's, given the sites before it, for power-scaling.
        ``prior`` adds the groups ``prior`` and ``prior_predictive``, and ``predictive`` adds
        ``posterior_predictive``: a new table for each draw, with the data's covariates and missing values.

        >>> posterior = sip.fit(sip.data.penguins()[0], sip.SIPMixture(num_components=3), progress_bar=False)
        >>> posterior.to_arviz(predictive=True)["posterior_predictive"]["y"].shape
        (4, 1000, 342, 4)
        """
        model = self.model if prior or log_prior else None
        return arviz_groups.to_arviz(
            self._analysis,
            model,
            log_likelihood=log_likelihood,
            log_prior=log_prior,
            prior=prior,
            predictive=predictive,
            seed=seed,
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write the draws, the data and the model's settings to a netCDF file, replacing it atomically."""
        export.save(self._analysis, Path(path))

    def __repr__(self) -> str:
        record = self._analysis.record
        return f"<Posterior: {record.heading}; {record.fixed_size or self._likeliest_counts()}>"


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
