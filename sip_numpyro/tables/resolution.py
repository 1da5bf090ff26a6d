"""The finest detail that each column of a table can show."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..system.arguments import is_traced, namespace_of

MOST_ROWS = 2000
FEWEST_VALUES = 5


def spaced_rows(matrix: Float[Any, "rows columns"], most: int = MOST_ROWS) -> Float[Any, "fewer columns"]:
    """Rows that are sharded explicitly must be told where to go, and can be sorted only on one device."""
    chosen = np.arange(0, len(matrix), -(-len(matrix) // most) or 1)
    if isinstance(matrix, np.ndarray):
        return matrix[chosen]
    import jax  # the command's dry run goes without it
    from jax.sharding import NamedSharding, PartitionSpec

    if not any((sharding := jax.typeof(matrix).sharding).spec):
        return matrix[chosen]
    mesh = sharding.mesh if is_traced(matrix) else matrix.sharding.mesh
    return matrix.at[chosen].get(out_sharding=NamedSharding(mesh, PartitionSpec()))


def finest_scales(matrix: Float[Any, "rows columns"]) -> Float[Any, " columns"]:
    """The width that a tenth of a column's values would take up, at their median local density.

    That density is found in runs of √n neighbouring values. A run also holds twice as many values as the
    largest tie, so rounding and pile-ups widen it. A column with too few values that are not NaN has
    an infinite width.
    """
    xp = namespace_of(matrix)
    if len(matrix) < FEWEST_VALUES:
        return xp.full(matrix.shape[1], np.inf)
    values = xp.sort(matrix, 0)
    ranks = xp.arange(len(values))[:, None]
    starts = xp.where(values != xp.roll(values, 1, 0), ranks, 0)
    largest_tie = 1 + (ranks - xp.maximum.accumulate(starts, 0)).max(0)
    count = xp.maximum(xp.sqrt(size := (~xp.isnan(values)).sum(0)).astype(int), FEWEST_VALUES)
    ends = ranks + (length := xp.maximum(count, 2 * largest_tie))
    widths = xp.take_along_axis(values, xp.minimum(ends, len(values) - 1), 0) - values
    widths = xp.sort(xp.where((ends < len(values)) & ~xp.isnan(widths), widths, np.inf), 0)
    median = xp.take_along_axis(widths, xp.isfinite(widths).sum(0, keepdims=True) // 2, 0)[0]
    return median * xp.maximum(size / (10 * length), 1)
