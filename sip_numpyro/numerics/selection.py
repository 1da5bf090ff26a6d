"""Listing and drawing among the first ``count`` of ``length`` indices.

A CPU visits those indices one by one, and an accelerator takes running totals of all of them at once. The
results are the same. The functions that they are given must take one index or an array of them.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .backend import on_accelerator_path
from .random_numbers import to_index
from .shapes import Index, Scalar
from .trees import put

OfIndex = Callable[[Array], Array]


def entries(values: Array, indices: Array) -> Array:
    """``values[indices]``, where an index beyond the end gives the last entry."""
    return values.at[indices].get(mode="clip", wrap_negative_indices=False)


def compacted(indices: Array, is_kept: Array, length: int, filler: Array | int) -> tuple[Array, Index]:
    """The kept indices in their order, filled up to ``length``; and their number."""
    ones = is_kept.astype(jnp.int32)
    ranks = (
        jnp.cumsum(ones, dtype=jnp.int32)
        if on_accelerator_path()
        else jax.lax.associative_scan(jnp.add, ones)
    )
    places = jnp.where(is_kept, ranks - 1, length)
    return jnp.full(length, filler, jnp.int32).at[places].set(indices, mode="drop"), ranks[-1]


def _scrambled(position: Array, bits: Array, uniforms: Float[Array, " 3"]) -> Array:
    """A permutation of the numbers of so many bits. Each of its steps can be undone."""
    first, second, offset = (to_index(uniform, 1 << bits).astype(jnp.uint32) for uniform in uniforms)
    x, bits = position.astype(jnp.uint32), bits.astype(jnp.uint32)
    x = (x * (first | 1) + offset) & ((1 << bits) - 1)
    return (((x ^ (x >> (bits // 2 + 1))) * (second | 1)) & ((1 << bits) - 1)).astype(jnp.int32)


def shuffled_where(
    is_kept: OfIndex, count: Index, length: int, uniforms: Float[Array, " 3"]
) -> tuple[Int[Array, " length"], Index]:
    """The kept indices and their number. Their order is random, and does not depend on which are kept."""
    bits = 32 - jax.lax.clz(jnp.maximum(count, 1).astype(jnp.int32) - 1)

    def visit(position: Array) -> tuple[Array, Array]:
        index = _scrambled(position, bits, uniforms)
        return index, (position < 1 << bits) & (index < count) & is_kept(index)

    if on_accelerator_path():
        return compacted(*visit(jnp.arange(1 << (length - 1).bit_length(), dtype=jnp.int32)), length, 0)

    def append(position: Index, carry: tuple[Array, Index]) -> tuple[Array, Index]:
        (indices, size), (index, kept) = carry, visit(position)
        return put(indices, size, index), size + kept

    # The spare place takes the other indices once all the kept ones are in.
    start = jnp.zeros(length + 1, jnp.int32), jnp.int32(0)
    indices, size = jax.lax.fori_loop(jnp.int32(0), 1 << bits, append, start)
    return indices[:length], size


def draw_index(weight_of: OfIndex, count: Index, length: int, uniform: Scalar) -> tuple[Index, Index]:
    """An index in proportion to its weight, which is a whole number; and the total weight."""
    if on_accelerator_path():
        indices = jnp.arange(length, dtype=jnp.int32)
        totals = jnp.cumsum(jnp.where(indices < count, weight_of(indices), 0), dtype=jnp.int32)
        return (totals <= to_index(uniform, totals[-1])).sum(dtype=jnp.int32), totals[-1]

    def add(carry: tuple[Index, Index]) -> tuple[Index, Index]:
        return carry[0] + 1, carry[1] + weight_of(carry[0]).astype(jnp.int32)

    start = jnp.int32(0), jnp.int32(0)
    _, total = jax.lax.while_loop(lambda carry: carry[0] < count, add, start)
    rank = to_index(uniform, total)
    beyond, _ = jax.lax.while_loop(lambda carry: carry[1] <= rank, add, start)
    return jnp.maximum(beyond - 1, 0), total
