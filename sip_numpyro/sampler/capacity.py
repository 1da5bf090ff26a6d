"""The warning that the posterior presses on ``max_components``."""

import warnings

import jax
import numpy as np
from jax import Array

# The truncation matters once this share of the draws sits on it.
PRESSING_SHARE = 0.01
# A running chain needs this many such draws before the share means anything.
PRESSING_DRAWS = 10


class CapacityWarning(UserWarning):
    """The truncation at ``max_components`` shapes the posterior."""


def warn(capacity: int) -> None:
    warnings.warn(
        f"The posterior presses on max_components={capacity}, so the data may hold more clusters than the "
        "model allows. Raise max_components and run again.",
        CapacityWarning,
        stacklevel=2,
    )


def warn_from_device(pressed: Array, capacity: int) -> None:
    """NumPyro gives a kernel no call after a run, so the compiled loop has to call out, once."""

    def on_host(pressed: np.ndarray) -> None:
        if pressed:
            warn(capacity)

    def call_out(pressed: Array) -> Array:
        jax.debug.callback(on_host, pressed)
        return pressed & False

    # Unlike a cond, a loop stays idle under vmap until one of the chains enters it.
    jax.lax.while_loop(lambda pressed: pressed, call_out, pressed)
