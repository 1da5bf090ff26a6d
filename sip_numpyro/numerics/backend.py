"""Which of two forms the compiled code takes. Only this package asks.

A CPU is quick at short loops over data in its cache, so its code visits only the live slots, a small block of
rows at a time. An accelerator pays for each launch, and waits for the host at each iteration of a loop whose
length depends on the data. Its code treats all slots and many rows at once.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from .shapes import Flag, Index
from .trees import where

SWITCH = "SIP_NUMPYRO_PATH"
T = TypeVar("T")
P = ParamSpec("P")


def platform() -> str:
    """The platform of the device on which new arrays are placed."""
    chosen: Any = jax.config.values.get("jax_default_device")
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def on_accelerator_path() -> bool:
    forced = os.environ.get(SWITCH)
    if forced and forced not in ("cpu", "accelerator"):
        raise ValueError(f"{SWITCH} must be 'cpu' or 'accelerator', got {forced!r}. Change or unset it.")
    return forced == "accelerator" if forced else platform() != "cpu"


def by_path(*, cpu: T, accelerator: T) -> T:
    """The setting for the path in use."""
    return accelerator if on_accelerator_path() else cpu


def in_full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """For code that calls the user's: by default a GPU multiplies matrices with a ten-bit mantissa."""

    @functools.wraps(function)
    def precise(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise


def loop(count: Index, most: int, body: Callable[[Index, T], T], start: T) -> T:
    """A loop of ``count`` iterations. An accelerator runs ``most``, and discards those beyond."""
    if not on_accelerator_path():
        return jax.lax.fori_loop(0, count, body, start)
    return jax.lax.fori_loop(
        0, most, lambda iteration, old: where(iteration < count, body(iteration, old), old), start
    )


def when(due: Flag, body: Callable[[T], T], start: T) -> T:
    """``body(start)`` if it is due, and else ``start``.

    This is a loop of at most one iteration, since ``vmap`` would turn a ``cond`` into running it every time.
    """
    return jax.lax.fori_loop(0, jnp.asarray(due, int), lambda _, carry: body(carry), start)


def map_batch(function: Callable[[Any], Any], batch: Any) -> Any:
    """``function`` for each entry of the leading axis: all at once on an accelerator, and else in turn."""
    if on_accelerator_path():
        return jax.vmap(function)(batch)
    if len(jax.tree.leaves(batch)[0]) == 1:
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], batch)))
    return jax.lax.map(function, batch)


def compiler_options(*, runs_once: bool, is_narrow: bool) -> dict[str, Any]:
    """XLA's options. They change only how long a program takes to compile and to run, and how it rounds."""
    if platform() == "gpu":
        # Kernels that are chosen by timing them differ between processes, and for many chains take minutes.
        return {"xla_gpu_autotune_level": 0}
    if platform() != "cpu" or on_accelerator_path():
        return {}
    options: dict[str, Any] = {"xla_backend_optimization_level": 1} if runs_once else {}
    if jax.__version_info__ < (0, 11):
        # It would share even one block's kernels among threads, which takes longer than their work.
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        if is_narrow:  # the older code generator is quicker on unrolled algebra, but can be slower on other
            options["xla_cpu_use_fusion_emitters"] = False
    return options
