"""The chains of a fit, advanced in rounds through their warm-up, their trials and their kept draws."""

import dataclasses
import math
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from time import monotonic, perf_counter
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..numerics.backend import by_path
from ..posterior.diagnostics import MAX_R_HAT, Diagnosis
from ..sampler.problem import Problem
from ..sampler.recipe import can_hold
from ..sampler.report import Draw
from ..sampler.transition import Pace, in_data_units
from ..system.limits import available_cores
from . import growth
from .effort import HOLD, TRIAL_DRAWS, Effort
from .memory import empty_draws
from .placement import Placement
from .runner import Runner, Step

# Each round ends with a transfer to the host, which an accelerator should seldom wait for.
SECONDS_A_ROUND = 0.25
SECONDS_AN_ACCELERATOR_ROUND = 2.0
# Each round allocates its scratch memory anew, which on many rows is worth sharing among a few draws.
FEW_DRAWS = 8
MOST_SECONDS_A_ROUND = 3.0


def _round_up(count: int, step: int) -> int:
    return -(-count // step) * step


class Chains:
    """``effort``, ``state`` and the first ``kept`` of ``draws`` are all that a checkpoint must hold."""

    def __init__(
        self,
        problem: Problem,
        placement: Placement,
        key: Array,
        given: dict,
        num_chains: int,
        effort: Effort,
        num_samples: int,
    ) -> None:
        self.problem, self.placement, self.given, self.effort = problem, placement, given, effort
        self.num_chains, self.num_samples = num_chains, num_samples
        self.room = max(_round_up(num_samples, HOLD), TRIAL_DRAWS) if effort.on_trial else num_samples
        self.draws = empty_draws(problem, placement, num_chains, self.room)
        self.keys = jax.random.split(key, (2, num_chains))
        self.state: Any = None  # a Chain of all chains, once they have started or resumed
        self.lap: growth.Lap | None = None  # while they are on subsamples, or if time ran out there
        self.done = 0  # draws of the warm-up and of the present trial
        self.seconds_a_sweep = 0.0  # in the last round
        self.last_look: Draw | None = None  # a few draws of a run that was stopped before it had kept enough

    @property
    def kept(self) -> int:
        return max(self.done - self.effort.num_warmup, 0)

    @property
    def total(self) -> int:
        wanted = self.room if self.effort.on_trial else _round_up(self.num_samples, self.effort.hold)
        return self.effort.num_warmup + wanted

    @property
    def most_sweeps_left(self) -> int:
        end = self.effort.num_warmup + TRIAL_DRAWS if self.effort.on_trial else self.total
        later = self.effort.most_sweeps_after_trial(self.num_samples)
        return max(end - self.done, 0) * self.effort.sweeps_per_draw + later

    def first(self, count: int) -> Draw:
        return jax.tree.map(lambda x: x[:, :count], self.draws)

    def _start(self, runner: Runner, is_late: Callable[[], bool]) -> Generator[None, None, Step]:
        """Bring the chains to the first draw of their warm-up, unless they resume from a checkpoint."""
        matrix = self.problem.data.table
        tables = [matrix] * self.num_chains
        if self.state is None and (self.given or not self.effort.grows):
            start = runner.starter(tables, self.given, self.effort.warmup_sweeps)
            step = runner.stepper(tables, len(matrix))  # traced while the start compiles
            self.state = start()
            return step
        if self.state is None:
            for self.lap, state in growth.grow(runner):  # noqa: B007
                yield
                if is_late():
                    break
            else:
                self.lap = None
            if self.effort.on_trial and can_hold(self.problem.prior, self.problem.plan):
                are_sure = self.placement.agreed(growth.allocations_are_sure(self.problem, state))
                self.effort = dataclasses.replace(self.effort, hold=HOLD if are_sure else 1)
            state = state._replace(warmup_sweeps=state.sweeps_done + self.effort.warmup_sweeps)
            self.state = growth.on_new_rows(state, tables)
        return runner.stepper(tables, len(matrix))

    def _store(self, draws: Draw) -> None:
        draws = in_data_units(draws, self.problem.data, self.problem.prior)
        for stored, new in zip(jax.tree.leaves(self.draws), jax.tree.leaves(draws), strict=True):
            stored[:, self.kept : self.kept + new.shape[1]] = new

    def _end_trial(self, diagnose: Callable[[Draw], Diagnosis]) -> None:
        trial, before = diagnose(self.first(TRIAL_DRAWS)), self.effort
        self.effort = before.after(trial)
        if self.effort.hold < before.hold:
            self.done = self.effort.num_warmup
        elif self.effort.sweeps_per_draw > before.sweeps_per_draw:
            first = 0 if trial.worst_r_hat <= MAX_R_HAT else TRIAL_DRAWS // 2
            reused = (TRIAL_DRAWS - first) // 2
            for stored in jax.tree.leaves(self.draws):
                stored[:, :reused] = stored[:, first + 1 : TRIAL_DRAWS : 2]
            self.done = self.effort.num_warmup + reused

    def _look(self, step: Step) -> Draw:
        """A few draws from where the chains are. They stay there, so that the run can still resume."""
        draws = step(self.state._replace(warmup_sweeps=self.state.sweeps_done), Pace(HOLD, 1, 1), True)[1]
        assert draws is not None
        return in_data_units(draws, self.problem.data, self.problem.prior)

    def rounds(self, diagnose: Callable[[Draw], Diagnosis], deadline: float = math.inf) -> Iterator[None]:
        """Run to the end, or until ``time.monotonic`` passes the deadline. Yields after each round."""

        def is_late() -> bool:
            return deadline < math.inf and bool(self.placement.agreed(monotonic() >= deadline))

        if self.done >= self.total:
            return
        shortest = by_path(cpu=SECONDS_A_ROUND, accelerator=SECONDS_AN_ACCELERATOR_ROUND)
        with ThreadPoolExecutor(min(max(self.num_chains, 2), available_cores())) as pool:
            runner = Runner(self.problem, self.placement, self.keys, pool)
            step = yield from self._start(runner, is_late)
            length, most = 1, runner.most_draws(len(self.problem.data.matrix))
            while self.done < self.total:
                effort, warmup = self.effort, self.effort.num_warmup
                trial_end = warmup + TRIAL_DRAWS
                stop = warmup if self.done < warmup else trial_end if effort.on_trial else self.total
                count, began = min(_round_up(length, effort.hold), stop - self.done), perf_counter()
                pace = Pace(count, effort.sweeps_per_draw, effort.hold)
                self.state, draws = step(self.state, pace, self.done >= warmup)
                if draws:
                    self._store(draws)
                self.done += count
                each = (perf_counter() - began) / count
                self.seconds_a_sweep = each / effort.sweeps_per_draw
                seconds = np.clip(FEW_DRAWS * each, shortest, MOST_SECONDS_A_ROUND)
                length = self.placement.agreed(min(most, 8 * length, math.ceil(seconds / each)))
                if effort.on_trial and self.done == trial_end:
                    self._end_trial(diagnose)
                yield
                if self.done < self.total and is_late():
                    self.last_look = self._look(step) if self.kept < HOLD else None
                    return
