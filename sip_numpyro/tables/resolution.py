"""The finest detail that each column of a table can show."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

MOST_ROWS = 2000
FEWEST_VALUES = 5


def resolutions(
    matrix: Float[Any, "rows columns"], floors: Float[Any, " columns"], ceilings: Float[Any, " columns"]
) -> Float[Any, " columns"]:
    """The median width of a run of neighbouring values: of the square root of their number in a column.

    A run also holds twice as many values as the largest tie, so rounding and pile-ups widen it. Cells at a
    limit do not count, and a column with too few other values has an infinite width.
    """
    xp: Any = np if isinstance(matrix, np.ndarray) else jnp
    if len(rows := matrix[:: -(-len(matrix) // MOST_ROWS) or 1]) < FEWEST_VALUES:
        return xp.full(matrix.shape[1], np.inf)
    values = xp.sort(xp.where((rows > floors) & (rows < ceilings), rows, np.nan), 0)
    ranks = xp.arange(len(values))[:, None]
    starts = xp.where(values != xp.roll(values, 1, 0), ranks, 0)
    largest_tie = 1 + (ranks - xp.maximum.accumulate(starts, 0)).max(0)
    count = xp.maximum(xp.sqrt((~xp.isnan(values)).sum(0)).astype(int), FEWEST_VALUES)
    ends = ranks + xp.maximum(count, 2 * largest_tie)
    widths = xp.take_along_axis(values, xp.minimum(ends, len(values) - 1), 0) - values
    widths = xp.sort(xp.where((ends < len(values)) & ~xp.isnan(widths), widths, np.inf), 0)
    return xp.take_along_axis(widths, xp.isfinite(widths).sum(0, keepdims=True) // 2, 0)[0]
