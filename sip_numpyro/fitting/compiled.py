"""Compiling a chain's start and its loop, each in a thread, while the next one is traced."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from concurrent.futures import Executor
from typing import Any

import jax

from ..numerics.backend import on_accelerator_path

# JAX's settings are local to a thread. Most are built into a program as it is traced; these act as it runs.
RUN_TIME_SETTINGS = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_transfer_guard")
# Each program takes thousands of memory maps, of which Linux allows a process 65,530.
MOST_LOADED = 12


def needs_callers_thread() -> bool:
    return any(jax.config.values.get(name) for name in RUN_TIME_SETTINGS)


@functools.lru_cache(maxsize=MOST_LOADED)
def _jitted(function: Callable, static: tuple, signature: Hashable) -> Any:
    """JAX keeps a program for as long as its function lives, so each signature gets a function of its own."""

    def call(*arguments: Any) -> Any:
        return function(*arguments, **dict(static))

    call.__name__ = function.__name__
    return jax.jit(call)


def _compile(lowered: Any, options: dict[str, Any]) -> Callable:
    """The options only buy speed, so a compiler that does not know them goes without."""
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        return lowered.compile(options)
    return lowered.compile()


def compile_in(
    pool: Executor, function: Callable, arguments: tuple, options: dict[str, Any], **static: Any
) -> Callable[[], Callable]:
    """Trace here and compile in the pool. The result waits for the program, which any thread may call."""
    leaves, structure = jax.tree.flatten(arguments)
    signature = structure, tuple((x.shape, x.dtype) for x in leaves), on_accelerator_path()
    jitted = _jitted(function, tuple(static.items()), signature)
    if needs_callers_thread():
        return lambda: jitted
    return pool.submit(_compile, jitted.lower(*arguments), options).result
