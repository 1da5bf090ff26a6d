"""The package's warnings. They point at the user's line, however deep in other libraries they arise."""

import inspect
import warnings

LIBRARIES = {"sip_numpyro", "numpyro", "jax", "contextlib", "functools"}


class _Warning(UserWarning):
    """It has a signature of its own, which ``inspect`` cannot find for a built-in class."""

    def __init__(self, message: str) -> None:
        super().__init__(message)


class ConvergenceWarning(_Warning):
    """The chains disagree, or hold too few effective draws.

    >>> import warnings
    >>> warnings.simplefilter("error", sip.ConvergenceWarning)
    """


class MisfitWarning(_Warning):
    """The clusters seem to come from the family's shape or from a bound of the prior, and not from groups.

    >>> import warnings
    >>> warnings.simplefilter("error", sip.MisfitWarning)
    """


class DataWarning(_Warning):
    """The data has a feature that can make the clusters misleading.

    >>> import warnings
    >>> warnings.simplefilter("error", sip.DataWarning)
    """


class CapacityWarning(_Warning):
    """The truncation at ``max_components`` shapes the posterior.

    >>> import warnings
    >>> warnings.simplefilter("error", sip.CapacityWarning)
    """


class RelabellingWarning(_Warning):
    """Some clusters of the partition have no component of their own in many draws.

    >>> import warnings
    >>> warnings.simplefilter("error", sip.RelabellingWarning)
    """


def warn(message: str, category: type[Warning]) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
