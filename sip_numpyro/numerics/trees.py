"""Indexing, choosing and stacking on every leaf of a pytree."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .shapes import Index

Tree = TypeVar("Tree")


def take(tree: Tree, index: Index | int) -> Tree:
    """Entry ``index`` of every leaf."""
    return jax.tree.map(
        lambda x: jax.lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False), tree
    )


def put(tree: Tree, index: Index | int, entry: Any) -> Tree:
    """With entry ``index`` of every leaf replaced."""
    return jax.tree.map(
        lambda x, new: jax.lax.dynamic_update_index_in_dim(x, new, index, 0, allow_negative_indices=False),
        tree,
        entry,
    )


def where(condition: Bool[Array, "*leading"], chosen: Any, other: Tree) -> Tree:
    """``jnp.where`` on every leaf, with ``condition`` on the leading axes of ``other``."""

    def select(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(condition, range(condition.ndim, jnp.ndim(b))), a, b)

    return jax.tree.map(select, chosen, other)


def stack(*trees: Tree) -> Tree:
    """On a new leading axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def batched(function: Any, **calls: tuple) -> dict[str, Any]:
    """``function`` on several named tuples of arguments, compiled and launched once for all of them."""
    results = jax.vmap(function)(*stack(*calls.values()))
    return {name: take(results, index) for index, name in enumerate(calls)}
