"""The warning that the posterior presses on ``max_components``."""

from ..system import caution

# The truncation matters once this share of the draws sits on it.
PRESSING_SHARE = 0.01


class CapacityWarning(UserWarning):
    """The truncation at ``max_components`` shapes the posterior."""


def message(capacity: int) -> str:
    return (
        f"The posterior presses on max_components={capacity}, so the data may hold more clusters than the "
        "model allows. Raise max_components and run again."
    )


def warn(capacity: int) -> None:
    caution.warn(message(capacity), CapacityWarning)
