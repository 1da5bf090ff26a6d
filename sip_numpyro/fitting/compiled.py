"""A chain's start and its loop as compiled programs, which serve all tables of about the same length."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import jax
import numpy as np

from ..distributions.hyperprior import Hyperprior
from ..model.prior import Prior
from ..numerics.rows import Rows
from ..numerics.shapes import Index, RandomKey
from ..numerics.trees import put
from ..sampler.chain import Chain, Plan
from ..sampler.problem import Problem
from ..sampler.report import Draw
from ..sampler.transition import advance
from ..system.programs import Program

FEWEST_ROWS = 128
# JAX's settings are local to a thread. Most are built into a program as it is traced; these act as it runs.
RUN_TIME_SETTINGS = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_transfer_guard")


def bucket(count: int) -> int:
    """Two lengths to each doubling; eight from 4,096 on, where the padding would cost more than compiling."""
    step = 2 ** max(int(count - 1).bit_length() - (2 if count <= 4096 else 4), 0)
    return max(-(-count // step) * step, FEWEST_ROWS)


def padded(problem: Problem) -> Problem:
    """With copies of a row up to the bucket's length, and room for more gaps."""
    matrix, gaps = problem.data.matrix, problem.plan.num_gaps
    filler = np.broadcast_to(np.nan_to_num(matrix[:1]), (bucket(len(matrix)) - len(matrix), matrix.shape[1]))
    plan = dataclasses.replace(problem.plan, num_gaps=gaps and bucket(gaps))
    return dataclasses.replace(
        problem, data=problem.data._replace(matrix=np.vstack([matrix, filler])), plan=plan
    )


def advance_many(
    key: RandomKey,
    chain: Chain,
    rows: Rows,
    prior: Prior,
    count: Index,
    sweeps: Index,
    buffer: Draw,
    plan: Plan,
) -> tuple[Chain, Draw]:
    """``count`` is traced and each draw's key comes from its number, so rounds of any length agree."""

    def step(index: Index, carry: tuple[Chain, Draw]) -> tuple[Chain, Draw]:
        chain, draws = carry
        chain, draw = advance(jax.random.fold_in(key, chain.sweeps_done), chain, rows, prior, plan, sweeps)
        return chain, put(draws, index, draw)

    return jax.lax.fori_loop(0, count, step, (chain, buffer))


def needs_callers_thread() -> bool:
    return any(jax.config.values[name] for name in RUN_TIME_SETTINGS)


@jax.jit
def _behaviour(hyperprior: Hyperprior, value: Any) -> Any:
    return hyperprior.log_prob(value), hyperprior.typical_value()


def identity_of(prior: Prior) -> str | None:
    """What a prior builds into a program. None if that is a user's family, whose code has no name."""
    if not prior.family.is_built_in:
        return None
    traced = {name: _behaviour.trace(value, np.float32(1)).jaxpr for name, value in prior.learned.items()}
    code = {
        name: (str(jaxpr), [np.asarray(c).tobytes() for c in jaxpr.consts]) for name, jaxpr in traced.items()
    }
    return repr([prior.family.form, prior.capacity, prior.sparse, prior.symmetric, code])


_jitted = jax.jit(
    lambda function, *arguments, **static: function(*arguments, **static),
    static_argnames=("function", "plan"),
)


def compile_in(
    pool: Executor, function: Callable, arguments: tuple, outputs: Any, prior: Prior, **static: Any
) -> Callable[[], Callable]:
    """Traces here and compiles in the pool. The result waits for the program, which any thread may call."""
    if needs_callers_thread():
        return lambda: partial(_jitted, function, **static)
    if (identity := identity_of(prior)) is None:
        return pool.submit(_jitted.lower(function, *arguments, **static).compile).result
    program = Program(
        partial(function, **static), arguments, outputs, repr([function.__name__, static, identity])
    )
    return pool.submit(program.finish).result
