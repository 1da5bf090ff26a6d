"""Work over the live slots of a padded array. On a CPU the other slots cost nothing."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .backend import on_accelerator_path
from .shapes import InBlock, Index
from .trees import put, take, where


def map_slots(function: Callable[[Index], Any], size: Index | int, capacity: int) -> Any:
    """``function(slot)`` in the first ``size`` slots and 0 in the others, on a leading axis of every leaf."""
    if on_accelerator_path():
        slots = jnp.arange(capacity, dtype=jnp.int32)
        return jax.tree.map(lambda x: where(slots >= size, 0.0, x), jax.vmap(function)(slots))
    function = jax.jit(function, inline=True)  # traced once
    zeros = jax.tree.map(
        lambda x: jnp.zeros((capacity, *x.shape), x.dtype), function.eval_shape(jnp.int32(0))
    )
    return jax.lax.fori_loop(
        jnp.int32(0), jnp.int32(size), lambda slot, done: put(done, slot, function(slot)), zeros
    )


def _masked(terms: Float[Array, "K length"], size: Index) -> Float[Array, "K length"]:
    live = jnp.arange(len(terms))[:, None] < size
    return jnp.where(live, jnp.maximum(terms, jnp.finfo(terms.dtype).min), -jnp.inf)


def _peak(terms: Float[Array, "K length"], size: Index) -> InBlock:
    lowest = jnp.full(terms.shape[1], jnp.finfo(terms.dtype).min)
    return jax.lax.fori_loop(0, size, lambda slot, peak: jnp.maximum(peak, take(terms, slot)), lowest)


def log_sum_exp(terms: Float[Array, "K length"], size: Index) -> InBlock:
    """The log of each column's total over the first ``size`` slots, from the logs of its terms."""
    if on_accelerator_path():
        return jax.nn.logsumexp(_masked(terms, size), 0)
    peak = _peak(terms, size)

    def add(slot: Index, total: InBlock) -> InBlock:
        return total + jnp.exp(take(terms, slot) - peak)

    return peak + jnp.log(jax.lax.fori_loop(0, size, add, jnp.zeros_like(peak)))


def relative_masses(terms: Float[Array, "K length"], size: Index) -> tuple[Float[Array, "K length"], InBlock]:
    """Numbers in proportion to ``exp(terms)`` in each column's first ``size`` slots, and their totals."""
    if on_accelerator_path():
        masses = jnp.exp((masked := _masked(terms, size)) - masked.max(0))
        return masses, masses.sum(0)
    peak = _peak(terms, size)
    # One result for each loop: XLA would compute a term anew for a second use.
    masses = jax.lax.fori_loop(0, size, lambda slot, x: put(x, slot, jnp.exp(take(x, slot) - peak)), terms)
    return masses, jax.lax.fori_loop(0, size, lambda slot, x: x + take(masses, slot), jnp.zeros_like(peak))


def draw_slots(terms: Float[Array, "K length"], size: Index, uniform: InBlock) -> Int[Array, " length"]:
    """For each column a slot in proportion to ``exp(terms)``, by inverting its distribution function."""
    if on_accelerator_path():
        # Written out over the slots, this is one kernel, and no array holds a term for every slot and row.
        each = jnp.unstack(_masked(terms, size))
        peak = functools.reduce(jnp.maximum, each)
        sums = list(itertools.accumulate(jnp.exp(term - peak) for term in each))
        return jnp.minimum(sum((x <= uniform * sums[-1]).astype(jnp.int32) for x in sums), size - 1)
    masses, total = relative_masses(terms, size)
    threshold = uniform * total

    def count_below(slot: Index, carry: tuple[InBlock, Array]) -> tuple[InBlock, Array]:
        cumulative = carry[0] + take(masses, slot)
        return cumulative, carry[1] + (cumulative <= threshold)

    start = jnp.zeros_like(total), jnp.zeros(total.shape, jnp.int32)
    return jax.lax.fori_loop(0, size - 1, count_below, start)[1]
