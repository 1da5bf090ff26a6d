"""``sensitivity``: the same data under a grid of priors."""

import dataclasses
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from tqdm import tqdm

from ..model.mixture import SIPMixture, as_mixture
from ..model.settings import describe
from ..posterior.diagnostics.convergence import r_hat_and_ess
from ..posterior.posterior import Posterior, analysis_of
from .fit import fit


@dataclasses.dataclass(frozen=True, repr=False)
class Sensitivity:
    """``posteriors[i][j]`` has the i-th gamma and the j-th column: a zeta or rho, and a prior on M."""

    row_labels: list[str]
    column_labels: list[str]
    posteriors: list[list[Posterior]]

    def to_frame(self) -> pd.DataFrame:
        """For each cell: the number of clusters with its diagnostics, and gamma's posterior mean."""
        lines = {}
        for row, posteriors in zip(self.row_labels, self.posteriors, strict=True):
            for column, posterior in zip(self.column_labels, posteriors, strict=True):
                sites = analysis_of(posterior).record.sites
                counts, gamma = sites["num_clusters"], sites.get("gamma", posterior.model.gamma)
                mode = posterior.num_clusters().idxmax()
                lines[row, column] = (
                    counts.mean(),
                    counts.std(),
                    mode,
                    *r_hat_and_ess(counts),
                    np.mean(gamma),
                )
        columns = ["mean_clusters", "sd_clusters", "mode", "r_hat", "ess", "mean_gamma"]
        return pd.DataFrame(list(lines.values()), pd.MultiIndex.from_tuples(lines), columns)

    def __repr__(self) -> str:
        return self.to_frame().round(3).round({"ess": 0}).to_string()


def _grid(name: str, values: Any) -> list[Any]:
    values = list(values) if isinstance(values, Sequence | np.ndarray | jax.Array) else [values]
    if not values:
        raise ValueError(f"The grid of {name} is empty. Give at least one value, or leave it out.")
    return values


def _label(settings: dict[str, Any]) -> str:
    return ", ".join(
        f"{name} {'~' if hasattr(x, 'log_prob') else '='} {describe(x)}" for name, x in settings.items()
    )


def sensitivity(
    y: Any,
    model: SIPMixture | None = None,
    *,
    gamma: Any = None,
    zeta: Any = None,
    rho: Any = None,
    num_components: Any = None,
    progress_bar: bool = True,
    **fit_options: Any,
) -> Sensitivity:
    """Fit ``model`` at every pair of ``gamma`` and ``zeta``, or of ``gamma`` and ``rho``.

    ``num_components`` is a grid of priors on M, such as ``[sip.SparsePoisson(1), sip.SparsePoisson(10)]``.
    Each zeta or rho then gets a column for each of them. A grid that is left out keeps the model's own
    setting. All numbers share one compilation; a hyperprior among them takes one more. Other keywords go to
    ``fit``.

    >>> y, _ = sip.data.penguins()
    >>> model = sip.SIPMixture(num_components=3)
    >>> study = sip.sensitivity(y, model, gamma=[0, 0.25], zeta=[0.1, 0.2], progress_bar=False)
    >>> study.to_frame().shape
    (4, 6)
    """
    model = as_mixture(model)
    if zeta is not None and rho is not None:
        raise ValueError("Give a grid of rho or of zeta, not both: rho sets zeta = rho * gamma.")
    if "checkpoint" in fit_options:
        raise ValueError("A checkpoint holds one run, not a grid. Call sip.fit for each cell instead.")
    name = "rho" if rho is not None or (zeta is None and model.rho is not None) else "zeta"
    given = rho if name == "rho" else zeta
    gammas = _grid("gamma", model.gamma if gamma is None else gamma)
    others = _grid(name, getattr(model, name) if given is None else given)
    sizes = (
        [{}]
        if num_components is None
        else [{"num_components": x} for x in _grid("num_components", num_components)]
    )
    rows = [{"gamma": value} for value in gammas]
    columns = [{name: other, **size} for other, size in itertools.product(others, sizes)]
    cells = [row | column for row, column in itertools.product(rows, columns)]
    models = [model.replace(**cell) for cell in cells]

    posteriors = []
    for cell, own in zip(cells, tqdm(models, unit="fit", disable=not progress_bar), strict=True):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            posteriors.append(fit(y, own, progress_bar=False, **fit_options))
        for warning in caught:
            warnings.warn(f"At {_label(cell)}: {warning.message}", warning.category, stacklevel=2)
    grid = [posteriors[start : start + len(columns)] for start in range(0, len(posteriors), len(columns))]
    return Sensitivity(list(map(_label, rows)), list(map(_label, columns)), grid)
