"""Chains on one CPU device: one program for a single chain, which several threads call."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial

import jax
import numpy as np
from jaxtyping import Array

from ..model.prior import Prior
from ..numerics.rows import MANY_ROWS
from ..sampler.chain import Chain
from ..sampler.problem import Problem
from ..sampler.transition import begin
from .compiled import Advanced, Pace, advance_many, needs_callers_thread
from .placement import Placement
from .runner import Runner, Store, Tables, zeros_like
from .slots import narrowed, with_slots


class InThreads(Runner):
    def __init__(self, problem: Problem, placement: Placement, keys: Array) -> None:
        super().__init__(problem, placement, keys)
        self.own_keys = list(self.keys)
        # On many rows the slots cost little beside them, and less than a second program.
        first = narrowed(problem.prior) if len(problem.data.matrix) < MANY_ROWS else problem.prior
        self.priors: tuple[Prior, Prior] = jax.device_put((first, problem.prior))
        self.states: list[Chain] = []
        self.loops: dict[int, Callable[..., Advanced]] = {}  # by the number of slots

    def _prior_of(self, index: int) -> Prior:
        return self.priors[self.widened[index]]

    def _placed(self, tables: Tables, length: int) -> list:
        distinct = {id(table): table for table in tables}
        placed = {name: jax.device_put(self.rows_of(table, length)) for name, table in distinct.items()}
        return [placed[id(table)] for table in tables]

    def start(
        self, pool: Executor, tables: Tables, given: dict, warmup_sweeps: int
    ) -> Callable[[], list[Chain]]:
        self.widened = [bool(given)] * self.num_chains
        prior, length = self._prior_of(0), self.length_for(len(tables[0]))
        if "allocations" in given:
            given = {**given, "allocations": self.dealt(np.asarray(given["allocations"]), length)}
        starts = [
            (key, rows, prior, jax.device_put(given), np.int32(warmup_sweeps), breadth)
            for key, rows, breadth in zip(
                self.start_keys, self._placed(tables, length), self.breadths, strict=True
            )
        ]
        program = self.program(
            pool, begin, starts[0], self.on_one_device(length, prior).chain_shapes(), prior
        )
        return lambda: [program()(*arguments) for arguments in starts]

    def resume(self, pool: Executor, tables: Tables, states: list[Chain]) -> None:
        for index, state in enumerate(states):
            self.widened[index] |= int(state.mixture.size) >= self.priors[0].capacity
        super().resume(pool, tables, states)

    def see(self, pool: Executor, tables: Tables, room: int) -> None:
        if self.length != self.length_for(room):
            self.loops = {}
        self.num_rows, self.length = len(tables[0]), self.length_for(room)
        self.rows = self._placed(tables, self.length)
        self._compile(pool)

    def _compile(self, pool: Executor) -> None:
        for prior in map(self._prior_of, range(self.num_chains)):
            if prior.capacity not in self.loops:
                self.loops[prior.capacity] = self._loop(pool, prior)

    def _loop(self, pool: Executor, prior: Prior) -> Callable[..., Advanced]:
        shapes = self.on_one_device(self.length, prior)
        outputs = Advanced(shapes.chain_shapes(), shapes.draw_shapes(), np.int32(0))
        blank, buffer = jax.device_put(
            (zeros_like(outputs.chain), zeros_like(outputs.draws, self.most_draws(self.length)))
        )
        example = self.own_keys[0], blank, self.rows[0], prior, Pace(*np.zeros(3, np.int32)), buffer
        program = self.program(pool, advance_many, example, outputs, prior, plan=self.plan)
        return lambda *arguments: program()(*arguments, buffer)

    def _run(self, index: int, first: int, pace: Pace, store: Store | None) -> int:
        """Returns the sweeps that the chain had room for."""
        prior, traced = self._prior_of(index), Pace(*np.array(pace, np.int32))
        done = self.loops[prior.capacity](
            self.own_keys[index], self.states[index], self.rows[index], prior, traced
        )
        self.states[index], sweeps = done.chain, int(done.sweeps)
        if store:
            store(index, first, self.collected(done.draws, sweeps // pace.sweeps))
        return sweeps

    def _finish(self, index: int, sweeps_done: int, pace: Pace, store: Store | None) -> None:
        """The rest of a round that a chain has broken off, perhaps in the middle of a draw."""
        draws, part = divmod(sweeps_done, pace.sweeps)
        if part:
            self._run(index, draws, pace._replace(draws=1, sweeps=pace.sweeps - part), store)
            draws += 1
        self._run(index, draws, pace._replace(draws=pace.draws - draws), store)

    def advance(self, pool: Executor, pace: Pace, store: Store | None) -> None:
        each = map if needs_callers_thread() else pool.map
        done = each(partial(self._run, first=0, pace=pace, store=store), range(self.num_chains))
        cramped = {index: sweeps for index, sweeps in enumerate(done) if sweeps < pace.draws * pace.sweeps}
        if cramped:
            for index in cramped:
                self.widened[index] = True
                self.states[index] = jax.device_put(
                    with_slots(self.states[index], self.problem.prior.capacity)
                )
            self._compile(pool)
            list(each(partial(self._finish, pace=pace, store=store), cramped, cramped.values()))

    def get_states(self) -> list[Chain]:
        return [self.with_collected_cells(with_slots(s, self.problem.prior.capacity)) for s in self.states]

    def set_states(self, states: list[Chain]) -> None:
        self.states = [
            jax.device_put(self.with_dealt_cells(with_slots(state, self._prior_of(index).capacity)))
            for index, state in enumerate(states)
        ]
