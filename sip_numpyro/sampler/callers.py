"""Two things that NumPyro does not tell a kernel, read from the calls that are under way."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC, Gibbs


def _arguments_of(method: Any) -> Iterator[Mapping[str, Any]]:
    """The local names of each running call of ``method``, from the innermost out."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code is method.__code__:
            yield frame.f_locals


def chosen_by_user(init_params: Mapping[str, Any]) -> set[str]:
    """``Gibbs`` fills up the user's ``init_params`` with a draw from the prior before it hands them on."""
    calls = list(_arguments_of(Gibbs.init))
    return set(init_params) & set(calls[-1]["init_params"] or ()) if calls else set(init_params)


def jits_model_args() -> bool:
    return any(call["self"]._jit_model_args for call in _arguments_of(MCMC.run))  # noqa: SLF001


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
