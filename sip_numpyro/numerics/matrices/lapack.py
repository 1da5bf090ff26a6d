"""The factorisations that a CPU hands to LAPACK, in stacks too short to deadlock it.

Some jaxlibs share a long stack out over XLA's thread pool, and wait for it on a thread of that pool. When
every thread waits, the program hangs. That happens in 0.10.2 and not in 0.12.1.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array

CAN_DEADLOCK = jax.__version_info__ < (0, 12, 1)
# jaxlib keeps a stack on the calling thread up to this many operations, or if it is a single matrix.
UNSHARED_WORK = 200_000

OnStacks = Callable[[Array], Array]
Tangent = Callable[[Array, Array], Array]  # of the result, from the result and the argument's tangent

_product = partial(jnp.matmul, precision="highest")


def _in_pieces(function: OnStacks, most_matrices: Callable[[int], int]) -> OnStacks:
    @custom_vmap
    def whole(a: Array) -> Array:
        stack, most = a.shape[:-2], most_matrices(a.shape[-1])
        if math.prod(stack) <= most:
            return function(a)

        def piecewise(a: Array) -> Array:
            results = jax.lax.map(function, a.reshape(-1, *a.shape[-2:]), batch_size=most)
            return results.reshape(*stack, *results.shape[1:])

        return jax.lax.platform_dependent(a, cpu=piecewise, default=function)

    # A vmap lengthens the stack, so the pieces are chosen again.
    whole.def_vmap(lambda size, batched, a: (whole(a), batched[0]))
    return whole


def _guarded(
    function: OnStacks, most_matrices: Callable[[int], int], tangent: Tangent | None = None
) -> OnStacks:
    """Without ``tangent``, derivatives take the stack whole. No sampler of ours needs those."""
    if not CAN_DEADLOCK:
        return function
    guarded = jax.custom_jvp(_in_pieces(function, most_matrices))

    @guarded.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        if tangent is None:
            return jax.jvp(function, primals, tangents)
        result = guarded(*primals)
        return result, tangent(result, *tangents)

    return guarded


def _by_work(size: int) -> int:
    return max(1, UNSHARED_WORK // size**3)


def _invert_lower(a: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape)
    return jax.lax.linalg.triangular_solve(a, identity, left_side=True, lower=True)


def _inverse_tangent(inverse: Array, change: Array) -> Array:
    return -_product(_product(inverse, jnp.tril(change)), inverse)


def _root_tangent(root: Array, change: Array) -> Array:
    inverse = invert_lower(root)
    whitened = _product(_product(inverse, change), inverse.mT)
    return _product(root, (jnp.tril(whitened) + jnp.tril(whitened, -1)) / 2)


invert_lower = _guarded(_invert_lower, _by_work, _inverse_tangent)
cholesky = _guarded(lambda a: jnp.linalg.cholesky(a, symmetrize_input=False), _by_work, _root_tangent)
eigenvalues = _guarded(lambda a: jnp.linalg.eigvalsh(a), lambda size: 1)
