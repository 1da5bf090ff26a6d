"""One row under a distribution of the user's, with its missing cells integrated out or drawn."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float
from numpyro.distributions import Distribution, Independent, LowRankMultivariateNormal, MultivariateNormal

from ...numerics.matrices.linalg import outer
from ...numerics.shapes import RandomKey, Scalar
from ..components import Row

NORMALS = (MultivariateNormal, LowRankMultivariateNormal)


def _by_cell(given: Distribution) -> Distribution:
    return _by_cell(given.base_dist) if isinstance(given, Independent) else given


def has_independent_cells(given: Distribution) -> bool:
    return not _by_cell(given).event_shape


def allows_missing(given: Distribution) -> bool:
    """Whether its margins are known: those of independent cells, or of a multivariate normal."""
    return isinstance(given, NORMALS) or has_independent_cells(given)


def _conditioned(
    residual: Row, covariance: Float[Array, "D D"], seen: Bool[Array, " D"]
) -> tuple[Scalar, Row]:
    """The log density of a normal row's seen cells, and the residual less its regression on them.

    This conditions on one cell at a time, which on many small matrices is far quicker than a factorisation.
    """

    def condition(
        carry: tuple[Array, Array], cell: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Scalar]:
        (residual, covariance), (index, is_seen) = carry, cell
        column, own = covariance[index], residual[index]
        variance = jnp.where(is_seen, column[index], 1.0)
        slopes = jnp.where(is_seen, column / variance, 0.0)
        log_density = jnp.where(is_seen, -(jnp.log(2 * jnp.pi * variance) + own**2 / variance) / 2, 0.0)
        return (residual - slopes * own, covariance - outer(slopes, column)), log_density

    (residual, _), terms = jax.lax.scan(condition, (residual, covariance), (jnp.arange(len(seen)), seen))
    return terms.sum(), residual


def _log_prob(given: Distribution, y: Array) -> Array:
    log_prob = given.log_prob(y.astype(int) if given.support.is_discrete else y)
    return jnp.where(given.support(y), log_prob, -jnp.inf)


def log_density(given: Distribution, row: Row, varies_by_row: bool) -> Scalar:
    """Of the cells that are not NaN. Unless it ``varies_by_row``, there must be no such cells."""
    seen = ~jnp.isnan(row)
    if varies_by_row and isinstance(given, NORMALS):
        found = _conditioned(jnp.where(seen, row, 0.0) - given.loc, given.covariance_matrix, seen)[0]
    elif varies_by_row and allows_missing(given):
        given = _by_cell(given)
        # A stand-in within the support keeps the gradient of a missing cell finite.
        possible = jax.lax.stop_gradient(given.support.feasible_like(jnp.zeros_like(row)))
        found = jnp.where(seen, _log_prob(given, jnp.where(seen, row, possible)), 0.0).sum()
    else:
        found = _log_prob(given, row.reshape(given.shape())).sum()
    return jnp.where(jnp.isnan(found), -jnp.inf, found)


def completed(key: RandomKey, given: Distribution, row: Row) -> Row:
    """The row with its NaN cells drawn given the others."""
    seen, drawn = ~jnp.isnan(row), given.sample(key).ravel()
    if isinstance(given, NORMALS):  # Matheron's rule
        drawn -= _conditioned(jnp.where(seen, row - drawn, 0.0), given.covariance_matrix, seen)[1]
    return jnp.where(seen, row, drawn)
