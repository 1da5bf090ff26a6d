"""A split for any family whose components are points of a vector space.

The children lie a random gap apart, and their weighted mean is the parent. That map has the Jacobian 1.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics.noise import Noise, to_index
from ..numerics.shapes import Scalar
from .components import Atom, Children

# Standard deviations of the gap; each split draws one.
GAP_SCALES = (0.1, 0.4, 1.6)


def draw_gaps(noise: Noise, count: int, size: int) -> Float[Array, "count size"]:
    scales = jnp.array(GAP_SCALES)[to_index(noise.uniform(count, 1), len(GAP_SCALES))]
    return scales * noise.normal(count, size)


def log_gap_density(gap: Float[Array, " size"]) -> Scalar:
    return jax.nn.logmeanexp(jax.scipy.stats.norm.logpdf(gap, scale=jnp.array(GAP_SCALES)[:, None]).sum(1))


def split(parent: Atom, first_share: Scalar, second_share: Scalar, gap: Atom) -> Children:
    first = jax.tree.map(lambda centre, gap: centre + second_share * gap, parent, gap)
    second = jax.tree.map(lambda centre, gap: centre - first_share * gap, parent, gap)
    return Children(first, second, first_share, second_share)


def merge(children: Children) -> Atom:
    first, second, first_share, second_share = children
    return jax.tree.map(lambda a, b: first_share * a + second_share * b, first, second)


def gap_between(children: Children) -> Atom:
    return jax.tree.map(jnp.subtract, children.first, children.second)
