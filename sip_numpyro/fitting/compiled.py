"""A chain's start and its loop as compiled programs, which serve all tables of about the same length."""

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import jax
import numpy as np

from ..distributions.hyperprior import Hyperprior
from ..model.prior import Prior
from ..numerics.backend import by_path, compiler_options
from ..numerics.matrices.linalg import is_short
from ..sampler.problem import Problem
from ..system.programs import MOST_LOADED, Program

# JAX's settings are local to a thread. Most are built into a program as it is traced; these act as it runs.
RUN_TIME_SETTINGS = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_transfer_guard")


def needs_callers_thread() -> bool:
    return any(jax.config.values.get(name) for name in RUN_TIME_SETTINGS)


@jax.jit
def _behaviour(hyperprior: Hyperprior, value: Any) -> Any:
    return hyperprior.log_prob(value), hyperprior.typical_value()


def _is_numpyros_own(structure: Any) -> bool:
    """Whether a distribution's tree holds no class and no function of the user's."""
    kind, static = structure.node_data() or (tuple, None)
    named = (kind, *filter(callable, jax.tree.leaves(static)))
    modules = {(getattr(code, "__module__", None) or "").partition(".")[0] for code in named}
    return modules <= {"builtins", "numpyro", "sip_numpyro"} and all(
        map(_is_numpyros_own, structure.children())
    )


def identity_of(prior: Prior) -> str | None:
    """What a prior builds into a program. None if that includes the user's code, which has no name."""
    trees = [jax.tree.structure(hyperprior.distribution) for hyperprior in prior.learned.values()]
    if not (prior.family.is_built_in and all(map(_is_numpyros_own, trees))):
        return None
    traced = {name: _behaviour.trace(value, np.float32(1)).jaxpr for name, value in prior.learned.items()}
    code = {
        name: (str(jaxpr), [np.asarray(c).tobytes() for c in jaxpr.consts]) for name, jaxpr in traced.items()
    }
    labels = prior.num_known, prior.has_own_rates
    return repr([prior.family.form, prior.capacity, prior.sparse, prior.symmetric, labels, code])


@functools.lru_cache(maxsize=MOST_LOADED)
def _jitted(function: Callable, static: tuple, path: str) -> Any:
    def call(*arguments: Any) -> Any:
        return function(*arguments, **dict(static))

    call.__name__ = function.__name__
    return jax.jit(call)


def compile_in(
    pool: Executor,
    function: Callable,
    arguments: tuple,
    outputs: Any,
    problem: Problem,
    length: int,
    runs_once: bool = False,
    **static: Any,
) -> Callable[[], Callable]:
    """Trace here and compile in the pool. The result waits for the program, which any thread may call."""
    path = by_path(cpu="cpu", accelerator="accelerator")
    jitted = _jitted(function, tuple(static.items()), path)
    if needs_callers_thread():
        return lambda: jitted
    if static["mesh"] is not None or (identity := identity_of(problem.prior)) is None:
        return pool.submit(jitted.lower(*arguments).compile).result
    options = compiler_options(runs_once=runs_once, is_narrow=is_short(problem.data.matrix.shape[1]))
    identity = repr([function.__name__, static, identity, length, path, options])
    return pool.submit(
        Program(partial(function, **static), arguments, outputs, identity, options).finish
    ).result
