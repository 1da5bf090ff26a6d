"""``compare_sizes``: one fit for each of several fixed numbers of components."""

import dataclasses
import inspect
import textwrap
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from ..advice.phrasing import Phrasing, Python
from ..model.mixture import SIPMixture, as_mixture
from ..model.settings import typed_settings
from ..posterior.criteria import criteria
from ..posterior.partitions.classification import relative_entropy
from ..posterior.posterior import Posterior, analysis_of
from ..system.arguments import as_count
from ..system.caution import ConvergenceWarning, warn
from .fit import as_typed, fit, sample

# Above this shape, importance sampling cannot be trusted for a row. A few such rows hardly move the sum.
LARGEST_PARETO_K, UNRELIABLE_SHARE = 0.7, 0.02
STANDARD_ERRORS = 2.0


@dataclasses.dataclass(frozen=True, repr=False)
class Sizes:
    """``posteriors[3]`` is the fit with three components, and ``to_frame()`` compares them all."""

    posteriors: dict[int, Posterior]
    table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """One row for each number of components.

        ``loo`` is the expected log predictive density, by leave-one-out cross-validation: higher is better.
        ``loo_difference`` is its distance from the best, and ``loo_se`` the standard error of that distance.
        ``bic`` is lower for a better fit. ``entropy`` is the relative entropy, which one cluster lacks, and
        ``smallest_class`` the share of the rows in the smallest cluster, or 0 if a component has none.
        ``unreliable_rows`` counts the rows whose Pareto k exceeds 0.7.
        """
        return self.table.copy()

    @property
    def suggested(self) -> int:
        """The smallest size whose LOO score is within two standard errors of the best."""
        table = self.table
        return int(table.index[table["loo_difference"] + STANDARD_ERRORS * table["loo_se"] >= 0].min())

    @property
    def notes(self) -> list[str]:
        table, rows = self.table, analysis_of(self.posteriors[self.suggested]).num_rows
        failed = ", ".join(map(str, table.index[~table["converged"]]))
        unreliable = ", ".join(map(str, table.index[table["unreliable_rows"] > UNRELIABLE_SHARE * rows]))
        notes = []
        if failed:
            notes.append(
                f"The chains disagree or are too short with {failed} components, so those lines are rough. "
                "That is usual with more components than the data supports. Otherwise, raise the sweeps per "
                "draw."
            )
        if unreliable:
            notes.append(
                f"With {unreliable} components, many rows are too influential for the LOO score, which is "
                "then too high. Go by the BIC there."
            )
        if len(table) > 1 and self.suggested == table.index.max():
            notes.append(
                "The largest size predicts best, so a still larger one may too. Scores also keep rising "
                "where the clusters are not of the model's shape."
            )
        return notes

    def __repr__(self) -> str:
        digits = {"entropy": 3, "smallest_class": 3, "r_hat": 2}
        formats = {name: f"{{:.{digits.get(name, 1)}f}}".format for name in self.table.select_dtypes(float)}
        verdict = (
            f"The smallest size within two standard errors of the best LOO score is {self.suggested}, and "
            f"the lowest BIC is at {self.table['bic'].idxmin()}."
        )
        notes = (textwrap.fill(f"Note: {note}", 110) for note in self.notes)
        return "\n\n".join([self.table.to_string(formatters=formats, na_rep="-"), verdict, *notes])


def _tabulate(posteriors: dict[int, Posterior]) -> pd.DataFrame:
    scores = {size: criteria(analysis_of(posterior)) for size, posterior in posteriors.items()}
    best, lines = max(scores.values(), key=lambda score: score.loo.sum()).loo, []
    for size, score in scores.items():
        analysis = analysis_of(posteriors[size])
        labels = analysis.labels(None)
        entropy = relative_entropy(analysis.membership(labels))
        lines.append(
            {
                "loo": score.loo.sum(),
                "loo_difference": (score.loo - best).sum(),
                "loo_se": np.sqrt(len(best) * (score.loo - best).var()),
                "bic": score.bic,
                "entropy": np.nan if entropy is None else entropy,
                "smallest_class": np.bincount(labels, minlength=size).min() / len(labels),
                "r_hat": analysis.diagnosis.worst_r_hat,
                "converged": not analysis.convergence_warnings,
                "unreliable_rows": int((~(score.pareto_k <= LARGEST_PARETO_K)).sum()),
            }
        )
    return pd.DataFrame(lines, pd.Index(list(scores), name="num_components"))


def checked_sizes(sizes: Iterable[int]) -> list[int]:
    if not pd.api.types.is_list_like(sizes) or not (
        found := sorted({as_count("sizes", size) for size in sizes})
    ):
        raise ValueError(f"sizes must be some numbers of components, such as range(1, 7), got {sizes!r}.")
    return found


def fit_sizes(
    y: Any, sizes: list[int], model: SIPMixture, run: dict[str, Any], phrasing: Phrasing | None = None
) -> Sizes:
    posteriors, seen = {}, set()
    quiet: dict[str, Any] = run | {"progress_bar": False}
    for size in tqdm(sizes, unit="size", disable=not run["progress_bar"]):
        fixed = model.replace(num_components=size, max_components=None)
        words = phrasing or Python(typed_settings(fixed), as_typed(run))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            analysis = sample(y, fixed, phrasing=words, slots=sizes[-1], **quiet)
        posteriors[size] = Posterior(analysis)
        for warning in caught:  # those about the data are the same for each size
            if str(warning.message) not in seen:
                seen.add(str(warning.message))
                warn(warning.message.args[0], warning.category)  # type: ignore[union-attr]
    return Sizes(posteriors, _tabulate(posteriors))


def compare_sizes(y: Any, sizes: Iterable[int], model: SIPMixture | None = None, **run: Any) -> Sizes:
    """Fit ``model`` with each of these fixed numbers of components, and compare the fits.

    All sizes share one compiled program. Other keywords go to ``fit``, and a ``time_limit`` holds for each
    size. It warns if the size that it suggests has not converged; the table has the state of the others.

    >>> sizes = sip.compare_sizes(sip.data.penguins()[0], range(1, 4), progress_bar=False)
    >>> sizes.suggested, int(sizes.to_frame()["bic"].idxmin())
    (3, 3)
    >>> int(sizes.posteriors[2].partition().max())
    1
    """
    if refused := [name for name in ("checkpoint", "init_params") if run.get(name) is not None]:
        raise ValueError(f"{refused[0]} belongs to one fit, and not to several. Call sip.fit for each size.")
    call = inspect.signature(fit).bind(y, **run)
    call.apply_defaults()
    run = {name: value for name, value in call.arguments.items() if name not in ("y", "model")}
    found = fit_sizes(y, checked_sizes(sizes), as_mixture(model), run)
    suggested = analysis_of(found.posteriors[found.suggested])
    for doubt in [*suggested.record.early_end, *suggested.convergence_warnings]:
        warn(f"With {found.suggested} components: {doubt}", ConvergenceWarning)
    return found
