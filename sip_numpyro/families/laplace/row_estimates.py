"""A Gaussian stand-in for any family's sequential predictive.

Each row is replaced by the location that would suit it best. Within a cluster those estimates scatter about
the cluster's location, by about the inverse of a row's information. They only shape proposals.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import digamma
from jaxtyping import Array, Float

from ...numerics.matrices.linalg import inverse_root
from ...numerics.newton import derivatives
from ...numerics.rows import Rows
from ...numerics.shapes import Block, Index, Location
from ..components import Atom, Params
from ..gaussian.predictive import Sequential
from ..gaussian.whiteners import InverseWishart

NUM_STEPS = 40
GROWTH, SHRINKAGE = 1.2, 0.5
FEWEST_DF, MOST_DF = 2.0, 100.0


class RowEstimates(NamedTuple):
    rows: Rows
    predictive: Sequential


def _best_locations(family: Any, params: Params, block: Block) -> Float[Array, "D length"]:
    """By Rprop (Riedmiller and Braun 1993), which needs only the signs of the gradients."""

    def total(locations: Float[Array, "D length"]) -> Array:
        def of_row(location: Location, row: Array) -> Array:
            return family.log_likelihood(Atom(location, params), row[:, None])

        return jax.vmap(of_row, 1)(locations, block).sum()

    def step(_: Index, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        locations, lengths, last = carry
        signs = jnp.sign(jnp.nan_to_num(jax.grad(total)(locations)))
        lengths *= jnp.where(signs * last < 0, SHRINKAGE, jnp.where(signs * last > 0, GROWTH, 1.0))
        return locations + signs * lengths, lengths, jnp.where(signs * last < 0, 0.0, signs)

    zeros = jnp.zeros((family.location_size, block.shape[1]))
    return jax.lax.fori_loop(0, NUM_STEPS, step, (zeros, zeros + 1, zeros))[0]


def row_estimates(
    family: Any, rows: Rows, drawn: Float[Array, "count params"], correlated: bool
) -> RowEstimates:
    """``drawn`` holds parameters from their prior, to whose variances an inverse Wishart is matched."""
    size, typical = family.location_size, jnp.median(drawn, 0)
    estimates = rows.with_blocks(rows.map(lambda block: _best_locations(family, typical, block)))

    def variances(params: Params, location: Location, row: Array) -> Location:
        def terms(location: Location) -> Array:
            return family.log_likelihood(Atom(location, params), row[:, None])

        return (inverse_root(derivatives(terms, location, jnp.ones(1))[2]) ** 2).sum(0)

    places = (jnp.arange(len(drawn)) + 0.5) / len(drawn)
    locations = estimates.pick(places)
    logs = jnp.log(jax.vmap(variances)(drawn, locations, rows.pick(places)))
    # Without curvature, a cluster is taken to be half as wide as the table.
    logs = jnp.where(jnp.isfinite(logs), logs, jnp.log(locations.var(0) / 4 + 1e-6))
    # The logarithm of a chi-squared variate has about the variance 2 / (df - 1).
    df = jnp.clip(1 + 2 / logs.var(0).mean(), FEWEST_DF, MOST_DF)
    scale = 2 * jnp.exp(logs.mean(0) + digamma(df / 2))
    prior = (
        InverseWishart(jnp.diag(scale)[None], df + size - 1)
        if correlated
        else InverseWishart(scale[:, None, None], df)
    )
    return RowEstimates(estimates, Sequential.of(prior))
