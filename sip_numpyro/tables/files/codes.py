"""Numbers that stand for a missing value."""

import re

import numpy as np
import pandas as pd

# 9, 99, 999.9; 98 and 997 beside them; 77, 888; and the small negative numbers of surveys.
CODE = re.compile(r"-?(9+(\.9+)?|9+[5-8]|([5-8])\3+)|-[1-8]|-(1{3,}|10{2,})")
# What a number type overflows to, or a file format fills with.
FILL_VALUES = {2**15 - 1, -(2**15), 1 - 2**15, 2**16 - 1, 2**31 - 1, -(2**31), 2**32 - 1}
HUGE = 1e20
# Among fewer other values than this, a gap before a code below 99 says little.
ENOUGH_VALUES = 8


def _looks_like_code(value: float) -> bool:
    return bool(CODE.fullmatch(f"{value:.12g}")) or value in FILL_VALUES or HUGE <= abs(value) < np.inf


def _stands_apart(codes: pd.Series, rest: np.ndarray) -> bool:
    """``codes`` lie beyond one end of ``rest``, the ascending distinct other values."""
    gap, size = max(codes.min() - rest[-1], rest[0] - codes.max()), codes.abs().max()
    steps = np.diff(rest)
    if size >= HUGE:  # ordinary among others of its size
        return bool(gap > 1e6 * np.abs(rest).max())
    if gap > min(np.ptp(rest), max(size, 99)) / 2 and not (len(steps) and gap < 1.5 * steps.min()):
        return True
    if codes.max() < 0 <= rest[0]:  # the only negative values, and not the first step of a scale
        return bool(gap > 1 or rest[-1] >= 10)
    nines = any(set(f"{abs(code):.12g}") <= set("9.") for code in codes[codes.duplicated()])
    return nines and gap > 1.5 * steps.max(initial=0)


def suspected_codes(values: pd.Series) -> pd.Series:
    """The cells, if any, that look like codes and lie apart from the rest of their column."""
    values = values.dropna()
    distinct = np.unique(values)
    plain = [index for index, value in enumerate(distinct) if not _looks_like_code(value)]
    if not plain:
        return values[:0]
    first, last = plain[0], plain[-1]
    # A true value may look like a code too, so each split of the doubtful ones is tried.
    splits = [(distinct[:cut], distinct[cut : last + 1]) for cut in range(first, 0, -1)]
    splits += [(distinct[cut:], distinct[first:cut]) for cut in range(last + 1, len(distinct))]
    for candidates, rest in splits:
        codes = values[values.isin(candidates)]
        if (codes.abs().max() >= 99 or len(values) - len(codes) >= ENOUGH_VALUES) and _stands_apart(
            codes, rest
        ):
            return codes
    return values[:0]
