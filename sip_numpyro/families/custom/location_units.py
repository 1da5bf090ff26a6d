"""A centre and a scale for the locations of a user's family, from one component that is fitted to all rows.

The centre is that component's location. The scale is how far a single row pulls it: the root of n times its
sandwich standard error. For a normal mean, those are the column's mean and its standard deviation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...numerics.matrices.linalg import matmul, matvec
from ...numerics.newton import Position, derivatives
from ...numerics.shapes import Index, Location, Matrix
from ..components import SHARED_VECTOR

MOST_STEPS = 90
# The search ends once no kind of step gains this much log density.
TOLERANCE = 0.01
# Directions with less curvature than this, beside the others, are lost in the rounding of float32.
FLAT = 1e-6


class Search(NamedTuple):
    steps: Index
    position: Position  # the location, the other parameters, and the shared ones
    curvature: Float[Array, "P P"]
    gains: Float[Array, " 3"]  # of the last step of the location, of the rest, and of both


def _inverse(curvature: Float[Array, "P P"]) -> Float[Array, "P P"]:
    """Of a positive definite version, whatever the units of the coordinates."""
    sizes = jnp.sqrt(jnp.abs(jnp.diag(curvature)))
    sizes = jnp.where(sizes > 0, sizes, 1.0)
    values, vectors = jnp.linalg.eigh(curvature / sizes / sizes[:, None])
    vectors /= sizes[:, None]
    return matmul(vectors / jnp.maximum(jnp.abs(values), FLAT), vectors.T)


@jax.jit
def centre_and_scale(family: Any, matrix: Matrix, params: Array, shared: Array) -> tuple[Location, Location]:
    """By Newton's method from these parameters. A coordinate of which the rows say nothing gets 0 and 1."""
    size, own = family.location_size, family.location_size + len(params)

    def of_rows(position: Position, block: Array = matrix.T) -> Float[Array, " rows"]:
        return family.given({SHARED_VECTOR: position[own:]}).log_likelihood_at(position[:own], block)

    def terms(position: Position) -> Float[Array, " rows+1"]:
        prior = family.log_prior(position[size:own]) + family.shared_prior.log_prob(
            {SHARED_VECTOR: position[own:]}
        )
        return jnp.append(of_rows(position), prior)

    def advance(search: Search) -> Search:
        _, gradient, curvature, squares = derivatives(terms, search.position, jnp.ones(len(matrix) + 1))
        # A density with a kink has no curvature, and the scores' spread stands in.
        curvature = jnp.nan_to_num(curvature + jnp.diag(jnp.where(jnp.diag(curvature) == 0, squares, 0.0)))
        kind, in_location = search.steps % 3, jnp.arange(len(gradient)) < size
        moving = (kind == 2) | (in_location == (kind == 0))
        step = matvec(_inverse(jnp.where(moving & moving[:, None], curvature, 0.0)), moving * gradient)
        tried = search.position + jnp.append(0, 4.0 ** jnp.arange(-8, 9))[:, None] * jnp.nan_to_num(step)
        heights = jax.lax.map(terms, tried)
        gains = jnp.nan_to_num((heights - heights[0]).sum(1), nan=0.0)
        return Search(
            search.steps + 1, tried[gains.argmax()], curvature, search.gains.at[kind].set(gains.max())
        )

    # Near 0 may be outside what the likelihood allows. At 0 itself, a logit's gradient is wrong.
    starts = jnp.array([jnp.hstack([jnp.full(size, value), params, shared]) for value in (1e-9, 1.0, -1.0)])
    start = starts[jax.lax.map(of_rows, starts).sum(1).argmax()]
    last = jax.lax.while_loop(
        lambda search: (search.steps < MOST_STEPS) & (search.gains > TOLERANCE).any(),
        advance,
        Search(jnp.int32(0), start, jnp.eye(len(start)), jnp.full(3, jnp.inf)),
    )
    scores = jax.vmap(jax.grad(lambda x, row: of_rows(x, row[:, None])[0]), (None, 0))(last.position, matrix)
    pulls = matmul(scores[:, :size], _inverse(last.curvature[:size, :size] / len(matrix)))
    centre, scale = last.position[:size], jnp.sqrt((pulls**2).mean(0))
    is_sound = jnp.isfinite(centre + scale) & (scale > FLAT * jnp.abs(centre))
    return jnp.where(is_sound, centre, 0.0), jnp.where(is_sound, scale, 1.0)
