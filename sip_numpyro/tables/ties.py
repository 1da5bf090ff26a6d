"""Ties: the step in which a column was recorded, as its values show it."""

import numpy as np
from jaxtyping import Float

# A tie matters if it has this many rows, and this share of them.
TIED_ROWS, TIED_SHARE = 10, 0.05
# Unless a tie is twice that large, a step matters only from this share of the interquartile range on.
COARSE_STEP = 0.075
# The step is the distance between the commonest values, which together hold this share of the rows.
COMMON_SHARE = 0.8
OFF_THE_GRID = 0.02  # of a step


def coarse_step(values: Float[np.ndarray, " rows"]) -> float | None:
    """The step in which the values were recorded, if it makes ties that matter."""
    levels, counts = np.unique(values := values[~np.isnan(values)], return_counts=True)
    if len(levels) < 2 or counts.max() < max(TIED_ROWS, TIED_SHARE * len(values)):
        return None
    order = np.argsort(-counts, kind="stable")
    count = max(np.searchsorted(counts[order].cumsum(), COMMON_SHARE * len(values)) + 1, 3)
    common = np.sort(order[:count])
    step = np.diff(levels[common]).min()
    places = (values - levels[order[0]]) / step
    if np.mean(np.abs(places - places.round()) < OFF_THE_GRID) < COMMON_SHARE:
        # Without a grid, each common value stands for the stretch that is nearest to it.
        step = np.quantile(np.gradient(levels[common]), 0.5, weights=counts[common], method="inverted_cdf")
    step = float(f"{step:.3g}")
    is_coarse = step >= COARSE_STEP * np.ptp(np.quantile(values, [0.25, 0.75]))
    return step if is_coarse or counts.max() >= 2 * TIED_SHARE * len(values) else None
