"""The skewness that suits a set of rows, in each column alone, by Newton's method on its profile posterior.

The likelihood falls off a cliff where the short tail's end passes a row. So the search is over x, for the
skewness tanh(x) over the rows' reach on that side.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ....numerics import skew
from ....numerics.rows import Rows
from ....numerics.shapes import Block, Location, PerRow, Scalar

WIDTHS = (1.0, 0.5, 0.25)  # of each step's finite differences
STENCIL = np.array([[-1.0], [0.0], [1.0]])


class Found(NamedTuple):
    median: Location
    skewness: Location  # about the median
    spread: Location  # generously, the skewness's


def search_skewness(rows: Rows, weights: PerRow, mean: Location, scales: Location, power: Location) -> Found:
    size = jnp.maximum(rows.sum(weights), 1.0)
    own = jnp.where(weights[:, None] > 0.5, rows.blocks - mean[:, None], 0.0)
    below, above = (jnp.maximum(jax.vmap(rows.max, 1)(side), scales / 2) for side in (-own, own))

    def skewness_at(x: Location) -> Location:
        return jnp.tanh(x) / jnp.where(x > 0, below, above)

    def profile(skewness: Location) -> tuple[Location, Location]:
        """The log posterior, and the mean of the transformed residuals."""

        def of_block(block: Block, weights: Array) -> list[Array]:
            value, log_slope = skew.transform(block - mean[:, None], skewness[:, None], power[:, None])
            return [(weights * x).sum(1) for x in (value, value**2, log_slope)]

        total, squares, log_slopes = rows.total(of_block, weights)
        scatter = scales**2 + squares - total**2 / size
        return log_slopes - size / 2 * jnp.log(scatter) - (skewness * scales) ** 2 / 2, total / size

    def newton(x: Location, width: Scalar) -> tuple[Location, Any]:
        (low, middle, high), (_, shift, _) = jax.vmap(profile)(skewness_at(x + width * STENCIL))
        curvature = jnp.maximum((2 * middle - low - high) / width**2, 1.0)
        return x + jnp.clip((high - low) / (2 * width) / curvature, -1.5 * width, 1.5 * width), (
            curvature,
            shift,
        )

    x, (curvatures, shifts) = jax.lax.scan(newton, jnp.zeros_like(mean), jnp.array(WIDTHS))
    shift = skew.inverse_transform(shifts[-1], skewness_at(x), power)
    stencil = skewness_at(x + STENCIL / jnp.sqrt(curvatures[-1]))
    low, skewness, high = stencil / jnp.maximum(1 + stencil * shift, 0.05)
    return Found(mean + shift, skewness, jnp.clip(0.7 * (high - low), 1e-4 / scales, 1.2 / scales))
