"""``Posterior``: one object for everything that is asked of a fitted mixture."""

import contextlib
import os
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpyro.infer import MCMC
from scipy.special import logsumexp

from ..caution import warn
from ..distributions.arguments import as_count
from ..model import capacity
from ..model.data_checks import check_gaps
from ..model.mixture import SIPMixture
from ..model.table import Table
from ..model.units import Units
from . import comparison, diagnostics, from_mcmc, settings, storage
from .credible_ball import CredibleBall, credible_ball
from .losses import FEW_ROWS, Loss, Partitions
from .partition import best_partition, canonical, thin
from .predictive import Mixtures
from .record import NOT_PER_COMPONENT, Record
from .relabel import Clusters, Matching, RelabellingWarning, relabel
from .summary import Summary, excess_note

MAX_SIMILARITY_ROWS = 5000
MAX_POINTWISE_CELLS = 250_000_000


def _check_prob(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie strictly between 0 and 1, got {prob}.")


def _frequencies(counts: np.ndarray, name: str) -> pd.Series:
    shares = np.bincount(counts.ravel())[1:] / counts.size
    return pd.Series(shares, pd.RangeIndex(1, len(shares) + 1, name=name), name="probability")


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

    def __init__(self, record: Record, model: SIPMixture | None, saved_settings: dict | None = None) -> None:
        self._record, self._model, self._saved_settings = record, model, saved_settings
        self._partitions: dict[tuple, np.ndarray] = {}

    @classmethod
    def from_mcmc(cls, mcmc: MCMC, *, site: str | None = None) -> "Posterior":
        """From a finished run of ``SIPKernel``, ``NUTS`` or ``Gibbs`` on a model with a mixture in it.

        If the model has several mixtures, ``site`` names a site of the wanted one. Latent rows are
        represented by their posterior means.
        """
        record, model, moving_rows = from_mcmc.collect(mcmc, site)
        posterior, sites = cls(record, model), record.sites
        if "allocations" not in sites and (moving_rows is not None or "num_clusters" not in sites):
            rows = posterior._matrix if moving_rows is None else moving_rows
            drawn = posterior._mixtures(np.arange(posterior._num_draws)).allocations(rows)
            sites["allocations"] = drawn.reshape(*sites["weights"].shape[:2], -1)
        if "allocations" in sites:
            slots = range(sites["weights"].shape[-1])
            sites["num_clusters"] = np.sum([(sites["allocations"] == slot).any(-1) for slot in slots], 0)
        if posterior._presses_on_capacity:
            capacity.warn(sites["weights"].shape[-1])
        return posterior

    @property
    def model(self) -> SIPMixture:
        """The model that was fitted."""
        if self._model is None:
            raise ValueError(
                "This needs the model, which holds your own code and so is not in the file. Use "
                "sip.load(path, model=model)."
            )
        return self._model

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """The draws of each site, with the chains one after another."""
        return {name: value.reshape(-1, *value.shape[2:]) for name, value in self._record.sites.items()}

    @property
    def data(self) -> pd.DataFrame:
        """The rows that were clustered."""
        return pd.DataFrame(self._record.y.values, columns=list(self._record.y.columns))

    def num_clusters(self) -> pd.Series:
        """The posterior probabilities of 1, 2, ... occupied components."""
        return _frequencies(self._record.sites["num_clusters"], "num_clusters")

    def num_components(self) -> pd.Series:
        """The posterior probabilities of 1, 2, ... components, empty ones included."""
        return _frequencies((self._record.sites["weights"] > 0).sum(-1), "num_components")

    def similarity(self, rows: Any = None) -> np.ndarray:
        """For each pair of rows, the probability that they share a cluster; at most 5,000 ``rows``."""
        chosen = np.arange(self._num_rows)[slice(None) if rows is None else rows]
        if chosen.ndim != 1 or not 0 < len(chosen) <= MAX_SIMILARITY_ROWS:
            raise ValueError(
                f"similarity() takes 1 to {MAX_SIMILARITY_ROWS:,} rows, not {chosen.size:,}. Ask for a "
                "subset, such as similarity(rows=range(1000)). partition() has no such limit."
            )
        return Partitions(self._drawn[:, chosen], Loss()).similarity

    def partition(
        self,
        loss: Literal["binder", "vi"] = "binder",
        *,
        cost_apart: float = 1.0,
        cost_together: float = 1.0,
        max_clusters: int | None = None,
    ) -> np.ndarray:
        """The labels that minimise the expected Binder loss or variation of information.

        ``cost_apart`` is the cost of separating rows that belong together, and ``cost_together`` that of
        joining rows that do not. Raising the first gives fewer clusters. Beyond 10 rows,
        ``max_clusters`` defaults to the most clusters of any draw.
        """
        key = (
            Loss(loss, cost_apart, cost_together),
            None if max_clusters is None else as_count("max_clusters", max_clusters),
        )
        if key not in self._partitions:
            self._partitions[key] = best_partition(self._drawn, *key)
        return self._partitions[key].copy()

    def expected_loss(
        self,
        labels: Any,
        loss: Literal["binder", "vi"] = "binder",
        *,
        cost_apart: float = 1.0,
        cost_together: float = 1.0,
    ) -> float:
        """The posterior expected loss of ``labels``: in pairs of rows for Binder's loss, in bits for VI."""
        draws = Partitions(self._drawn, Loss(loss, cost_apart, cost_together))
        return float(draws.distances(self._labels(labels)).mean())

    def credible_ball(self, prob: float = 0.95, loss: Literal["binder", "vi"] = "binder") -> CredibleBall:
        """The smallest ball around ``partition(loss)`` that holds ``prob`` of the posterior."""
        _check_prob(prob)
        return credible_ball(Partitions(self._drawn, Loss(loss)), self.partition(loss), prob)

    def uncertainty(self, labels: Any = None) -> np.ndarray:
        """For each row, the probability that it belongs to another cluster than its own."""
        matching = self._matching(labels)
        return 1 - matching.membership()[np.arange(self._num_rows), matching.labels]

    def clusters(self, labels: Any = None, *, prob: float = 0.9) -> Clusters:
        """Relabelled weights, means and covariances with intervals. Warns where relabelling fails."""
        clusters = self._clusters(labels, prob)
        if clusters.problem:
            warn(clusters.problem, RelabellingWarning)
        return clusters

    def predict_proba(self, y: Any, covariates: Any = None, *, labels: Any = None) -> np.ndarray:
        """For each new row, the probability of each cluster, given that it joins one of them."""
        matrix, matching = self._new_matrix(y, covariates), self._matching(labels)
        mixtures = self._mixtures(self._used_draws)
        return mixtures.memberships(matrix, matching.cluster_of_component, matching.labels.max() + 1)

    def predict(self, y: Any, covariates: Any = None, *, labels: Any = None) -> np.ndarray:
        """The most probable cluster of each new row."""
        return self.predict_proba(y, covariates, labels=labels).argmax(1)

    def log_density(self, y: Any, covariates: Any = None, *, max_draws: int | None = None) -> np.ndarray:
        """The log posterior predictive density of each new row; ``max_draws`` trades accuracy for time."""
        return self._log_densities(y, covariates, max_draws, lambda x: logsumexp(x, 0) - np.log(len(x)))

    def density_band(
        self, y: Any, covariates: Any = None, *, prob: float = 0.9, max_draws: int | None = None
    ) -> np.ndarray:
        """Lower and upper pointwise credible bounds of the density, of shape (2, rows)."""
        _check_prob(prob)
        levels = [(1 - prob) / 2, (1 + prob) / 2]
        return self._log_densities(y, covariates, max_draws, lambda x: np.quantile(np.exp(x), levels, 0))

    def sample_predictive(
        self, num_rows: int | None = None, covariates: Any = None, *, seed: int = 0
    ) -> np.ndarray:
        """New rows, each from its own posterior draw: ``num_rows`` of them, or one for each covariate row."""
        extra = self._new_covariates(covariates)
        if extra is None:
            extra = np.zeros((as_count("num_rows", self._num_rows if num_rows is None else num_rows), 0))
        elif num_rows not in (None, len(extra)):
            raise ValueError(
                f"num_rows is {num_rows}, but covariates has {len(extra)} rows. Leave num_rows out."
            )
        return self._mixtures(np.arange(self._num_draws)).new_rows(extra, jax.random.key(seed))

    def imputed(self, prob: float = 0.9) -> pd.DataFrame:
        """One line for each missing cell: its row's position, its column, its mean and its interval."""
        _check_prob(prob)
        rows, columns = np.nonzero(np.isnan(self._record.y.values))
        if len(rows) and "imputed" not in self._record.sites:
            raise ValueError("This run integrated the gaps out. Use sip.fit or SIPKernel to sample them.")
        draws = self.samples.get("imputed", np.zeros((1, 0)))
        lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], 0)
        names = np.array(self._record.y.columns)[columns]
        return pd.DataFrame(
            {"row": rows, "column": names, "mean": draws.mean(0, dtype=float), "lower": lower, "upper": upper}
        )

    def compare(
        self, variables: Any, labels: Any = None, *, ordered: Collection[str] | bool = False
    ) -> pd.DataFrame:
        """Test outside variables, given in the order of the rows, for differences between the clusters.

        Numbers get a one-way ANOVA; ordered categoricals, and the numbers named in ``ordered``, the
        multinomial Cochran-Armitage trend test; other categories a chi-squared test. The tests take the
        partition as known, and leave out rows where the variable is missing.
        """
        return comparison.compare(variables, self._labels(labels), ordered)

    def summary(self, labels: Any = None, *, prob: float = 0.9) -> Summary:
        """The number of clusters, convergence diagnostics, the clusters, and any cause for doubt."""
        labels = self._labels(labels)
        clusters = self._clusters(labels, prob)
        losses = {loss.name for (loss, _), found in self._partitions.items() if np.array_equal(found, labels)}
        notes = excess_note(len(clusters.sizes), self.num_clusters().idxmax(), losses == {"binder"})
        notes += [*self._problems(), *filter(None, [clusters.problem])]
        if self._presses_on_capacity:
            notes.append(capacity.message(self._record.sites["weights"].shape[-1]))
        scalars = diagnostics.scalar_table(self._record.scalars, prob)
        return Summary(self._heading, self.num_clusters(), scalars, clusters, prob, notes)

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """An ``InferenceData`` under ArviZ 0.x, a ``DataTree`` under 1.x.

        ``log_likelihood`` adds each row's, with its allocation summed out, for ``loo`` and ``compare``.
        """
        import arviz  # slow to import, and needed only here

        groups = self._record.to_groups()
        if log_likelihood:
            if self._num_draws * self._num_rows > MAX_POINTWISE_CELLS:
                raise ValueError(
                    "The pointwise log likelihood would exceed 2 GB. Fit with fewer draws or rows."
                )
            values = self._mixtures(np.arange(self._num_draws)).log_densities(
                self._matrix, lambda block: block
            )
            values = values.reshape(*self._record.sites["weights"].shape[:2], -1)
            dims = ("chain", "draw", "row")
            groups["log_likelihood"] = xr.Dataset(
                {"y": (dims, values)}, dict(zip(dims, map(np.arange, values.shape), strict=True))
            )
        return (
            arviz.InferenceData(**groups)
            if arviz.__version__.startswith("0.")
            else xr.DataTree.from_dict(groups)
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write the draws, the data and the model's settings to a netCDF file, replacing it atomically."""
        saved = self._saved_settings if self._model is None else settings.encode(self._model)
        storage.write(
            Path(path), "posterior", self._record.to_groups(), {"model": saved, "names": self._record.names}
        )

    def __repr__(self) -> str:
        likeliest = self.num_clusters().loc[lambda p: p >= 0.005].nlargest(3)
        counts = ", ".join(f"{count} ({share:.0%})" for count, share in likeliest.items())
        return f"<Posterior: {self._heading}; clusters: {counts}>"

    @property
    def _heading(self) -> str:
        (chains, draws), (rows, columns) = (
            self._record.sites["weights"].shape[:2],
            self._record.y.values.shape,
        )
        return f"{rows:,} rows x {columns} column(s), {chains} chain(s) x {draws:,} draws"

    @property
    def _num_rows(self) -> int:
        return len(self._record.y.values)

    @property
    def _num_draws(self) -> int:
        return len(self.samples["weights"])

    @property
    def _matrix(self) -> np.ndarray:
        return np.hstack([table.values for table in (self._record.y, self._record.covariates) if table])

    @property
    def _presses_on_capacity(self) -> bool:
        sites = self._record.sites
        return (
            np.mean(sites.get("num_components", 0) == sites["weights"].shape[-1]) >= capacity.PRESSING_SHARE
        )

    def _problems(self) -> list[str]:
        return diagnostics.problems(self._record.scalars)

    @property
    def _used_draws(self) -> np.ndarray:
        """The draws behind partitions and matchings: all of them, unless the rows are many."""
        rows = self._num_rows
        return thin(
            self._num_draws,
            20_000_000 // rows if rows <= FEW_ROWS else int(np.clip(10_000_000 // rows, 40, 1000)),
        )

    @cached_property
    def _drawn(self) -> np.ndarray:
        if "allocations" in self._record.sites:
            return self.samples["allocations"][self._used_draws]
        return self._mixtures(self._used_draws).allocations(self._matrix)

    @property
    def _component_sites(self) -> dict[str, np.ndarray]:
        return {name: value for name, value in self.samples.items() if name not in NOT_PER_COMPONENT}

    def _mixtures(self, draws: np.ndarray) -> Mixtures:
        sites, (y, covariates) = self._component_sites, (self._record.y, self._record.covariates)
        if sites.keys() & {"covariances", "variances"}:
            # Densities need no prior, so they work even if a saved prior could not be rebuilt.
            model = SIPMixture(covariance="full" if "covariances" in sites else "diagonal")
            units = Units.of(y.values)
            units = units._replace(scale=np.where(units.scale > 0, units.scale, 1.0))
        else:
            model, units = self.model, Units.identity(sites["means"].shape[-1])
        return Mixtures(
            model._family(len(y.columns), len(covariates.columns) if covariates else 0), sites, draws, units
        )

    def _marginal(self, columns: list[int]) -> "Posterior":
        """The same draws, for some of the columns."""
        record, sites = self._record, dict(self._record.sites)
        if record.covariates:
            raise ValueError(
                "The density depends on the covariates. Evaluate it with log_density(y, covariates)."
            )
        if columns == list(range(len(record.y.columns))):
            return self
        if not sites.keys() & {"covariances", "variances"}:
            raise ValueError("Only Gaussian components have known marginals. Use log_density on all columns.")
        for name in sites.keys() & {"means", "covariances", "variances"}:
            sites[name] = sites[name][..., columns]
        if "covariances" in sites:
            sites["covariances"] = sites["covariances"][..., columns, :]
        y = Table(record.y.values[:, columns], tuple(record.y.columns[column] for column in columns))
        return Posterior(Record(sites, record.stats, y), self._model, self._saved_settings)

    def _labels(self, labels: Any) -> np.ndarray:
        if labels is None:
            return self.partition()
        if np.shape(labels) != (self._num_rows,) or pd.isna(np.asarray(labels)).any():
            raise ValueError(
                f"labels must hold one label for each of the {self._num_rows} rows, without gaps."
            )
        labels = np.asarray(labels)
        already = (
            labels.dtype.kind in "iu"
            and labels.min() == 0
            and labels.max() < len(labels)
            and np.bincount(labels).all()
        )
        return labels.astype(int) if already else canonical(pd.factorize(labels)[0])

    def _matching(self, labels: Any) -> Matching:
        return Matching(self._drawn, self._labels(labels), self._record.sites["weights"].shape[-1])

    def _clusters(self, labels: Any, prob: float) -> Clusters:
        _check_prob(prob)
        return relabel(
            self._matching(labels), self._component_sites, self._used_draws, self._record.location_names, prob
        )

    def _new_covariates(self, covariates: Any) -> np.ndarray | None:
        fitted = self._record.covariates
        if (fitted is None) != (covariates is None):
            raise ValueError(
                f"The model was fitted {'with' if fitted else 'without'} covariates. Do the same here."
            )
        if fitted is None:
            return None
        table = fitted.matching(covariates, "covariates")
        check_gaps(table, False, "covariates")
        return table.values

    def _new_matrix(self, y: Any, covariates: Any) -> np.ndarray:
        table, extra = self._record.y.matching(y), self._new_covariates(covariates)
        check_gaps(table, (self._saved_settings or self.model.settings)["missing"] == "impute")
        if extra is not None and len(extra) != len(table.values):
            raise ValueError(
                f"y has {len(table.values)} rows but covariates has {len(extra)}. They must match."
            )
        return table.values if extra is None else np.hstack([table.values, extra])

    def _log_densities(self, y: Any, covariates: Any, max_draws: int | None, reduce: Any) -> np.ndarray:
        most = self._num_draws if max_draws is None else as_count("max_draws", max_draws)
        matrix = self._new_matrix(y, covariates)
        return self._mixtures(thin(self._num_draws, most)).log_densities(matrix, reduce)


def load(path: str | os.PathLike, model: SIPMixture | None = None) -> Posterior:
    """Read what ``Posterior.save`` wrote. ``model`` is needed only to evaluate a ``Family`` of your own.

    >>> import tempfile, pathlib
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "penguins.nc"
    >>> sip.fit(sip.data.penguins()[0], sip.SIPMixture(num_components=3), progress_bar=False).save(path)
    >>> sip.load(path).samples["weights"].shape
    (4000, 3)
    """
    groups, metadata = storage.read(Path(path), "posterior")
    if model is None:
        with contextlib.suppress(settings.UserCode):
            model = settings.decode(metadata["model"])
    return Posterior(Record.from_groups(groups, metadata["names"]), model, metadata["model"])
