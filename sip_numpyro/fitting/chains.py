"""The chains of a fit, advanced in rounds through their warm-up, their trials and their kept draws."""

import dataclasses
import math
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from time import monotonic, perf_counter
from typing import Any

import jax
import joblib
import numpy as np
from jaxtyping import Array

from ..model.size_prior import is_pressed
from ..numerics.backend import by_path
from ..posterior.diagnostics.convergence import MAX_R_HAT, Diagnosis
from ..sampler.problem import Problem
from ..sampler.recipe import can_hold
from ..sampler.report import Draw
from ..sampler.transition import Pace, in_data_units
from . import growth
from .effort import HOLD, TRIAL_DRAWS, Effort
from .memory import empty_draws
from .placement import Placement
from .runner import Runner, Step

# Each round ends with a transfer to the host, which an accelerator should seldom wait for.
SECONDS_PER_ROUND = 0.25
SECONDS_PER_ACCELERATOR_ROUND = 2.0
# Each round allocates its scratch memory anew, which on many rows is worth sharing among a few draws.
FEW_DRAWS = 8
MOST_SECONDS_PER_ROUND = 3.0
# The sites that a look at a subsample cannot give for the whole table.
BY_ROW = ("allocations", "imputed")


def _round_up(count: int, step: int) -> int:
    return -(-count // step) * step


class Chains:
    """A checkpoint needs only ``effort``, ``state``, ``stage`` and the first ``kept`` of ``draws``."""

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
        self.stage: growth.Stage | None = None  # while they are on subsamples, or if time ran out there
        self.done = 0  # draws of the warm-up and of the present trial
        self.seconds_per_sweep = 0.0  # in the last few rounds
        self.seconds_per_diagnosis = 0.0
        # Whether the last round ended a stage, at which the capacity was seen to bind.
        self.is_crowded = False
        self.last_look: Draw | None = None  # a few draws of a run that was stopped before it had kept enough

    @property
    def kept(self) -> int:
        return max(self.done - self.effort.num_warmup, 0)

    @property
    def total(self) -> int:
        wanted = self.room if self.effort.on_trial else _round_up(self.num_samples, self.effort.hold)
        return self.effort.num_warmup + wanted

    def seconds_left(self) -> tuple[float, float]:
        """If the present trial passes; and if it fails, as do all later ones."""
        effort, done = self.effort, self.done
        each = self.seconds_per_sweep * effort.sweeps_per_draw
        least = (self.total - done) * each + self.seconds_per_diagnosis * effort.on_trial
        if not effort.on_trial:
            return least, least
        # Sweeps that hold their allocations are cheaper than the later ones, by at most that factor.
        later = effort.most_sweeps_after_trial(self.num_samples) * self.seconds_per_sweep * effort.hold
        trials = ((effort.most_sweeps_per_draw or 1) // effort.sweeps_per_draw).bit_length()
        return least, (
            effort.num_warmup + TRIAL_DRAWS - done
        ) * each + later + trials * self.seconds_per_diagnosis

    def _most_chains_are_full(self) -> bool:
        return bool(np.mean(self.state.mixture.size == self.problem.prior.capacity) > 0.5)

    def _presses_on_capacity(self) -> bool:
        """Judged only where a stage ends, so that the answer does not depend on the length of the rounds."""
        if self.done == self.effort.num_warmup:
            return self._most_chains_are_full()
        if self.done == self.total or (self.effort.on_trial and self.kept == TRIAL_DRAWS):
            return is_pressed(self.first(self.kept).sites["num_components"], self.problem.prior.capacity)
        return False

    def first(self, count: int) -> Draw:
        return jax.tree.map(lambda x: x[:, :count], self.draws)

    def _next_length(self, length: int, seconds_each: float) -> int:
        """Of a round, after one of this length."""
        shortest = by_path(cpu=SECONDS_PER_ROUND, accelerator=SECONDS_PER_ACCELERATOR_ROUND)
        seconds = np.clip(FEW_DRAWS * seconds_each, shortest, MOST_SECONDS_PER_ROUND)
        return self.placement.agreed(min(8 * length, math.ceil(seconds / seconds_each)))

    def _grow(self, runner: Runner, is_late: Callable[[], bool]) -> Iterator[None]:
        """The warm-up on subsamples. If time runs out, ``stage`` says where."""
        subsamples = growth.Subsamples(runner)
        start = None if self.stage else subsamples.starter()
        count = self.stage.num_rows if self.stage else subsamples.counts[0]
        step, length = subsamples.stepper(count), 1  # traced while the start compiles
        if start:
            self.state = growth.on_new_rows(start(), subsamples.tables(count))
            self.stage = subsamples.stage_after(None, self.state)
        while stage := self.stage:
            if stage.num_rows != count:
                count, step, length = stage.num_rows, subsamples.stepper(stage.num_rows), max(length // 2, 1)
                self.state = growth.on_new_rows(self.state, subsamples.tables(count))
            if sweeps := min(length, stage.total - stage.done):
                began = perf_counter()
                self.state = step(self.state, Pace(1, sweeps, 1, self.effort.has_trajectories), False)[0]
                self.stage = stage._replace(done=stage.done + sweeps)
                length = self._next_length(length, (perf_counter() - began) / sweeps)
                self.is_crowded = self.stage.done == stage.total and self._most_chains_are_full()
                yield
                if is_late():
                    sites, stats = self._look(step)
                    self.last_look = Draw({name: sites[name] for name in sites if name not in BY_ROW}, stats)
                    return
            else:
                self.stage = subsamples.stage_after(stage, self.state)

    def _start(self, runner: Runner, is_late: Callable[[], bool]) -> Generator[None, None, Step | None]:
        """Bring the chains to the first draw of their warm-up, unless they are past it or time runs out."""
        matrix = self.problem.data.table
        tables = [matrix] * self.num_chains
        if self.state is None and (self.given or not self.effort.grows):
            start = runner.starter(tables, self.given, self.effort.warmup_sweeps)
            step = runner.stepper(tables, len(matrix))  # traced while the start compiles
            self.state = start()
            return step
        if self.state is None or self.stage:
            yield from self._grow(runner, is_late)
            if self.stage:
                return None
            if self.effort.on_trial and can_hold(self.problem.prior, self.problem.plan):
                are_sure = self.placement.agreed(growth.allocations_are_sure(self.problem, self.state))
                self.effort = dataclasses.replace(self.effort, hold=HOLD if are_sure else 1)
            state = self.state._replace(warmup_sweeps=self.state.sweeps_done + self.effort.warmup_sweeps)
            self.state = growth.on_new_rows(state, tables)
        return runner.stepper(tables, len(matrix))

    def _store(self, draws: Draw) -> None:
        draws = in_data_units(draws, self.problem.data, self.problem.prior)
        for stored, new in zip(jax.tree.leaves(self.draws), jax.tree.leaves(draws), strict=True):
            stored[:, self.kept : self.kept + new.shape[1]] = new

    def _end_trial(self, diagnose: Callable[[Draw], Diagnosis]) -> None:
        began = perf_counter()
        trial, before = diagnose(self.first(TRIAL_DRAWS)), self.effort
        self.seconds_per_diagnosis = perf_counter() - began
        self.effort = before.after(trial)
        if self.effort.hold < before.hold:
            self.seconds_per_sweep *= before.hold
            self.done = self.effort.num_warmup
        elif self.effort.sweeps_per_draw > before.sweeps_per_draw:
            first = 0 if trial.worst_r_hat <= MAX_R_HAT else TRIAL_DRAWS // 2
            reused = (TRIAL_DRAWS - first) // 2
            for stored in jax.tree.leaves(self.draws):
                stored[:, :reused] = stored[:, first + 1 : TRIAL_DRAWS : 2]
            self.done = self.effort.num_warmup + reused

    def _look(self, step: Step) -> Draw:
        """A few draws from where the chains are. They stay there, so that the run can still resume."""
        pace = Pace(HOLD, 1, self.effort.hold)
        draws = step(self.state._replace(warmup_sweeps=self.state.sweeps_done), pace, True)[1]
        assert draws is not None
        return in_data_units(draws, self.problem.data, self.problem.prior)

    def rounds(self, diagnose: Callable[[Draw], Diagnosis], deadline: float = math.inf) -> Iterator[None]:
        """Run to the end, or until ``time.monotonic`` passes the deadline. Yields after each round."""

        def is_late() -> bool:
            return deadline < math.inf and bool(self.placement.agreed(monotonic() >= deadline))

        if self.done >= self.total:
            return
        with ThreadPoolExecutor(min(max(self.num_chains, 2), joblib.cpu_count())) as pool:
            runner = Runner(self.problem, self.placement, self.keys, pool)
            if (step := (yield from self._start(runner, is_late))) is None:
                return
            rounds, length, most = 0, 1, runner.most_draws(len(self.problem.data.matrix))
            while self.done < self.total:
                effort, warmup = self.effort, self.effort.num_warmup
                trial_end = warmup + TRIAL_DRAWS
                stop = warmup if self.done < warmup else trial_end if effort.on_trial else self.total
                count, began = min(_round_up(length, effort.hold), stop - self.done), perf_counter()
                pace = Pace(count, effort.sweeps_per_draw, effort.hold, effort.has_trajectories)
                self.state, draws = step(self.state, pace, self.done >= warmup)
                if draws:
                    self._store(draws)
                self.done += count
                each = (perf_counter() - began) / count
                # A single round may have had none of the dear moves, so earlier ones count too.
                share = 1.0 if rounds < 2 else 0.3
                self.seconds_per_sweep += share * (each / effort.sweeps_per_draw - self.seconds_per_sweep)
                self.is_crowded = self.problem.prior.random_size and self._presses_on_capacity()
                rounds, length = rounds + 1, min(most, self._next_length(length, each))
                if effort.on_trial and self.done == trial_end:
                    self._end_trial(diagnose)
                yield
                if self.done < self.total and is_late():
                    self.last_look = self._look(step) if self.kept < HOLD else None
                    return
