"""Loops over single rows, at the speed of C."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from .backend import on_accelerator_path, platform
from .matrices.linalg import SMALL

set_xla_metadata: Any
try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:  # the loops then run unfused, to the same results
    set_xla_metadata = None


def fused(function: Callable[..., Any], *arguments: Any, columns: int | None = None) -> Any:
    """``function(*arguments)``, which on a CPU is compiled as one kernel.

    Otherwise each operation of each iteration is a call of its own, at 25 times the cost. The function must
    get all of its arrays as arguments, and use no sorting, scatter, factorisation or gammaln.

    If it multiplies short blocks of rows, ``columns`` is their number of columns. XLA may hand such products
    to a library, which a kernel cannot call. JAX 0.10 does so only for many columns. Later versions fuse by
    themselves the loops that they can.
    """
    if platform() != "cpu" or on_accelerator_path() or set_xla_metadata is None:
        return function(*arguments)

    leaves, structure = jax.tree.flatten(arguments)
    passed = [index for index, leaf in enumerate(leaves) if jnp.size(leaf)]
    empty = [
        np.zeros(jnp.shape(leaf), jnp.result_type(leaf)) if not jnp.size(leaf) else None for leaf in leaves
    ]

    def kernel(*given: Array) -> tuple[Any, list[Array]]:
        values = {**dict(enumerate(empty)), **dict(zip(passed, given, strict=True))}
        # JAX 0.10 aborts if a kernel does not read one of its arguments.
        return function(*jax.tree.unflatten(structure, values.values())), [leaf.ravel()[0] for leaf in given]

    @sequential_vmap  # batched, indexing would turn into scatters
    def call(*given: Array) -> Any:
        if columns is not None and (columns >= SMALL or jax.__version_info__ >= (0, 11)):
            return kernel(*given)[0]
        (first, *others), layout = jax.tree.flatten(jax.jit(kernel)(*given))
        # The attribute of any one result is that of the call.
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        result, _ = jax.tree.unflatten(layout, jax.lax.optimization_barrier([first, *others]))
        return result

    return call(*(jnp.asarray(leaves[index]) for index in passed))
