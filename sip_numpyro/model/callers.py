"""Who is running the model, read from NumPyro's stack of handlers.

That stack is private to NumPyro, so each function here has an answer for when it cannot be found.
"""

import inspect
import itertools
import re
import traceback
from collections.abc import Sequence
from typing import Any

import numpyro
from numpyro import handlers
from numpyro.infer import log_likelihood
from numpyro.infer.initialization import init_to_sample

SUMMED_OUT = ("allocations", "num_clusters")


def _handlers() -> Sequence[Any]:
    return getattr(numpyro.primitives, "_PYRO_STACK", ())


def is_predictive() -> bool:
    return numpyro.get_mask() is False


def is_gibbs() -> bool:
    """``Gibbs`` conditions on one dict of values, and substitutes that same dict."""
    return any(
        isinstance(outer, handlers.condition)
        and isinstance(inner, handlers.substitute)
        and outer.data is not None
        and outer.data is inner.data
        for outer, inner in itertools.pairwise(_handlers())
    )


def follows_other_sites() -> bool:
    traces = (handler.trace for handler in _handlers() if isinstance(handler, handlers.trace))
    return any(site["type"] in ("sample", "param") for trace in traces for site in trace.values())


def given_draw(site: str) -> Any:
    """The value that a handler gives to a site of a mixture, in whatever scope; or None."""
    given: dict[str, Any] = {}
    for handler in _handlers():
        if isinstance(handler, handlers.condition | handlers.substitute):
            given |= handler.data or {}
        # ``Predictive`` keeps its draws in a closure.
        if is_predictive() and inspect.isfunction(function := getattr(handler, "substitute_fn", None)):
            given |= inspect.getclosurevars(function).nonlocals.get("samples", {})
    return next((value for name, value in given.items() if re.search(rf"(^|\W){site}$", str(name))), None)


def has_draws() -> bool:
    """Whether a mixture's parameters are given, so that the rows are scored or simulated and not fitted."""
    return given_draw("weights") is not None and given_draw("means") is not None


def is_log_likelihood() -> bool:
    frames = traceback.walk_stack(inspect.currentframe())
    return any(frame.f_code is log_likelihood.__code__ for frame, _ in frames)


def is_inspection() -> bool:
    """Whether the model runs only to show its sites, as it does for ``arviz.from_numpyro``."""
    return any(getattr(handler, "substitute_fn", None) is init_to_sample for handler in _handlers())


def refuse_plates() -> None:
    if names := [handler.name for handler in _handlers() if isinstance(handler, numpyro.plate)]:
        raise ValueError(
            f"The mixture is called inside the plate {names[-1]!r}, but it makes all of its rows at once. "
            "Call it outside, as mixture(num_rows=..., num_columns=...), and use those rows in the plate."
        )


def refuse_conditions_on_labels() -> None:
    """With the allocations summed out they are no site, so a handler that fixes them would have no effect."""
    prefix = ""
    for handler in reversed(_handlers()):
        if isinstance(handler, handlers.scope):
            prefix = f"{handler.prefix}{handler.divider}{prefix}"
        elif isinstance(handler, handlers.condition | handlers.do | handlers.substitute) and handler.data:
            fixed = [prefix + name for name in SUMMED_OUT if prefix + name in handler.data]
            # A whole draw, which has them too, is given to evaluate the density.
            if fixed and f"{prefix}means" not in handler.data:
                raise ValueError(
                    f"{fixed[0]!r} cannot be conditioned on, because the mixture sums over the allocations "
                    "of observed rows. Pass known_labels, or to start from some labels, "
                    'init_params={"allocations": labels}.'
                )
