"""Who is running the model, read from NumPyro's stack of handlers.

That stack is private to NumPyro, so each function here has an answer for when it cannot be found.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpyro
from numpyro import handlers
from numpyro.infer.initialization import init_to_sample

from ..system.optional import optional

SUMMED_OUT = ("allocations", "num_clusters")


def _handlers() -> Sequence[Any]:
    return optional("numpyro.primitives:_PYRO_STACK") or ()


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


def is_inspection() -> bool:
    """Whether the model runs only to show its sites, as it does for ``arviz.from_numpyro``."""
    return any(getattr(handler, "substitute_fn", None) is init_to_sample for handler in _handlers())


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
