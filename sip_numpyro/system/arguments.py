"""Checks of arguments that name the cause, never start a compilation, and do not import JAX."""

import sys
from typing import Any

import numpy as np


def is_traced(*values: Any) -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_jax_array(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("jax"), "Array", ()))


def namespace_of(*values: Any) -> Any:
    """``jax.numpy`` if any of the values is JAX's, and else NumPy, which keeps their float64."""
    return sys.modules["jax.numpy"] if any(map(is_jax_array, values)) else np


def is_distribution(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("numpyro.distributions"), "Distribution", ()))


def float_type() -> np.dtype:
    """The precision in which JAX computes: single, unless the user has said otherwise."""
    jnp = sys.modules.get("jax.numpy")
    return np.dtype(np.float32) if jnp is None else jnp.result_type(float)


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


def _check_hyperprior(name: str, distribution: Any) -> None:
    label = f"The prior on {name}, {type(distribution).__name__},"
    if distribution.shape() != ():
        raise ValueError(f"{label} has shape {distribution.shape()}. It must be a scalar distribution.")
    support = distribution.support
    if support.is_discrete:
        raise ValueError(f"{label} is discrete. Use a continuous distribution, or a number to fix {name}.")
    lower = getattr(support, "lower_bound", -np.inf)
    if not is_traced(lower) and np.asarray(lower) < 0:
        raise ValueError(f"{label} allows negative values. Use a prior on the positive reals, such as Gamma.")


def check_setting(name: str, value: Any, *, or_zero: bool = False, learnable: bool = False) -> None:
    """A positive number or, if ``learnable``, a prior on one."""
    if learnable and is_distribution(value):
        _check_hyperprior(name, value)
    elif is_distribution(value) or np.ndim(value) != 0:
        wanted = "a single number or a distribution" if learnable else "a single number"
        raise ValueError(f"{name} must be {wanted}, got {value!r}.")
    else:
        check_positive(name, value, or_zero=or_zero)


def as_parameter(value: Any) -> Any:
    """A floating array. Constants stay concrete under ``jit``, so they can still be validated."""
    return (sys.modules["jax.numpy"] if is_traced(value) else np).asarray(value, float)


def check_length(value: Any, length: int) -> None:
    if np.shape(value)[-1:] != (length,):
        raise ValueError(f"The value needs {length} entries on its last axis, got shape {np.shape(value)}.")
