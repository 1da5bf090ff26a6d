"""Linear algebra on stacks of small matrices, in the forms that XLA runs fastest."""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array

# Up to this size, sums written out fuse with their neighbours and beat a library call.
UNROLL_UP_TO = 4


def matmul(a: Array, b: Array) -> Array:
    inner = a.shape[-1]
    if inner > UNROLL_UP_TO:
        return jnp.matmul(a, b, precision="highest")
    return functools.reduce(operator.add, (a[..., :, k, None] * b[..., None, k, :] for k in range(inner)))


def matvec(a: Array, x: Array) -> Array:
    return matmul(a, x[..., None])[..., 0]


def outer(x: Array, y: Array) -> Array:
    return x[..., :, None] * y[..., None, :]


def cholesky(a: Array) -> Array:
    return jnp.sqrt(a) if a.shape[-1] == 1 else jnp.linalg.cholesky(a, symmetrize_input=False)


def invert_lower(a: Array) -> Array:
    if a.shape[-1] == 1:
        return 1 / a
    identity = jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape)
    return jax.lax.linalg.triangular_solve(a, identity, left_side=True, lower=True)


def log_diagonal(a: Array) -> Array:
    """The log determinant of triangular matrices."""
    return jnp.log(jnp.where(jnp.eye(a.shape[-1], dtype=bool), a, 1.0)).sum((-2, -1))


def lower_triangle(diagonal: Array, below: Array) -> Array:
    size = diagonal.shape[-1]
    return jnp.where(jnp.eye(size, dtype=bool), diagonal[..., None], below * jnp.tri(size, k=-1))
