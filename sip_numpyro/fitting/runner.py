"""What runs the chains of a fit: it holds their states and their rows, and compiles what they need."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..families.parts import is_coarse
from ..model.prior import Prior
from ..numerics.backend import on_accelerator_path
from ..numerics.rows import Rows, in_blocks
from ..sampler.chain import Chain
from ..sampler.problem import Problem
from ..sampler.report import Draw
from .compiled import Pace, bucket, compile_in
from .effort import HOLD
from .placement import Placement

CPU_BUFFER_BYTES = 2**21
ACCELERATOR_BUFFER_BYTES = 2**26
MOST_DRAWS_A_ROUND = 250
# Where the chains start in turn, from the fewest clusters at 0 to the most at 1.
BREADTHS = (1.0, 0.0, 0.67, 0.33, 0.83, 0.17, 0.5)

Tables: TypeAlias = Sequence[Float[np.ndarray, "rows columns"]]  # one for each chain
# It is given a chain, the place in the round of the first of some draws, and those draws.
Store: TypeAlias = Callable[[int, int, Draw], None]


def zeros_like(shapes: Any, *leading: int) -> Any:
    return jax.tree.map(lambda s: np.zeros((*leading, *s.shape), s.dtype), shapes)


class Runner(ABC):
    def __init__(self, problem: Problem, placement: Placement, keys: Array) -> None:
        self.problem, self.placement = problem, placement
        self.start_keys, self.keys = keys
        self.num_chains = len(self.keys)
        self.breadths = np.resize(np.array(BREADTHS, np.float32), self.num_chains)
        self.gap_shards, self.gap_ranks = placement.places_of_gaps(problem.data.matrix)
        most_gaps = bucket(int(self.gap_ranks.max()) + 1) if len(self.gap_ranks) else 0
        self.plan = dataclasses.replace(problem.plan, num_gaps=most_gaps)
        self.num_rows = 0  # of the tables that the chains see
        self.length = 0  # of one shard, with its padding
        self.widened = [False] * self.num_chains
        self._programs: dict[tuple, Callable[[], Callable]] = {}

    @abstractmethod
    def start(
        self, pool: Executor, tables: Tables, given: dict, warmup_sweeps: int
    ) -> Callable[[], list[Chain]]:
        """Begin to compile the start. The result waits for that, and gives the first states."""

    @abstractmethod
    def see(self, pool: Executor, tables: Tables, room: int) -> None:
        """From now on these are the chains' rows, in a program that has room for that many."""

    @abstractmethod
    def advance(self, pool: Executor, pace: Pace, store: Store | None) -> None: ...

    @abstractmethod
    def get_states(self) -> list[Chain]:
        """With all of the model's slots, and their cells in the order of the rows."""

    @abstractmethod
    def set_states(self, states: list[Chain]) -> None: ...

    def length_for(self, num_rows: int) -> int:
        return bucket(-(-num_rows // self.placement.num_shards))

    def on_one_device(self, length: int, prior: Prior) -> Problem:
        """For its shapes alone."""
        data = self.problem.data
        blank = np.broadcast_to(0.0, (length, data.matrix.shape[1]))
        return dataclasses.replace(
            self.problem, data=data._replace(matrix=blank), prior=prior, plan=self.plan
        )

    def most_draws(self, length: int) -> int:
        """In one round."""
        shapes = self.on_one_device(length, self.problem.prior).draw_shapes()
        each = sum(s.size * s.dtype.itemsize for s in shapes.sites.values())
        room = ACCELERATOR_BUFFER_BYTES if on_accelerator_path() else CPU_BUFFER_BYTES
        return int(np.clip(room // each, HOLD, MOST_DRAWS_A_ROUND)) // HOLD * HOLD

    def rows_of(self, table: np.ndarray, length: int) -> Rows:
        """On the host, with the shards' blocks one after another."""
        shards = self.placement.deal(table.astype(jnp.result_type(float)), length)
        blocks = np.concatenate([in_blocks(shard) for shard in shards])
        return Rows(blocks, np.int32(len(table)), length, self.placement.row_axes)  # type: ignore[arg-type]

    def dealt(self, per_row: np.ndarray, length: int) -> np.ndarray:
        return np.concatenate(self.placement.deal(per_row, length))

    def with_dealt_cells(self, state: Chain) -> Chain:
        if state.cells is None:
            return state
        return state._replace(cells=self.dealt(np.asarray(state.cells, jnp.result_type(float)), self.length))

    def with_collected_cells(self, state: Chain) -> Chain:
        if state.cells is None:
            return state
        return state._replace(cells=self.placement.collect(np.asarray(state.cells), 0, self.num_rows))

    def begin(self, pool: Executor, tables: Tables, room: int, given: dict, warmup_sweeps: int) -> None:
        """Start the chains on these rows, while their loop compiles."""
        start = self.start(pool, tables, given, warmup_sweeps)
        self.see(pool, tables, room)
        self._set_with_new_cells(start(), tables)

    def resume(self, pool: Executor, tables: Tables, states: list[Chain]) -> None:
        """From the states of a checkpoint, which any runner may have written."""
        self.see(pool, tables, len(tables[0]))
        self.set_states(states)

    def move_on(self, pool: Executor, tables: Tables, room: int, states: list[Chain]) -> None:
        """From these states, on rows that are new to them."""
        self.see(pool, tables, room)
        self._set_with_new_cells(states, tables)

    def _set_with_new_cells(self, states: list[Chain], tables: Tables) -> None:
        coarse = is_coarse(self.problem.prior.family)
        pairs = zip(states, tables, strict=True)
        self.set_states([s._replace(cells=np.nan_to_num(table) if coarse else None) for s, table in pairs])

    def collected(self, draws: Draw, count: int) -> Draw:
        """The first of one chain's draws, on the host, with the rows and gaps in their own order."""
        draws = jax.tree.map(lambda x: np.asarray(x)[:count], draws)
        if "allocations" in draws.sites:
            draws.sites["allocations"] = self.placement.collect(draws.sites["allocations"], 1, self.num_rows)
        if "imputed" in draws.sites:
            places = self.gap_shards * self.plan.num_gaps + self.gap_ranks
            draws.sites["imputed"] = draws.sites["imputed"][:, places]
        return draws

    def program(
        self, pool: Executor, function: Callable, arguments: tuple, outputs: Any, prior: Prior, **static: Any
    ) -> Callable[[], Callable]:
        """Compiled once for each length of the rows and number of slots."""
        key = function, prior.capacity, *(rows.count for rows in arguments if isinstance(rows, Rows))
        if key not in self._programs:
            self._programs[key] = compile_in(pool, function, arguments, outputs, prior, **static)
        return self._programs[key]
