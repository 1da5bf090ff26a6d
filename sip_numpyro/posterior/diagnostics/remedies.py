"""The warnings about a fit, each with the call that is most likely to help."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...advice.phrasing import Phrasing
from ...advice.rules import Advice
from ...system.messages import joined
from ..partitions.relabel import SIMILARITY
from ..predictive import has_densities
from ..record import Record
from .convergence import Diagnosis
from .misfit import Misfit

# Chains whose R-hat is below this are usually brought together by a run that is this many times as long.
NEARLY_AGREED, LONGER = 1.2, 4
# With fewer draws than this in each chain, a run says nothing about the model.
SHORT_RUN = 500


class Fit(NamedTuple):
    """What the remedies rest on. The two functions are costly, and are called only if something is wrong."""

    record: Record
    diagnosis: Diagnosis
    likeliest_count: int
    num_known: int  # names among the known labels
    phrasing: Phrasing
    advise: Callable[[], Advice | None]
    diagnose_merged: Callable[[], Diagnosis]


def _is_short(record: Record) -> bool:
    return record.sites["weights"].shape[1] < SHORT_RUN and not record.is_merged  # merging thins the draws


def _longer_run(fit: Fit) -> str:
    record, phrasing = fit.record, fit.phrasing
    if record.stopped_in:
        return "a longer time limit, or none"
    if not record.sweeps_per_draw:
        return "more draws, and more sweeps_per_draw"
    if _is_short(record):
        return phrasing.call(num_samples=2 * SHORT_RUN)
    return phrasing.call(sweeps_per_draw=LONGER * record.sweeps_per_draw)


def _agree_if_merged(fit: Fit) -> bool | None:
    """None if the components cannot be merged."""
    if fit.record.is_merged or not has_densities(fit.record) or fit.diagnosis.beyond_precision:
        return None
    return not fit.diagnose_merged().problems()


def _for_disagreement(fit: Fit) -> str:
    record, phrasing, longer = fit.record, fit.phrasing, _longer_run(fit)
    if record.stopped_in or _is_short(record):
        return f"Try {longer}."
    advice, is_close = fit.advise(), fit.diagnosis.worst_r_hat < NEARLY_AGREED
    can_fix = "num_components" in record.sites and not record.is_merged
    merging_helps = _agree_if_merged(fit)
    options = []  # in the order in which they are likely to help
    if advice and advice.changes:
        options.append(f"a model that suits the columns: {phrasing.call(**advice.keywords)}")
    if merging_helps:
        options.append(f"the merged clusters, on which the chains do agree: {phrasing.merging}")
    if is_close:
        options.append(f"a longer run: {longer}")
    if can_fix:
        options.append(f"a fixed number of components: {phrasing.call(num_components=fit.likeliest_count)}")
    if not is_close:
        options.append(f"a longer run: {longer}")

    sentences = [f"Most likely to help is {options[0]}.", *(f"Next is {option}." for option in options[1:])]
    if can_fix:
        least = max(int(record.sites["num_clusters"].min()) - 1, fit.num_known, 1)
        sizes = phrasing.sizes(least, int(np.quantile(record.sites["num_clusters"], 0.95)))
        sentences.append(f"To choose a fixed number, compare several with {sizes}.")
    if merging_helps is False:
        sentences.append("Merging the components does not bring the chains together.")
    last = (
        "If nothing helps, the data supports several clusterings, whose probabilities this run cannot weigh;"
    )
    return joined(*sentences, last, SIMILARITY, "shows what they share.")


def convergence(fit: Fit) -> list[str]:
    """All that speaks against the draws. There is nothing if they can be trusted."""
    diagnosis, found = fit.diagnosis, []
    if fit.record.stopped_in == "warm-up":
        found.append(
            "The time limit ended the run in its warm-up, so these few draws show only where the chains "
            f"were. Try {_longer_run(fit)}."
        )
    if disagreement := diagnosis.disagreement:
        found.append(joined(disagreement, _for_disagreement(fit)))
    if shortage := diagnosis.shortage:
        found.append(shortage if found else joined(shortage, f"Try {_longer_run(fit)}."))
    return found + diagnosis.imprecision


def for_misfit(fit: Fit, misfit: Misfit) -> str:
    changes = advice.changes if (advice := fit.advise()) else []
    if misfit.tied_columns:
        helps = any(c.column in misfit.tied_columns and c.keyword != "transforms" for c in changes)
        otherwise = (
            "If a value there stands for a missing one, make it NaN. If the values come in steps, give "
            "them a resolution that wide, or write their rounding into a Family of your own."
        )
    else:
        helps = any(change.keyword in ("family", "transforms") for change in changes)
        otherwise = f"They may also be groups that overlap. To join them, use {fit.phrasing.merging}."
    remedy = f"Try {fit.phrasing.call(**advice.keywords)}." if advice and helps else otherwise
    return f"Some clusters may exist only because of {misfit.evidence}. {remedy}"
