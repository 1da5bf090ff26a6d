"""The singular values of a bidiagonal matrix, each to full relative accuracy however small it is.

LAPACK has that accuracy, but a GPU's library has not. The matrix is given by its entries in the order
diagonal, above, diagonal, ... Those also lie beside the zero diagonal of a symmetric matrix T, whose
eigenvalues are the singular values and their negatives. Bisection finds these (Demmel and Kahan 1990).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..shapes import Index

Entries = Float[Array, "*batch entries"]
Values = Float[Array, "*batch values"]


def _pivots(entries: Entries, shifts: Values) -> Float[Array, "entries+1 *batch values"]:
    """Those of T less each shift, from the top down. As many are negative as eigenvalues lie below it."""

    def step(pivot: Values, entry: Array) -> tuple[Values, Values]:
        safe = jnp.where(pivot == 0, -jnp.finfo(pivot.dtype).eps * shifts, pivot)
        return (pivot := -shifts - entry[..., None] / safe * entry[..., None]), pivot

    later = jax.lax.scan(step, -shifts, jnp.moveaxis(entries, -1, 0))[1]
    return jnp.concatenate([-shifts[None], later])


@jax.custom_jvp
def singular_values(entries: Entries) -> Values:
    """In ascending order, for entries of at most 1. Values whose square would underflow are raised."""
    size, precision = (entries.shape[-1] + 1) // 2, jnp.finfo(entries.dtype)

    def halve(_: Index, bounds: tuple[Values, Values]) -> tuple[Values, Values]:
        middle = jnp.sqrt(bounds[0]) * jnp.sqrt(bounds[1])
        is_above = (_pivots(entries, middle) <= 0).sum(0) > size + jnp.arange(size)
        return jnp.where(is_above, bounds[0], middle), jnp.where(is_above, middle, bounds[1])

    ones = jnp.ones((*entries.shape[:-1], size), entries.dtype)
    return jax.lax.fori_loop(0, precision.bits, halve, (precision.tiny**0.5 * ones, 2 * ones))[1]


@singular_values.defjvp
def _(primals: tuple[Entries], tangents: tuple[Entries]) -> tuple[Values, Values]:
    """Across an eigenvalue, the diagonal of the resolvent jumps by a multiple of its vector's squares."""
    (entries,), (change,) = primals, tangents
    values = singular_values(entries)

    def resolvent(shifts: Values) -> Array:
        twisted = _pivots(entries, shifts) + _pivots(entries[..., ::-1], shifts)[::-1] + shifts
        return jnp.nan_to_num(shifts / twisted, posinf=0.0, neginf=0.0)

    # The other eigenvalues add about as much on one side as on the other.
    step = jnp.finfo(values.dtype).eps ** 0.5 * values
    squares = resolvent(values - step) - resolvent(values + step)
    # A value that was raised, as a 0 is, has no jump and no derivative.
    total = squares.sum(0)
    squares = squares / jnp.where(total == 0, jnp.inf, total)
    # Each square is the sum of the elasticities of the two entries beside it, and those add up to 1.
    signs = jnp.expand_dims((-1.0) ** jnp.arange(len(squares)), range(1, squares.ndim))
    elasticities = (signs * jnp.cumsum(signs * 2 * squares, 0))[:-1]
    relative = jnp.moveaxis(change / jnp.where(entries > 0, entries, jnp.inf), -1, 0)
    return values, values * (elasticities * relative[..., None]).sum(0)
