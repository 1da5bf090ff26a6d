"""Linear algebra on stacks of small matrices, in the forms that XLA runs fastest."""

import functools
import operator
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from . import lapack

# Up to this size, sums written out fuse with their neighbours and beat a library call.
UNROLL_UP_TO = 4

Square: TypeAlias = Float[Array, "... n n"]


def matmul(a: Float[Array, "... m k"], b: Float[Array, "... k n"]) -> Float[Array, "... m n"]:
    inner = a.shape[-1]
    if inner > UNROLL_UP_TO:
        return jnp.matmul(a, b, precision="highest")
    return functools.reduce(operator.add, (a[..., :, k, None] * b[..., None, k, :] for k in range(inner)))


def matvec(a: Float[Array, "... m k"], x: Float[Array, "... k"]) -> Float[Array, "... m"]:
    return matmul(a, x[..., None])[..., 0]


def outer(x: Float[Array, "... m"], y: Float[Array, "... n"]) -> Float[Array, "... m n"]:
    return x[..., :, None] * y[..., None, :]


def _lower_of_two(first: Array, below: Array, second: Array) -> Float[Array, "... 2 2"]:
    first, below, second = (x[..., None, None] for x in (first, below, second))
    return jnp.where(jnp.eye(2, dtype=bool), jnp.where(jnp.arange(2) == 0, first, second), jnp.tri(2) * below)


def cholesky(a: Square) -> Square:
    if a.shape[-1] == 2:
        first = jnp.sqrt(a[..., 0, 0])
        below = a[..., 1, 0] / first
        return jax.lax.optimization_barrier(_lower_of_two(first, below, jnp.sqrt(a[..., 1, 1] - below**2)))
    return jnp.sqrt(a) if a.shape[-1] == 1 else lapack.cholesky(a)


def invert_lower(a: Square) -> Square:
    if a.shape[-1] == 1:
        return 1 / a
    if a.shape[-1] == 2:
        first, second = 1 / a[..., 0, 0], 1 / a[..., 1, 1]
        return jax.lax.optimization_barrier(_lower_of_two(first, -a[..., 1, 0] * first * second, second))
    return lapack.invert_lower(a)


def log_diagonal(a: Square) -> Float[Array, "..."]:
    """The log determinant of triangular matrices."""
    return jnp.log(jnp.where(jnp.eye(a.shape[-1], dtype=bool), a, 1.0)).sum((-2, -1))


def lower_triangle(diagonal: Float[Array, "... n"], below: Square) -> Square:
    size = diagonal.shape[-1]
    return jnp.where(jnp.eye(size, dtype=bool), diagonal[..., None], below * jnp.tri(size, k=-1))
