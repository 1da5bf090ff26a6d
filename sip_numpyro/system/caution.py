"""Warnings that point at the user's line, however deep in other libraries they arise."""

import inspect
import warnings

LIBRARIES = {"sip_numpyro", "numpyro", "jax", "contextlib", "functools"}


def warn(message: str, category: type[Warning]) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
