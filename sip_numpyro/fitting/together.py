"""All chains in one program: batched on an accelerator, and shared out where there are several devices."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from ..model.prior import Prior
from ..numerics.backend import on_accelerator_path
from ..numerics.rows import Rows
from ..numerics.shapes import Index
from ..sampler.chain import Chain, Plan
from ..sampler.report import Draw
from ..sampler.transition import begin
from .compiled import Pace, advance_many
from .placement import CHAINS, ROWS, on_host
from .runner import Runner, Store, Tables, zeros_like

EVERYWHERE, BY_CHAIN, BY_CHAIN_AND_ROW = PartitionSpec(), PartitionSpec(CHAINS), PartitionSpec(CHAINS, ROWS)
CHAIN_SPECS = Chain._make(
    {"cells": BY_CHAIN_AND_ROW, "held": None}.get(name, BY_CHAIN) for name in Chain._fields
)


def _each_chain(function: Callable, *batched: Any) -> Any:
    if on_accelerator_path():
        return jax.vmap(function)(*batched)
    return jax.lax.map(lambda arguments: function(*arguments), batched)


def _on_mesh(function: Callable, mesh: Mesh | None, in_specs: tuple, out_specs: Any) -> Callable:
    if mesh is None:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)


def _row_specs(rows: Rows) -> Any:
    return dataclasses.replace(rows, blocks=BY_CHAIN_AND_ROW, total_count=EVERYWHERE)  # type: ignore[arg-type]


def begin_together(
    keys: Array,
    breadths: Array,
    rows: Rows,
    prior: Prior,
    given: dict,
    warmup_sweeps: Index,
    mesh: Any,
    impl: Any,
) -> Chain:
    """``rows`` has blocks for each chain, and ``keys`` are raw."""

    def local(keys: Array, breadths: Array, rows: Rows, prior: Prior, given: dict, sweeps: Index) -> Chain:
        def one(key: Array, breadth: Array, blocks: Array) -> Chain:
            key = jax.random.wrap_key_data(key, impl=impl)
            return begin(key, rows.with_blocks(blocks), prior, given, sweeps, breadth)

        return _each_chain(one, keys, breadths, rows.blocks)

    of_given = {name: PartitionSpec(ROWS) if name == "allocations" else EVERYWHERE for name in given}
    specs = BY_CHAIN, BY_CHAIN, _row_specs(rows), EVERYWHERE, of_given, EVERYWHERE
    return _on_mesh(local, mesh, specs, CHAIN_SPECS)(keys, breadths, rows, prior, given, warmup_sweeps)


def advance_many_together(
    keys: Array,
    chains: Chain,
    rows: Rows,
    prior: Prior,
    pace: Pace,
    buffer: Draw,
    plan: Plan,
    mesh: Any,
    impl: Any,
) -> tuple[Chain, Draw]:
    def local(keys: Array, chains: Chain, rows: Rows, prior: Prior, pace: Pace, buffer: Draw) -> tuple:
        # The chains keep in step, so a move that is not due is skipped by all of them at once.
        clocks: dict[str, Any] = {
            "sweeps_done": chains.sweeps_done[0],
            "warmup_sweeps": chains.warmup_sweeps[0],
        }

        def one(key: Array, chain: Chain, blocks: Array) -> tuple:
            key, chain = jax.random.wrap_key_data(key, impl=impl), chain._replace(**clocks)
            return advance_many(key, chain, rows.with_blocks(blocks), prior, pace, buffer, plan)[:2]

        return _each_chain(one, keys, chains, rows.blocks)

    per_row = PartitionSpec(CHAINS, None, ROWS)
    sites = {name: per_row if name in ("allocations", "imputed") else BY_CHAIN for name in buffer.sites}
    specs = BY_CHAIN, CHAIN_SPECS, _row_specs(rows), EVERYWHERE, EVERYWHERE, EVERYWHERE
    outputs = CHAIN_SPECS, Draw(sites, dict.fromkeys(buffer.stats, BY_CHAIN))
    return _on_mesh(local, mesh, specs, outputs)(keys, chains, rows, prior, pace, buffer)


def _each_of(batch: Any) -> list:
    return [jax.tree.map(itemgetter(index), batch) for index in range(len(jax.tree.leaves(batch)[0]))]


class Together(Runner):
    batch: Chain

    @property
    def _static(self) -> dict[str, Any]:
        return {"mesh": self.placement.mesh, "impl": jax.random.key_impl(self.keys)}

    def _placed_rows(self, tables: Tables, length: int) -> Rows:
        each, put = [self.rows_of(table, length) for table in tables], self.placement.put
        blocks = put(np.stack([rows.blocks for rows in each]), CHAINS, ROWS)
        return dataclasses.replace(each[0], blocks=blocks, total_count=put(each[0].total_count))

    def _placed_states(self, states: list[Chain]) -> Chain:
        batch, put = jax.tree.map(lambda *leaves: np.stack(leaves), *states), self.placement.put
        return put(batch._replace(cells=None), CHAINS)._replace(cells=put(batch.cells, CHAINS, ROWS))

    def start(
        self, pool: Executor, tables: Tables, given: dict, warmup_sweeps: int
    ) -> Callable[[], list[Chain]]:
        prior, length, put = self.problem.prior, self.length_for(len(tables[0])), self.placement.put
        given = {
            name: put(self.dealt(np.asarray(x), length), ROWS) if name == "allocations" else put(x)
            for name, x in given.items()
        }
        arguments = (
            *put((jax.random.key_data(self.start_keys), self.breadths), CHAINS),
            self._placed_rows(tables, length),
            put(prior),
            given,
            put(np.int32(warmup_sweeps)),
        )
        shapes = self.on_one_device(length, prior).chain_shapes()
        program = self.program(pool, begin_together, arguments, shapes, prior, **self._static)
        return lambda: _each_of(on_host(program()(*arguments)))

    def see(self, pool: Executor, tables: Tables, room: int) -> None:
        self.num_rows, self.length, put = len(tables[0]), self.length_for(room), self.placement.put
        shapes = self.on_one_device(self.length, self.problem.prior)
        outputs = shapes.chain_shapes(), shapes.draw_shapes()
        keys, rows = put(jax.random.key_data(self.keys), CHAINS), self._placed_rows(tables, self.length)
        prior, buffer = put((self.problem.prior, zeros_like(outputs[1], self.most_draws(self.length))))
        blank = self._placed_states([self.with_dealt_cells(zeros_like(outputs[0]))] * self.num_chains)
        example = keys, blank, rows, prior, put(Pace(*np.zeros(3, np.int32))), buffer
        program = self.program(
            pool, advance_many_together, example, outputs, self.problem.prior, plan=self.plan, **self._static
        )
        self.loop = lambda batch, pace: program()(keys, batch, rows, prior, put(pace), buffer)

    def advance(self, pool: Executor, pace: Pace, store: Store | None) -> None:
        self.batch, draws = jax.block_until_ready(self.loop(self.batch, Pace(*np.array(pace, np.int32))))
        if store:
            for index, own in enumerate(_each_of(on_host(draws))):
                store(index, 0, self.collected(own, pace.draws))

    def get_states(self) -> list[Chain]:
        return [self.with_collected_cells(state) for state in _each_of(on_host(self.batch))]

    def set_states(self, states: list[Chain]) -> None:
        self.batch = self._placed_states([self.with_dealt_cells(state) for state in states])
