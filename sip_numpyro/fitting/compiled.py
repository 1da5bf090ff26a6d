"""A chain's start and its loop as compiled programs, which serve all tables of about the same length."""

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..distributions.hyperprior import Hyperprior
from ..model.prior import Prior
from ..moves.move import State
from ..numerics.backend import on_accelerator_path, platform
from ..numerics.linalg import UNROLL_UP_TO
from ..numerics.rows import Rows
from ..numerics.shapes import Flag, Index, RandomKey
from ..numerics.trees import put
from ..sampler.chain import Chain, Held, Plan
from ..sampler.recipe import can_hold
from ..sampler.report import Draw
from ..sampler.transition import advance, has_room, is_narrowed
from ..system.programs import MOST_LOADED, Program

FEWEST_ROWS = 128
# JAX's settings are local to a thread. Most are built into a program as it is traced; these act as it runs.
RUN_TIME_SETTINGS = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_transfer_guard")


def bucket(count: int) -> int:
    """Two lengths to each doubling; eight from 4,096 on, where the padding would cost more than compiling."""
    step = 2 ** max(int(count - 1).bit_length() - (2 if count <= 4096 else 4), 0)
    return max(-(-count // step) * step, FEWEST_ROWS)


class Pace(NamedTuple):
    """Of a round. It is traced, and each draw's key comes from its number, so rounds of any length agree."""

    draws: Any
    sweeps: Any  # for each draw
    hold: Any  # draws that share their allocations; it divides ``draws``


class Advanced(NamedTuple):
    chain: Chain
    draws: Draw
    sweeps: Any  # fewer than were asked for, if the chain ran out of room


def _with_nothing_held(chain: Chain, rows: Rows, prior: Prior, period: Index) -> Chain:
    labels, mixture = jnp.zeros(rows.shape, jnp.int32), chain.mixture
    tally = jax.eval_shape(lambda: State(mixture, rows, labels).tallied(prior.family_at(mixture)).tally)
    return chain._replace(held=Held(labels, jax.tree.map(jnp.zeros_like, tally), jnp.int32(0), period))


def advance_many(
    key: RandomKey, chain: Chain, rows: Rows, prior: Prior, pace: Pace, buffer: Draw, plan: Plan
) -> Advanced:
    def goes_on(so_far: Advanced) -> Flag:
        return (so_far.sweeps < pace.draws * pace.sweeps) & has_room(so_far.chain, prior)

    def step(so_far: Advanced) -> Advanced:
        old = so_far.chain
        own_key = jax.random.fold_in(key, old.sweeps_done)
        own_key = own_key if old.held is None else jax.random.fold_in(own_key, old.held.age)
        new, draw = advance(own_key, old, rows, prior, plan, pace.sweeps)
        sweeps = new.sweeps_done - old.sweeps_done if is_narrowed(prior) else pace.sweeps
        return Advanced(new, put(so_far.draws, so_far.sweeps // pace.sweeps, draw), so_far.sweeps + sweeps)

    chain = (
        _with_nothing_held(chain, rows, prior, pace.hold) if rows.many and can_hold(prior, plan) else chain
    )
    last = jax.lax.while_loop(goes_on, step, Advanced(chain, buffer, jnp.int32(0)))
    return last._replace(chain=last.chain._replace(held=None))


def needs_callers_thread() -> bool:
    return any(jax.config.values[name] for name in RUN_TIME_SETTINGS)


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
    return repr([prior.family.form, prior.capacity, prior.sparse, prior.symmetric, code])


def _compiler_options(tables: list[Rows]) -> dict[str, str | bool] | None:
    """For JAX 0.10 on a CPU, whose defaults are slow on blocks of rows."""
    if jax.__version_info__ >= (0, 11) or platform() != "cpu" or on_accelerator_path():
        return None
    # It would share even one block's kernels among threads, which takes longer than their work.
    options: dict[str, str | bool] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    if any(rows.many and rows.blocks.shape[1] <= UNROLL_UP_TO for rows in tables):
        # Its older code generator is quicker on unrolled algebra, but can be slower on wide tables.
        options["xla_cpu_use_fusion_emitters"] = False
    return options


@functools.lru_cache(maxsize=MOST_LOADED)
def _jitted(function: Callable, static: tuple, accelerator_path: bool) -> Any:
    def call(*arguments: Any) -> Any:
        return function(*arguments, **dict(static))

    call.__name__ = function.__name__
    return jax.jit(call)


def compile_in(
    pool: Executor, function: Callable, arguments: tuple, outputs: Any, prior: Prior, **static: Any
) -> Callable[[], Callable]:
    """Traces here and compiles in the pool. The result waits for the program, which any thread may call."""
    jitted = _jitted(function, tuple(static.items()), on_accelerator_path())
    if needs_callers_thread():
        return lambda: jitted
    if static.get("mesh") is not None or (identity := identity_of(prior)) is None:
        return pool.submit(jitted.lower(*arguments).compile).result
    tables = [rows for rows in arguments if isinstance(rows, Rows)]
    lengths = [rows.count for rows in tables]
    identity = repr([function.__name__, static, identity, lengths, on_accelerator_path()])
    program = Program(partial(function, **static), arguments, outputs, identity, _compiler_options(tables))
    return pool.submit(program.finish).result
