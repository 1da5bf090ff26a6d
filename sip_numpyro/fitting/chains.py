"""Several chains on one compiled program, advanced in rounds from threads."""

import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from ..model.prior import Prior
from ..numerics.rows import Rows
from ..sampler.chain import Chain, Plan
from ..sampler.problem import Problem
from ..sampler.report import Draw
from ..sampler.transition import advance, in_data_units, start_chain
from ..system.limits import available_cores, available_memory

BUFFER_BYTES = 2**23
MOST_DRAWS_A_ROUND = 500
SECONDS_A_ROUND = 0.25
# Each round allocates its scratch memory anew, which on many rows is worth sharing among a few draws.
FEW_DRAWS = 8
MOST_SECONDS_A_ROUND = 3.0
RUN_TIME_SETTINGS = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_transfer_guard")


@partial(jax.jit, static_argnames="plan")
def _advance_many(
    key: Array, chain: Chain, rows: Rows, prior: Prior, count: int, buffer: Draw, plan: Plan
) -> tuple[Chain, Draw]:
    """``count`` is traced and each draw's key comes from its number, so rounds of any length agree."""

    def step(index: Array, carry: tuple[Chain, Draw]) -> tuple[Chain, Draw]:
        chain, draw = advance(jax.random.fold_in(key, carry[0].sweeps_done), carry[0], rows, prior, plan)
        return chain, jax.tree.map(
            lambda all, one: jax.lax.dynamic_update_index_in_dim(all, one, index, 0), carry[1], draw
        )

    return jax.lax.fori_loop(0, count, step, (chain, buffer))


def _host_dtype(name: str, shape: jax.ShapeDtypeStruct) -> np.dtype:
    """Positions in the data's units may have an offset that float32 cannot carry."""
    return np.dtype(float if name in ("means", "imputed") else shape.dtype)


def _site_bytes(problem: Problem) -> dict[str, int]:
    return {name: s.size * _host_dtype(name, s).itemsize for name, s in problem.draw_shapes().sites.items()}


def check_memory(problem: Problem, num_draws: int) -> None:
    sizes = _site_bytes(problem)
    needed, available = num_draws * sum(sizes.values()), available_memory()
    if needed > 0.6 * available:
        largest = max(sizes, key=sizes.__getitem__)
        remedies = {
            "allocations": ", or pass store_allocations=False",
            "covariances": ', or use covariance="diagonal"',
        }
        raise MemoryError(
            f"{num_draws:,} draws need {needed / 1e9:,.1f} GB, mostly for {largest}, and only "
            f"{available / 1e9:.1f} GB of memory is free for them and their summaries. Lower num_samples "
            f"(and raise sweeps_per_draw), num_chains or max_components{remedies.get(largest, '')}."
        )


class Chains:
    """``states`` and the first ``done - num_warmup`` of ``draws`` are all that a checkpoint must keep."""

    def __init__(
        self, problem: Problem, key: Array, given: dict, num_chains: int, num_warmup: int, num_samples: int
    ) -> None:
        self.problem, self.num_warmup, self.total = problem, num_warmup, num_warmup + num_samples
        self.keys = jax.random.split(key, (2, num_chains))
        self.given, self.num_chains, self.done = given, num_chains, 0
        shapes = problem.draw_shapes()
        self.draws = Draw(
            *(
                {n: np.empty((num_chains, num_samples, *s.shape), _host_dtype(n, s)) for n, s in part.items()}
                for part in shapes
            )
        )
        self.states: list[Chain] = []

    def start(self) -> None:
        problem, sweeps = self.problem, self.num_warmup * self.problem.plan.sweeps_per_draw
        self.states = [
            start_chain(key, problem.data.matrix, problem.prior, self.given, sweeps, None)
            for key in self.keys[0]
        ]

    def rounds(self) -> Iterator[int]:
        """Run to the end, and yield the number of draws of each round."""
        problem = self.problem
        most = int(np.clip(BUFFER_BYTES // sum(_site_bytes(problem).values()), 1, MOST_DRAWS_A_ROUND))
        buffer = jax.tree.map(lambda s: np.zeros((most, *s.shape), s.dtype), problem.draw_shapes())
        buffer, rows, prior = jax.device_put((buffer, Rows.of(problem.data.matrix), problem.prior))
        keys = list(self.keys[1])

        if self.done >= self.total:
            return
        # JAX's settings are local to a thread. Compiling here builds them into the program; those that
        # act while it runs keep the work in this thread.
        watched = any(jax.config.values[name] for name in RUN_TIME_SETTINGS)
        advance_many: Any = partial(_advance_many, plan=problem.plan)
        if not watched:
            example = keys[0], self.states[0], rows, prior, np.int32(0), buffer
            advance_many = _advance_many.lower(*example, plan=problem.plan).compile()

        def run(index: int, count: int) -> None:
            state, draws = advance_many(keys[index], self.states[index], rows, prior, np.int32(count), buffer)
            self.states[index], kept = jax.block_until_ready(state), self.done - self.num_warmup
            if kept >= 0:
                draws = jax.tree.map(lambda x: np.asarray(x)[:count], draws)
                draws = in_data_units(draws, problem.data, problem.prior)
                for stored, new in zip(jax.tree.leaves(self.draws), jax.tree.leaves(draws), strict=True):
                    stored[index, kept : kept + count] = new

        length = 1
        with ThreadPoolExecutor(min(len(keys), available_cores())) as pool:
            while self.done < self.total:
                stop = self.num_warmup if self.done < self.num_warmup else self.total
                count, began = min(length, stop - self.done), time.perf_counter()
                list((map if watched else pool.map)(partial(run, count=count), range(len(keys))))
                self.done += count
                each = (time.perf_counter() - began) / count
                seconds = np.clip(FEW_DRAWS * each, SECONDS_A_ROUND, MOST_SECONDS_A_ROUND)
                length = min(most, 8 * length, math.ceil(seconds / each))
                yield count
