"""Linear algebra on stacks of small matrices, in the forms that XLA runs fastest."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend import by_path, on_accelerator_path
from ..shapes import Index
from . import lapack

# Up to this size, products that are written out fuse with their neighbours and beat a library.
SMALL = 10
# A CPU's library is quick at products with many rows, so there only the shortest sums are written out.
SHORT_SUM = 4
# On a CPU a factorisation that is written out beats LAPACK up to this size.
FACTORED_ON_CPU = 32

Square: TypeAlias = Float[Array, "... n n"]


def is_short(terms: int) -> bool:
    return terms <= by_path(cpu=SHORT_SUM, accelerator=SMALL)


def _is_written_out(size: int) -> bool:
    """Whether ``inverse_root`` and ``invert_lower`` call no library at this size."""
    return 0 < size <= by_path(cpu=FACTORED_ON_CPU, accelerator=SMALL)


def _unrolled(a: Float[Array, "... m k"], b: Float[Array, "... k n"]) -> Float[Array, "... m n"]:
    terms = (a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1]))
    return functools.reduce(operator.add, terms)


def matmul(a: Float[Array, "... m k"], b: Float[Array, "... k n"]) -> Float[Array, "... m n"]:
    return _unrolled(a, b) if is_short(a.shape[-1]) else jnp.matmul(a, b, precision="highest")


def small_matmul(a: Float[Array, "... m k"], b: Float[Array, "... k n"]) -> Float[Array, "... m n"]:
    """``matmul`` with a short block of rows, for which a library pays only if ``a`` is large."""
    return _unrolled(a, b) if a.shape[-1] <= SMALL else matmul(a, b)


def matvec(a: Float[Array, "... m k"], x: Float[Array, "... k"]) -> Float[Array, "... m"]:
    return matmul(a, x[..., None])[..., 0]


def outer(x: Float[Array, "... m"], y: Float[Array, "... n"]) -> Float[Array, "... m n"]:
    return x[..., :, None] * y[..., None, :]


def _lower_of_two(first: Array, below: Array, second: Array) -> Float[Array, "... 2 2"]:
    first, below, second = (x[..., None, None] for x in (first, below, second))
    return jnp.where(jnp.eye(2, dtype=bool), jnp.where(jnp.arange(2) == 0, first, second), jnp.tri(2) * below)


def _by_columns(step: Callable[[Index, Any], Any], size: int, start: Any) -> Any:
    return jax.lax.fori_loop(0, size, step, start, unroll=on_accelerator_path())


def _entry(x: Array, index: Index, axis: int) -> Array:
    return jax.lax.dynamic_index_in_dim(x, index, axis, keepdims=False, allow_negative_indices=False)


def _less_outer(a: Square, kept_rows: Array, kept_columns: Array, column: Array, row: Array) -> Square:
    # Behind the barrier the vectors are computed once, and the update is plain arithmetic.
    kept_rows, kept_columns, column, row = jax.lax.optimization_barrier(
        (kept_rows, kept_columns, column, row)
    )
    return a * kept_rows[:, None] * kept_columns - outer(column, row)


def _written_out_inverse_root(a: Square) -> Square:
    """Gaussian elimination in place. Step k finishes row k, and clears column k of the rows below."""
    places = jnp.arange(a.shape[-1])

    def step(k: Index, a: Square) -> Square:
        row, kept = _entry(a, k, -2), (places != k).astype(a.dtype)
        scale = jax.lax.rsqrt(_entry(row, k, -1))[..., None]
        column = jnp.where(places > k, row * scale, kept - 1)
        return _less_outer(a, kept, kept, column, jnp.where(places == k, 1.0, row) * scale)

    return _by_columns(step, len(places), a)


def _written_out_inverse(a: Square) -> Square:
    """Forward substitution. Step k finishes row k."""
    places = jnp.arange(a.shape[-1])

    def step(k: Index, inverse: Square) -> Square:
        column, kept = _entry(a, k, -1), (places != k).astype(a.dtype)
        row = _entry(inverse, k, -2) / _entry(column, k, -1)[..., None]
        return _less_outer(inverse, kept, jnp.ones_like(kept), jnp.where(places > k, column, kept - 1), row)

    return _by_columns(step, len(places), jnp.broadcast_to(jnp.eye(len(places), dtype=a.dtype), a.shape))


def cholesky(a: Square) -> Square:
    if a.shape[-1] == 1:
        return jnp.sqrt(a)
    if a.shape[-1] == 2:
        first = jnp.sqrt(a[..., 0, 0])
        below = a[..., 1, 0] / first
        return jax.lax.optimization_barrier(_lower_of_two(first, below, jnp.sqrt(a[..., 1, 1] - below**2)))
    return lapack.cholesky(a)


def invert_lower(a: Square) -> Square:
    if a.shape[-1] == 1:
        return 1 / a
    if a.shape[-1] == 2:
        first, second = 1 / a[..., 0, 0], 1 / a[..., 1, 1]
        return jax.lax.optimization_barrier(_lower_of_two(first, -a[..., 1, 0] * first * second, second))
    return _written_out_inverse(a) if _is_written_out(a.shape[-1]) else lapack.invert_lower(a)


def inverse_root(a: Square) -> Square:
    """The inverse of a symmetric matrix's Cholesky factor. It holds NaN unless ``a`` is positive definite."""
    if a.shape[-1] > 2 and _is_written_out(a.shape[-1]):
        return _written_out_inverse_root(a)
    return invert_lower(cholesky(a))


def log_diagonal(a: Square) -> Float[Array, "..."]:
    """The log determinant of triangular matrices."""
    return jnp.log(jnp.where(jnp.eye(a.shape[-1], dtype=bool), a, 1.0)).sum((-2, -1))


def lower_triangle(diagonal: Float[Array, "... n"], below: Square) -> Square:
    size = diagonal.shape[-1]
    return jnp.where(jnp.eye(size, dtype=bool), diagonal[..., None], below * jnp.tri(size, k=-1))
