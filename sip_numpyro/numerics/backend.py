"""Which of two forms the compiled code takes.

A CPU is quick at short loops over data in its cache, so its code visits only the live slots, a small block of
rows at a time. An accelerator pays for each launch, and waits for the host at each lap of a loop whose length
depends on the data. Its code treats all slots and many rows at once.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from .shapes import Index
from .trees import where

SWITCH = "SIP_NUMPYRO_PATH"
T = TypeVar("T")


def platform() -> str:
    """That of the device on which new arrays are placed."""
    chosen: Any = jax.config.values["jax_default_device"]
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def on_accelerator_path() -> bool:
    forced = os.environ.get(SWITCH)
    if forced and forced not in ("cpu", "accelerator"):
        raise ValueError(f"{SWITCH} must be 'cpu' or 'accelerator', got {forced!r}. Change or unset it.")
    return forced == "accelerator" if forced else platform() != "cpu"


def loop(count: Index, most: int, body: Callable[[Index, T], T], start: T) -> T:
    """``count`` laps. An accelerator runs ``most``, and discards those beyond."""
    if not on_accelerator_path():
        return jax.lax.fori_loop(0, count, body, start)
    return jax.lax.fori_loop(0, most, lambda lap, old: where(lap < count, body(lap, old), old), start)
