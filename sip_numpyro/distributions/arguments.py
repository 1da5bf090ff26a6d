"""Checks of arguments that name the cause and never start a compilation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """A static whole number, such as one that fixes a shape."""
    if is_traced(value) or np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iu":
        raise TypeError(f"{name} must be a plain integer, got {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    return int(value)


def check_positive(name: str, value: Any, *, or_zero: bool = False) -> None:
    if is_traced(value):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not np.all(np.isfinite(array) & ((array >= 0) if or_zero else (array > 0))):
        bound = "non-negative" if or_zero else "positive"
        raise ValueError(f"{name} must be finite and {bound}, got {value}.")


def as_parameter(value: Any) -> Any:
    """A floating array. Constants stay concrete under ``jit``, so they can still be validated."""
    return jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)


def check_length(value: Any, length: int) -> None:
    if jnp.shape(value)[-1:] != (length,):
        raise ValueError(f"The value needs {length} entries on its last axis, got shape {jnp.shape(value)}.")
