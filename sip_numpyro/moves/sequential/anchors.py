"""Which rows a split should start from.

An outlier is often about as likely alone as not, and a split can only set it apart if it is an anchor. The
chances depend on the observed rows alone, so any choice of them is exact.
"""

import jax.numpy as jnp

from ...numerics.kmeans import completed
from ...numerics.matrices.linalg import inverse_root, matmul
from ...numerics.rows import Rows
from ...numerics.shapes import PerRow

RIDGE = 1e-4
# Beyond this, the distances would cost more than the rest of a sweep with diagonal covariances.
MOST_COLUMNS = 50
# A row has the weight 2 at this many standard deviations beyond a normal row's distance from the centre.
OUTLYING = 1.5
MOST_EXTRA = 64.0
# Ordinary splits keep most of the tries.
EXTRA_PER_ROW = 0.5


def anchor_weights(rows: Rows) -> PerRow:
    """Whole numbers: 1 for each row, and more for those that lie far from all the rows together."""
    matrix, valid = completed(rows, standardize=False).padded_matrix(), rows.valid.reshape(-1, 1)
    if (width := matrix.shape[1]) > MOST_COLUMNS:
        return jnp.ones(rows.shape)
    centred = jnp.where(
        valid, matrix - rows.across_devices(matrix.sum(0, where=valid)) / rows.total_count, 0.0
    )
    covariance = (
        rows.across_devices(matmul(centred.T, centred)) / rows.total_count * (1 + RIDGE * jnp.eye(width))
    )
    squares = (matmul(centred, inverse_root(covariance).T) ** 2).sum(1)
    beyond = jnp.sqrt(2 * squares) - (2 * width) ** 0.5 - OUTLYING
    extra = jnp.minimum(jnp.nan_to_num(jnp.exp(2 * beyond)), MOST_EXTRA)  # NaN from a constant column
    share = jnp.minimum(EXTRA_PER_ROW * rows.used / extra.sum(), 1.0)
    return (1 + jnp.floor(share * extra)).reshape(rows.shape)
