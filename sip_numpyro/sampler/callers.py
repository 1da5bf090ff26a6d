"""Two things that NumPyro does not tell a kernel, read from the calls that are under way.

Both are private to NumPyro, so each function here has an answer for when it cannot find them.
"""

import inspect
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC, Gibbs

from ..system.caution import warn


def _local_values(method: Any, name: str) -> list[Any]:
    """The variable's value in each running call of ``method`` that has it, from the innermost out."""
    frame, code, values = inspect.currentframe(), getattr(method, "__code__", None), []
    while frame := frame and frame.f_back:
        if frame.f_code is code and name in frame.f_locals:
            values.append(frame.f_locals[name])
    return values


def chosen_under_gibbs(init_params: Mapping[str, Any]) -> set[str]:
    """The sites that the user gave. ``Gibbs`` fills the others with a draw from the prior, a poor start."""
    given = _local_values(Gibbs.init, "init_params")
    if given and isinstance(given[-1], Mapping | None):
        return set(init_params) & set(given[-1] or ())
    if init_params:
        warn(
            "SIPKernel cannot tell your init_params from the draws that this version of Gibbs adds to them, "
            "so the mixture starts from its own k-means partition. To set its start, use another NumPyro.",
            UserWarning,
        )
    return set()


def jits_model_args() -> bool:
    """Whether ``MCMC`` will trace the arguments. This only lets an error come sooner and say more."""
    return any(getattr(mcmc, "_jit_model_args", False) for mcmc in _local_values(MCMC.run, "self"))


def check_traceable(arguments: Any, whole: bool) -> None:
    """Under ``jit_model_args`` the arguments must be arrays; if not ``whole``, containers of them will do."""
    if not jits_model_args():
        return
    for argument in arguments if whole else jax.tree.leaves(arguments):
        if not isinstance(argument, jax.Array | np.ndarray | np.generic | int | float | None):
            raise TypeError(
                f"jit_model_args=True takes arrays only, but got a {type(argument).__name__}. Pass "
                "np.asarray(pd.DataFrame(y)), or leave jit_model_args out to keep the columns' names."
            )
