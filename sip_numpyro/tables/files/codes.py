"""Numbers and labels that stand for a missing value."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

# 9, 99, 999.9; 98 and 997 beside them; 77, 888; and the small negative numbers of surveys.
CODE = re.compile(r"-?(9+(\.9+)?|9+[5-8]|([5-8])\3+)|-[1-8]|-(1{3,}|10{2,})")
# What a number type overflows to, or a file format fills with.
FILL_VALUES = {2**15 - 1, -(2**15), 1 - 2**15, 2**16 - 1, 2**31 - 1, -(2**31), 2**32 - 1}
HUGE = 1e20
# Among fewer other values than this, a gap before a code below 99 says little.
ENOUGH_VALUES = 8
NON_ANSWER = re.compile(
    r"(?i)\W*(refus\w*|declin\w*|absent|skip\w*|missing|inap\w*|iap|dk|dk/\w+|n/?[ad]|n\.[ad]\.|unknown|"
    r"(do|did|does|can|could)( ?not|n?['’]?t) (know|say|answer|apply|choose|remember|attend)|prefer not|"
    r"no (answer|response|reply|opinion|data)|"
    r"not (applicable|answered|asked|ascertained|available|done|known|measured|recorded|stated|tested)|"
    r"wei(ß|ss) nicht|keine (angabe|antwort)|verweigert|ne sait pas|nsp|no (sabe|contesta)|non sa|weet niet)"
    r"\b[^?]{0,30}"
)


def _looks_like_code(value: float) -> bool:
    return bool(CODE.fullmatch(f"{value:.12g}")) or value in FILL_VALUES or HUGE <= abs(value) < np.inf


def _stands_apart(codes: np.ndarray, rest: np.ndarray) -> bool:
    """``codes`` lie beyond one end of ``rest``, the ascending distinct other values."""
    gap, size = max(codes.min() - rest[-1], rest[0] - codes.max()), np.abs(codes).max()
    steps = np.diff(rest)
    if size >= HUGE:  # ordinary among others of its size
        return bool(gap > 1e6 * np.abs(rest).max())
    if gap > min(np.ptp(rest), max(size, 99)) / 2 and not (len(steps) and gap < 1.5 * steps.min()):
        return True
    if codes.max() < 0 <= rest[0]:  # the only negative values, and not the first step of a scale
        return bool(gap > 1 or rest[-1] >= 10)
    found, counts = np.unique(codes, return_counts=True)
    nines = any(set(f"{abs(code):.12g}") <= set("9.") for code in found[counts > 1])
    return nines and gap > 1.5 * steps.max(initial=0)


def suspected_codes(values: Float[np.ndarray, " rows"]) -> list[float]:
    """The values, if any, that look like codes and lie apart from the rest of their column."""
    ends = np.fmin.reduce(values, initial=np.nan), np.fmax.reduce(values, initial=np.nan)
    if not any(map(_looks_like_code, ends)):
        return []
    values = values[~np.isnan(values)]
    distinct = np.unique(values)
    if (first := next((i for i, value in enumerate(distinct) if not _looks_like_code(value)), None)) is None:
        return []
    last = next(i for i in reversed(range(len(distinct))) if not _looks_like_code(distinct[i]))
    # A true value may look like a code too, so each split of the doubtful ones is tried.
    splits = [(distinct[:cut], distinct[cut : last + 1]) for cut in range(first, 0, -1)]
    splits += [(distinct[cut:], distinct[first:cut]) for cut in range(last + 1, len(distinct))]
    for candidates, rest in splits:
        codes = values[(values >= candidates[0]) & (values <= candidates[-1])]
        is_telling = np.abs(codes).max() >= 99 or len(values) - len(codes) >= ENOUGH_VALUES
        if is_telling and _stands_apart(codes, rest):
            return candidates.tolist()
    return []


def non_answers(values: Float[np.ndarray, " rows"], labels: Mapping[Any, str]) -> list[Any]:
    """The labelled codes among ``values`` that are no points of their scale.

    Their label says so, or they lie beyond the labelled ends of a scale whose inner points have no labels.
    """
    found = np.unique(values[~np.isnan(values)])
    labelled = sorted(code for code in labels if not isinstance(code, str))
    inner, beyond = np.setdiff1d(found, labelled), []
    if len(inner):
        below, above = [c for c in labelled if c < inner[0]], [c for c in labelled if c > inner[-1]]
        if below and above and len(below) != len(above):
            beyond = below[:-1] + above[1:]
    return [
        code for code in labelled if code in found and (code in beyond or NON_ANSWER.fullmatch(labels[code]))
    ]
