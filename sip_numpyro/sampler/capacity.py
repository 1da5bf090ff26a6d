"""Noticing during a run of ``MCMC`` that the posterior presses on ``max_components``."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.capacity import PRESSING_SHARE, warn

# A running chain needs this many draws at the capacity before their share means anything.
PRESSING_DRAWS = 10
WARNED = -1


def count(hits: Array, at_capacity: Array, draws: Array) -> tuple[Array, Array]:
    """The new count of draws at the capacity, and whether now is the time to warn."""
    hits += at_capacity & (draws > 0) & (hits != WARNED)
    pressed = (hits >= PRESSING_DRAWS) & (hits >= PRESSING_SHARE * draws)
    return jnp.where(pressed, WARNED, hits), pressed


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
