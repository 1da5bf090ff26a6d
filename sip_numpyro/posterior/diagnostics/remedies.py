"""The warnings about a fit, each with the call that is most likely to help."""

from typing import TYPE_CHECKING

import numpy as np

from ..predictive import has_densities
from ..record import Record

if TYPE_CHECKING:
    from ..analysis import Analysis

# Chains whose R-hat is below this are usually brought together by a run that is this many times as long.
NEARLY_AGREED, LONGER = 1.2, 4
# With fewer draws than this in each chain, a run says nothing about the model.
SHORT_RUN = 500


def _is_short(record: Record) -> bool:
    return record.sites["weights"].shape[1] < SHORT_RUN and not record.is_merged  # merging thins the draws


def _longer_run(analysis: "Analysis") -> str:
    record, phrasing = analysis.record, analysis.phrasing
    if record.stopped_in:
        return "a longer time limit, or none"
    if not record.sweeps_per_draw:
        return "more draws, and more sweeps_per_draw"
    if _is_short(record):
        return phrasing.call(num_samples=2 * SHORT_RUN)
    return phrasing.call(sweeps_per_draw=LONGER * record.sweeps_per_draw)


def _agree_if_merged(analysis: "Analysis") -> bool | None:
    """None if the components cannot be merged."""
    if analysis.record.is_merged or not has_densities(analysis.record) or analysis.diagnosis.beyond_precision:
        return None
    return not analysis.merged(None).diagnosis.problems()


def _for_disagreement(analysis: "Analysis") -> str:
    record, phrasing, longer = analysis.record, analysis.phrasing, _longer_run(analysis)
    if record.stopped_in or _is_short(record):
        return f"Try {longer}."
    advice, is_close = analysis.advice, analysis.diagnosis.worst_r_hat < NEARLY_AGREED
    can_fix = "num_components" in record.sites and not record.is_merged
    merging_helps = _agree_if_merged(analysis)
    options = []  # in the order in which they are likely to help
    if advice and advice.changes:
        options.append(f"a model that suits the columns: {phrasing.call(**advice.keywords)}")
    options += [f"the merged clusters, on which the chains do agree: {phrasing.merging}"] * bool(
        merging_helps
    )
    options += [f"a longer run: {longer}"] * is_close
    options += [
        f"a fixed number of components: {phrasing.call(num_components=analysis.likeliest_count)}"
    ] * can_fix
    options += [f"a longer run: {longer}"] * (not is_close)
    first, *others = options
    least = max(
        int(analysis.counts.min()) - 1,
        len(analysis.annotations.known.names) if analysis.annotations.known else 1,
    )
    sizes = phrasing.sizes(least, int(np.quantile(analysis.counts, 0.95)))
    tried = f"To choose a fixed number, compare several with {sizes}. " * can_fix
    tried += "Merging the components does not bring the chains together. " * (merging_helps is False)
    return (
        f"Most likely to help is {first}. {''.join(f'Next is {option}. ' for option in others)}"
        f"{tried}If nothing helps, the data supports several clusterings, whose probabilities this "
        "run cannot weigh; similarity() shows what they share."
    )


def convergence(analysis: "Analysis") -> list[str]:
    """All that speaks against the draws. There is nothing if they can be trusted."""
    diagnosis, found = analysis.diagnosis, []
    if analysis.record.stopped_in == "warm-up":
        found.append(
            "The time limit ended the run in its warm-up, so these few draws show only where the chains "
            f"were. Try {_longer_run(analysis)}."
        )
    if disagreement := diagnosis.disagreement:
        found.append(f"{disagreement} {_for_disagreement(analysis)}")
    if shortage := diagnosis.shortage:
        found.append(shortage if found else f"{shortage} Try {_longer_run(analysis)}.")
    return found + diagnosis.imprecision


def for_misfit(analysis: "Analysis") -> list[str]:
    if (misfit := analysis.misfit) is None:
        return []
    changes = analysis.advice.changes if analysis.advice else []
    if misfit.tied_columns:
        helps = any(c.column in misfit.tied_columns and c.keyword != "transforms" for c in changes)
        otherwise = (
            "If a value there stands for a missing one, make it a gap. If the values come in steps, give "
            "them a resolution that wide, or write their rounding into a Family of your own."
        )
    else:
        helps = any(change.keyword in ("family", "transforms") for change in changes)
        otherwise = f"They may also be groups that overlap. To join them, use {analysis.phrasing.merging}."
    remedy = (
        f"Try {analysis.phrasing.call(**analysis.advice.keywords)}."
        if analysis.advice and helps
        else otherwise
    )
    return [f"Some clusters may exist only because of {misfit.evidence}. {remedy}"]
