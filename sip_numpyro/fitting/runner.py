"""Mapping the pure functions of one chain over all chains of a fit.

On one CPU device, threads call a program for a single chain. Otherwise one program runs all chains: batched
on an accelerator, and shared out where there are several devices. Either way the runner keeps no state. It
takes and returns that of all chains as one ``Chain`` of NumPy arrays, with the chains on the leading axis.
"""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float

from ..model.prior import Prior
from ..numerics.backend import by_path, compiler_options, map_batch
from ..numerics.matrices.linalg import is_short
from ..numerics.rows import Rows, count_blocks, in_blocks, padded_length
from ..sampler.chain import Chain
from ..sampler.problem import Problem
from ..sampler.report import Draw
from ..sampler.sharding import EVERYWHERE, chain_specs, draw_specs, on_mesh, site_specs
from ..sampler.transition import Pace, advance, begin
from .compiled import compile_in, needs_callers_thread
from .effort import HOLD
from .placement import CHAINS, ROWS, Placement, on_host

CPU_BUFFER_BYTES = 2**21
ACCELERATOR_BUFFER_BYTES = 2**26
MOST_DRAWS_PER_ROUND = 250
# Where the chains start in turn, from the fewest clusters at 0 to the most at 1.
BREADTHS = (1.0, 0.0, 0.67, 0.33, 0.83, 0.17, 0.5)

Tables: TypeAlias = Sequence[Float[np.ndarray, "rows columns"]]  # one for each chain
# It takes the chains' state, how far to go, and whether the draws are wanted.
Step: TypeAlias = Callable[[Chain, Pace, bool], tuple[Chain, Draw | None]]


class PerChain(NamedTuple):
    """What each chain has for itself, with the chains on the leading axis."""

    key: Any  # raw
    blocks: Any
    value: Any  # its state, or the breadth of its start


class AllChains(NamedTuple):
    """What all chains have in common. Under ``vmap``, whatever follows from it alone is computed once."""

    rows: Rows  # without their blocks
    prior: Prior
    settings: Any


def start_chains(own: PerChain, common: AllChains, given: dict, impl: Any, mesh: Any) -> Chain:
    def local(own: PerChain, common: AllChains, given: dict) -> Chain:
        def one(own: PerChain) -> Chain:
            key, rows = jax.random.wrap_key_data(own.key, impl=impl), common.rows.with_blocks(own.blocks)
            return begin(key, rows, common.prior, given, common.settings, own.value)

        return map_batch(one, own)

    specs = _own_specs(PartitionSpec(CHAINS)), EVERYWHERE, site_specs(given, ROWS)
    return on_mesh(local, mesh, specs, chain_specs(ROWS, CHAINS))(own, common, given)


def advance_chains(
    own: PerChain, common: AllChains, impl: Any, mesh: Any, names: tuple, **static: Any
) -> tuple[Chain, Draw]:
    """``names`` holds those of a draw's sites and those of its extra fields."""

    def local(own: PerChain, common: AllChains) -> tuple[Chain, Draw]:
        def one(own: PerChain) -> tuple[Chain, Draw]:
            key, rows = jax.random.wrap_key_data(own.key, impl=impl), common.rows.with_blocks(own.blocks)
            # The chains keep in step, so a move that is not due is skipped by all of them at once.
            pace, done, warmup = common.settings
            chain = own.value._replace(sweeps_done=done, warmup_sweeps=warmup)
            return advance(key, chain, rows, common.prior, pace, **static)

        return map_batch(one, own)

    of_chains = chain_specs(ROWS, CHAINS)
    outputs = of_chains, draw_specs(Draw(*names), ROWS, CHAINS, None)
    return on_mesh(local, mesh, (_own_specs(of_chains), EVERYWHERE), outputs)(own, common)


def _own_specs(of_value: Any) -> PerChain:
    return PerChain(PartitionSpec(CHAINS), PartitionSpec(CHAINS, ROWS), of_value)


class Runner:
    def __init__(self, problem: Problem, placement: Placement, keys: Array, pool: Executor) -> None:
        self.placement, self.pool = placement, pool
        self.start_keys, self.keys = np.asarray(jax.random.key_data(keys))
        self.static: dict[str, Any] = {"impl": jax.random.key_impl(keys), "mesh": placement.mesh}
        in_threads = by_path(cpu=placement.mesh is None, accelerator=False)
        self.groups = (
            [slice(chain, chain + 1) for chain in range(len(self.keys))] if in_threads else [slice(None)]
        )

        imputed = problem.data.matrix if problem.plan.num_missing else np.zeros((0, 0))
        self.missing_shards, self.missing_ranks = placement.places_of_missing(imputed)
        num_missing = padded_length(int(self.missing_ranks.max()) + 1) if len(self.missing_ranks) else 0
        self.problem = dataclasses.replace(
            problem, plan=dataclasses.replace(problem.plan, num_missing=num_missing)
        )
        self.is_narrow = is_short(problem.data.matrix.shape[1])
        self.prior = placement.put(problem.prior)
        self._programs: dict[int, Callable[[], Callable]] = {}  # by the length of the rows

    def _length(self, num_rows: int) -> int:
        """The length of one shard, with its padding."""
        return padded_length(-(-num_rows // self.placement.num_shards))

    def _on_one_device(self, length: int) -> Problem:
        """A problem with the shapes that each device sees."""
        data = self.problem.data
        blank = np.broadcast_to(0.0, (length, data.matrix.shape[1]))
        return dataclasses.replace(self.problem, data=data._replace(matrix=blank))

    def most_draws(self, num_rows: int) -> int:
        """How many draws one step can return."""
        shapes = self._on_one_device(self._length(num_rows)).draw_shapes()
        each = sum(shape.size * shape.dtype.itemsize for shape in shapes.sites.values())
        room = by_path(cpu=CPU_BUFFER_BYTES, accelerator=ACCELERATOR_BUFFER_BYTES)
        return int(np.clip(room // each, HOLD, MOST_DRAWS_PER_ROUND)) // HOLD * HOLD

    def _placed(self, tables: Tables, length: int) -> tuple[list[Any], Rows]:
        """The blocks of each group of chains, on the devices; and the rest of their ``Rows``."""
        placement, placed = self.placement, {}
        num_blocks = count_blocks(length, tables[0].shape[1], padded=True)

        def blocks_of(table: np.ndarray) -> np.ndarray:
            shards = placement.deal(table.astype(jnp.result_type(float)), length)
            return np.concatenate([in_blocks(shard, num_blocks) for shard in shards])

        # Groups with the same rows share them.
        names = [tuple(map(id, tables[group])) for group in self.groups]
        for name, group in zip(names, self.groups, strict=True):
            if name not in placed:
                placed[name] = placement.put(
                    np.stack(list(map(blocks_of, tables[group]))), PartitionSpec(CHAINS, ROWS)
                )
        rows = Rows(None, placement.put(np.int32(len(tables[0]))), length, placement.row_axes)  # type: ignore[arg-type]
        return [placed[name] for name in names], rows

    def _dealt(self, per_row: np.ndarray, length: int) -> np.ndarray:
        return np.concatenate(self.placement.deal(per_row, length))

    def _each_group(self, keys: np.ndarray, blocks: list[Any], values: Any, specs: Any) -> list[PerChain]:
        def own(group: slice, blocks: Any) -> PerChain:
            key, value = jax.tree.map(lambda x: x[group], (keys, values))
            return PerChain(
                self.placement.put(key, PartitionSpec(CHAINS)), blocks, self.placement.put(value, specs)
            )

        return list(map(own, self.groups, blocks))

    def _run(self, function: Callable[[PerChain], Any], groups: list[PerChain]) -> Any:
        each = map if len(groups) == 1 or needs_callers_thread() else self.pool.map
        return jax.tree.map(
            lambda *leaves: np.concatenate(leaves), *each(lambda own: on_host(function(own)), groups)
        )

    def _with_collected_cells(self, state: Chain, num_rows: int) -> Chain:
        return state._replace(
            cells=None if state.cells is None else self.placement.collect(state.cells, 1, num_rows)
        )

    def starter(self, tables: Tables, given: dict, warmup_sweeps: int) -> Callable[[], Chain]:
        """Begin to compile the start. The result waits for that, and gives the first state."""
        length = self._length(len(tables[0]))
        (blocks, rows), put = self._placed(tables, length), self.placement.put
        if "allocations" in given:
            given = {**given, "allocations": self._dealt(np.asarray(given["allocations"]), length)}
        breadths = np.resize(np.array(BREADTHS, np.float32), len(tables))
        groups = self._each_group(self.start_keys, blocks, breadths, PartitionSpec(CHAINS))
        others = (
            AllChains(rows, self.prior, put(np.int32(warmup_sweeps))),
            put(given, site_specs(given, ROWS)),
        )
        options = compiler_options(runs_once=True, is_narrow=self.is_narrow)
        program = compile_in(self.pool, start_chains, (groups[0], *others), options, **self.static)

        def start() -> Chain:
            compiled = program()
            return self._with_collected_cells(
                self._run(lambda own: compiled(own, *others), groups), len(tables[0])
            )

        return start

    def stepper(self, tables: Tables, room: int) -> Step:
        """Begin to compile the step for these rows, in a program that has room for that many."""
        num_rows, length = len(tables[0]), self._length(room)
        (blocks, rows), shapes = self._placed(tables, length), self._on_one_device(length)

        def arguments(state: Chain, pace: Pace) -> tuple[list[PerChain], AllChains]:
            if state.cells is not None:
                cells = state.cells.astype(jnp.result_type(float))
                state = state._replace(cells=np.stack([self._dealt(own, length) for own in cells]))
            settings = jax.tree.map(np.int32, (pace, state.sweeps_done[0], state.warmup_sweeps[0]))
            groups = self._each_group(self.keys, blocks, state, chain_specs(ROWS, CHAINS))
            return groups, AllChains(rows, self.prior, self.placement.put(settings))

        if length not in self._programs:
            blank = jax.tree.map(lambda s: np.zeros((len(tables), *s.shape), s.dtype), shapes.chain_shapes())
            groups, common = arguments(blank, Pace(0, 0, 0))
            names, most = tuple(map(tuple, shapes.draw_shapes())), self.most_draws(room)
            static = {"plan": self.problem.plan, "most_draws": most, "names": names, **self.static}
            options = compiler_options(runs_once=False, is_narrow=self.is_narrow)
            self._programs[length] = compile_in(
                self.pool, advance_chains, (groups[0], common), options, **static
            )

        def step(state: Chain, pace: Pace, keeps: bool) -> tuple[Chain, Draw | None]:
            compiled, (groups, common) = self._programs[length](), arguments(state, pace)

            def of_group(own: PerChain) -> tuple[Chain, Draw | None]:
                state, draws = compiled(own, common)
                return state, jax.tree.map(lambda x: x[:, : pace.draws], on_host(draws)) if keeps else None

            state, draws = self._run(of_group, groups)
            return self._with_collected_cells(state, num_rows), draws and self._collected(draws, num_rows)

        return step

    def _collected(self, draws: Draw, num_rows: int) -> Draw:
        """The draws with the rows and the missing cells in their own order."""
        sites = dict(draws.sites)
        if "allocations" in sites:
            sites["allocations"] = self.placement.collect(sites["allocations"], 2, num_rows)
        if "imputed" in sites:
            sites["imputed"] = sites["imputed"][
                ..., self.missing_shards * self.problem.plan.num_missing + self.missing_ranks
            ]
        return draws._replace(sites=sites)
