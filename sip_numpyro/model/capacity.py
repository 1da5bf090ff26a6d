"""The warning that the posterior presses on ``max_components``."""

import numpy as np
from jaxtyping import Int

from ..system import caution

# The truncation matters once this share of the draws sits on it.
PRESSING_SHARE = 0.01


class CapacityWarning(UserWarning):
    """The truncation at ``max_components`` shapes the posterior."""


def is_pressed(num_components: Int[np.ndarray, "..."] | int, capacity: int) -> bool:
    return bool(np.mean(np.equal(num_components, capacity)) >= PRESSING_SHARE)


def message(capacity: int) -> str:
    return (
        f"The posterior presses on max_components={capacity}, so the data may hold more clusters than the "
        "model allows. Raise max_components and run again."
    )


def warn(capacity: int) -> None:
    caution.warn(message(capacity), CapacityWarning)
