"""Several chains on one compiled program, advanced in rounds from threads."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
from jaxtyping import Array

from ..numerics.rows import Rows
from ..posterior.diagnostics import MAX_R_HAT, Diagnosis
from ..sampler.chain import Chain
from ..sampler.problem import Problem
from ..sampler.report import Draw
from ..sampler.transition import begin, in_data_units
from ..system.limits import available_cores, available_memory
from .compiled import advance_many, compile_in, needs_callers_thread, padded
from .effort import TRIAL_DRAWS, Effort

BUFFER_BYTES = 2**21
MOST_DRAWS_A_ROUND = 250
SECONDS_A_ROUND = 0.25
# Each round allocates its scratch memory anew, which on many rows is worth sharing among a few draws.
FEW_DRAWS = 8
MOST_SECONDS_A_ROUND = 3.0
# Where the chains start in turn, from the fewest clusters at 0 to the most at 1.
BREADTHS = (1.0, 0.0, 0.67, 0.33, 0.83, 0.17, 0.5)


def _host_dtype(name: str, shape: jax.ShapeDtypeStruct) -> np.dtype:
    """Positions in the data's units may have an offset that float32 cannot carry."""
    return np.dtype(float if name in ("means", "imputed") else shape.dtype)


def _site_bytes(shapes: Draw) -> dict[str, int]:
    return {name: s.size * _host_dtype(name, s).itemsize for name, s in shapes.sites.items()}


def _check_memory(shapes: Draw, num_draws: int) -> None:
    sizes = _site_bytes(shapes)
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
    """``effort``, ``states`` and the first ``kept`` of ``draws`` are all that a checkpoint must hold."""

    def __init__(
        self, problem: Problem, key: Array, given: dict, num_chains: int, effort: Effort, num_samples: int
    ) -> None:
        self.problem, self.given, self.effort = problem, given, effort
        self.num_chains, self.num_samples = num_chains, num_samples
        self.room = max(num_samples, TRIAL_DRAWS * effort.on_trial)
        shapes = problem.draw_shapes()
        _check_memory(shapes, num_chains * self.room)
        self.draws = Draw(
            *(
                {n: np.empty((num_chains, self.room, *s.shape), _host_dtype(n, s)) for n, s in part.items()}
                for part in shapes
            )
        )
        self.keys = jax.random.split(key, (2, num_chains))
        self.states: list[Chain] = []
        self.done = 0  # draws of the warm-up and of the present trial

    @property
    def kept(self) -> int:
        return max(self.done - self.effort.num_warmup, 0)

    @property
    def total(self) -> int:
        return self.effort.num_warmup + (self.room if self.effort.on_trial else self.num_samples)

    def first(self, count: int) -> Draw:
        return jax.tree.map(lambda x: x[:, :count], self.draws)

    def _prepare(self, pool: Executor) -> tuple[Callable, int]:
        """Start the chains if they are new. Returns what advances one, and by how many draws at most."""
        problem, num_rows = padded(self.problem), len(self.problem.data.matrix)
        shapes, chain_shapes = problem.draw_shapes(), problem.chain_shapes()
        most = int(np.clip(BUFFER_BYTES // sum(_site_bytes(shapes).values()), FEW_DRAWS, MOST_DRAWS_A_ROUND))
        buffer = jax.tree.map(lambda s: np.zeros((most, *s.shape), s.dtype), shapes)
        blank = jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), chain_shapes)
        given = dict(self.given)
        if "allocations" in given:
            given["allocations"] = np.pad(given["allocations"], (0, len(problem.data.matrix) - num_rows))
        rows = Rows.of(problem.data.matrix, used=num_rows)
        buffer, blank, given, prior = jax.device_put((buffer, blank, given, problem.prior))
        start_keys, keys = map(list, self.keys)

        if not self.states:
            warmup = np.int32(self.effort.num_warmup * self.effort.sweeps_per_draw)
            breadths = np.resize(np.array(BREADTHS, np.float32), self.num_chains)
            starts = [
                (key, rows, prior, given, warmup, b) for key, b in zip(start_keys, breadths, strict=True)
            ]
            start = compile_in(pool, begin, starts[0], chain_shapes, prior)
        example = keys[0], blank, rows, prior, np.int32(0), np.int32(0), buffer
        advance = compile_in(pool, advance_many, example, (chain_shapes, shapes), prior, plan=problem.plan)()
        self.states = self.states or [start()(*arguments) for arguments in starts]

        def run(index: int, count: int) -> None:
            counts = np.int32(count), np.int32(self.effort.sweeps_per_draw)
            state, draws = advance(keys[index], self.states[index], rows, prior, *counts, buffer)
            self.states[index] = jax.block_until_ready(state)
            if self.done >= self.effort.num_warmup:
                self._store(index, jax.tree.map(lambda x: np.asarray(x)[:count], draws), count)

        return run, most

    def _store(self, index: int, draws: Draw, count: int) -> None:
        for name in draws.sites.keys() & {"allocations", "imputed"}:
            draws.sites[name] = draws.sites[name][:, : self.draws.sites[name].shape[-1]]
        draws = in_data_units(draws, self.problem.data, self.problem.prior)
        for stored, new in zip(jax.tree.leaves(self.draws), jax.tree.leaves(draws), strict=True):
            stored[index, self.kept : self.kept + count] = new

    def _end_trial(self, diagnose: Callable[[Draw], Diagnosis]) -> None:
        trial, before = diagnose(self.first(TRIAL_DRAWS)), self.effort
        self.effort = before.after(trial)
        if (stride := self.effort.sweeps_per_draw // before.sweeps_per_draw) > 1:
            reused = TRIAL_DRAWS // stride if trial.worst_r_hat <= MAX_R_HAT else 0
            for stored in jax.tree.leaves(self.draws):
                stored[:, :reused] = stored[:, stride - 1 : reused * stride : stride]
            self.done = self.effort.num_warmup + reused

    def rounds(self, diagnose: Callable[[Draw], Diagnosis]) -> Iterator[None]:
        """Run to the end, and yield after each round."""
        if self.done >= self.total:
            return
        with ThreadPoolExecutor(min(max(self.num_chains, 2), available_cores())) as pool:
            (run, most), length = self._prepare(pool), 1
            each_chain = map if needs_callers_thread() else pool.map
            while self.done < self.total:
                warmup, trial_end = self.effort.num_warmup, self.effort.num_warmup + TRIAL_DRAWS
                stop = warmup if self.done < warmup else trial_end if self.effort.on_trial else self.total
                count, began = min(length, stop - self.done), time.perf_counter()
                list(each_chain(partial(run, count=count), range(self.num_chains)))
                self.done += count
                each = (time.perf_counter() - began) / count
                seconds = np.clip(FEW_DRAWS * each, SECONDS_A_ROUND, MOST_SECONDS_A_ROUND)
                length = min(most, 8 * length, math.ceil(seconds / each))
                if self.effort.on_trial and self.done == trial_end:
                    self._end_trial(diagnose)
                yield
