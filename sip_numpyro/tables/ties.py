"""Ties: the step in which a column was recorded, as its values show it."""

import numpy as np
from jaxtyping import Float

# A tie matters if it has this many rows, and this share of them.
TIED_ROWS, TIED_SHARE = 10, 0.05
# Unless a tie is twice that large, a step matters only from this share of the interquartile range on.
COARSE_STEP = 0.075
# The step is the usual distance between the commonest values, which together hold this share of the rows.
COMMON_SHARE = 0.8


def coarse_step(values: Float[np.ndarray, " rows"]) -> float | None:
    """The step in which the values were recorded, if it makes ties that matter."""
    levels, counts = np.unique(values := values[~np.isnan(values)], return_counts=True)
    if len(levels) < 2 or counts.max() < max(TIED_ROWS, TIED_SHARE * len(values)):
        return None
    order = np.argsort(-counts, kind="stable")
    count = max(np.searchsorted(counts[order].cumsum(), COMMON_SHARE * len(values)) + 1, 3)
    step = float(f"{np.quantile(np.diff(np.sort(levels[order[:count]])), 0.25, method='lower'):.3g}")
    is_coarse = step >= COARSE_STEP * np.ptp(np.quantile(values, [0.25, 0.75]))
    return step if is_coarse or counts.max() >= 2 * TIED_SHARE * len(values) else None
