"""``SIPClustering``: the default fit as a scikit-learn estimator."""

from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, ClusterMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        'sip_numpyro.sklearn needs scikit-learn 1.6 or later. Install the extra "sklearn", as in pip install '
        '".[sklearn]".'
    ) from error

from .fitting.fit import fit
from .model.mixture import SIPMixture, as_mixture
from .system.arguments import as_count
from .tables.frames import as_pandas

__all__ = ["SIPClustering"]

MODEL_KEYWORDS = (
    "num_components",
    "max_components",
    "covariance",
    "family",
    "column_types",
    "limits",
    "resolution",
    "transforms",
    "missing",
)
RUN_KEYWORDS = ("num_chains", "num_warmup", "num_samples", "sweeps_per_draw", "progress_bar", "time_limit")


class SIPClustering(ClusterMixin, BaseEstimator):
    """Clusters rows with ``sip.fit``, which learns how many clusters there are.

    :param model: a ``SIPMixture``, for any of its settings. The keywords from ``num_components`` to
        ``missing`` replace its own where they are not ``None``, so that a search can vary them.
    :param merge: ``True`` joins the components that make one shape, and a number joins them until that many
        clusters are left; see ``Posterior.merged``.
    :param random_state: an integer is ``fit``'s seed; ``None`` or a ``RandomState`` draws one.

    The other keywords are ``fit``'s. Fitting sets ``posterior_``; ``labels_``, which is its ``partition()``;
    ``n_clusters_``; and ``cluster_names_``, which has any known labels.

    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> from sip_numpyro.sklearn import SIPClustering
    >>> pipeline = make_pipeline(StandardScaler(), SIPClustering(num_components=3))
    >>> np.bincount(pipeline.fit_predict(sip.data.penguins()[0])).size
    3
    """

    def __init__(
        self,
        model: SIPMixture | None = None,
        *,
        num_components: Any = None,
        max_components: int | None = None,
        covariance: str | None = None,
        family: Any = None,
        column_types: Any = None,
        limits: Any = None,
        resolution: Any = None,
        transforms: Any = None,
        missing: str | None = None,
        merge: bool | int = False,
        num_chains: int = 4,
        num_warmup: int | None = None,
        num_samples: int = 1000,
        sweeps_per_draw: int | None = None,
        progress_bar: bool = False,
        time_limit: float | None = None,
        random_state: Any = 0,
    ) -> None:
        self.model = model
        self.num_components = num_components
        self.max_components = max_components
        self.covariance = covariance
        self.family = family
        self.column_types = column_types
        self.limits = limits
        self.resolution = resolution
        self.transforms = transforms
        self.missing = missing
        self.merge = merge
        self.num_chains = num_chains
        self.num_warmup = num_warmup
        self.num_samples = num_samples
        self.sweeps_per_draw = sweeps_per_draw
        self.progress_bar = progress_bar
        self.time_limit = time_limit
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = (self.missing or getattr(self.model, "missing", None)) == "impute"
        return tags

    def _rows(self, X: Any, model: SIPMixture, reset: bool) -> Any:
        """A frame keeps its names, dtypes and index."""
        if isinstance(X := as_pandas(X), pd.DataFrame):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        return validate_data(
            self,
            X,
            reset=reset,
            dtype=None if model.column_types else "numeric",
            ensure_all_finite="allow-nan" if model.missing == "impute" else True,
            ensure_min_samples=2 if reset else 1,
        )

    def _new_rows(self, X: Any) -> Any:
        check_is_fitted(self)
        return self._rows(X, self.posterior_.model, reset=False)

    def fit(self, X: Any, y: Any = None, *, known_labels: Any = None, frequencies: Any = None) -> Self:
        """``y`` is ignored. ``known_labels`` and ``frequencies`` are those of ``sip.fit``.

        Unlabelled rows may also be marked -1. The clusters of the known names come first in ``labels_``.
        """
        changes = {name: getattr(self, name) for name in MODEL_KEYWORDS if getattr(self, name) is not None}
        model, seed = as_mixture(self.model).replace(**changes), self.random_state
        seed = int(seed) if isinstance(seed, Integral) else check_random_state(seed).randint(2**31 - 1)
        run = {name: getattr(self, name) for name in RUN_KEYWORDS}
        is_switch = isinstance(self.merge, bool | np.bool_)
        count = None if is_switch else as_count("merge", self.merge)
        posterior = fit(
            self._rows(X, model, reset=True),
            model,
            seed=seed,
            known_labels=known_labels,
            frequencies=frequencies,
            **run,
        )
        self.posterior_ = posterior.merged(count) if self.merge else posterior
        self.labels_ = self.posterior_.partition()
        self.cluster_names_ = np.array(self.posterior_.names, object)
        self.n_clusters_ = len(self.cluster_names_)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """For each row, the probability of each cluster of ``labels_``."""
        rows = self._new_rows(X)
        return self.posterior_.predict_proba(rows)

    def predict(self, X: Any) -> np.ndarray:
        """The most probable cluster of each row."""
        return self.predict_proba(X).argmax(1)

    def score_samples(self, X: Any) -> np.ndarray:
        """The log posterior predictive density of each row."""
        rows = self._new_rows(X)
        return self.posterior_.log_density(rows)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of ``score_samples``, for cross-validation."""
        return float(self.score_samples(X).mean())
