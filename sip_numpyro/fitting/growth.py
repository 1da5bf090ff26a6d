"""The warm-up of a long table: each chain on a random subsample of its own, which grows.

Components come and go far more readily among few rows, and each step leaves a chain near the next posterior.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ..sampler.chain import Chain
from ..sampler.problem import Problem
from ..sampler.transition import Pace, describe_start
from .runner import Runner, Tables

# The first step has at least this many rows, and this many for each entry of a covariance.
FEWEST_ROWS, ROWS_AN_ENTRY = 1500, 10
FIRST_LAP, SHORTEST_LAP = 250, 16  # in sweeps
# A later lap has this many rows times sweeps for each component, and is never planned for fewer than these.
LAP_WORK, FEWEST_COMPONENTS = 30_000, 20
ROUNDS_A_LAP = 8
# A step gets further laps while some chain gains or loses more components than this in one.
STEADY = 2
MOST_LAPS = 8
# The small steps of a far longer table get a program of their own.
SMALL_ROOM = 2**16
FAR_LONGER = 16
ENDLESS = 2**30
# Allocations are sure if two draws of them differ in no more than this share of any component's rows.
SURE = 0.02
PROBED_ROWS = 2**15


class Lap(NamedTuple):
    """How far the chains are with a lap of sweeps on a subsample."""

    num_rows: int
    done: int
    total: int


def steps(num_rows: int, num_columns: int) -> list[int]:
    fewest = min(max(FEWEST_ROWS, ROWS_AN_ENTRY * num_columns**2), num_rows // 2)
    return [num_rows >> halvings for halvings in range(30, 0, -1) if num_rows >> halvings >= fewest]


def later_lap(num_rows: int, num_components: int) -> int:
    """The sweeps of a lap after the first step. Each try at a split serves only one of the components."""
    return max(LAP_WORK * max(num_components, FEWEST_COMPONENTS) // num_rows, SHORTEST_LAP)


def on_new_rows(state: Chain, tables: Tables) -> Chain:
    """The state with the observed cells in place of the values behind other rows."""
    if state.cells is None:
        return state
    return state._replace(cells=np.nan_to_num(np.stack(tables))[..., : state.cells.shape[-1]])


def grow(runner: Runner) -> Iterator[tuple[Lap, Chain]]:
    """Start the chains, and bring them to half of the rows. Yields their state after each round."""
    matrix, known = runner.problem.data.table, runner.problem.data.known
    counts = steps(len(matrix), runner.problem.data.num_columns)

    def subsample(seed: np.ndarray) -> np.ndarray:
        """Its first rows are the shorter subsamples, and each of those has a row of every known name."""
        order = np.random.default_rng(seed).permutation(len(matrix))
        if known:
            order = order[np.argsort(~np.isin(order, known.first_rows), kind="stable")]
        return matrix[order[: counts[-1]]]

    largest = list(map(subsample, runner.start_keys))
    start, state = runner.starter([table[: counts[0]] for table in largest], {}, ENDLESS), None
    for count in counts:
        tables = [table[:count] for table in largest]
        step = runner.stepper(
            tables, SMALL_ROOM if count <= SMALL_ROOM < len(matrix) / FAR_LONGER else len(matrix)
        )
        lap = FIRST_LAP if state is None else later_lap(count, int(state.mixture.size.max()))
        state = on_new_rows(start() if state is None else state, tables)
        for _ in range(MOST_LAPS):
            before, done = state.mixture.size, 0
            while done < lap:
                sweeps = min(-(-lap // ROUNDS_A_LAP), lap - done)
                state, done = step(state, Pace(draws=1, sweeps=sweeps, hold=1), False)[0], done + sweeps
                yield Lap(count, done, lap), state
            if np.abs(state.mixture.size - before).max() <= STEADY:
                break


def allocations_are_sure(problem: Problem, state: Chain) -> bool:
    """Whether the parameters hardly depend on which draw of the allocations they are given."""
    matrix = problem.data.table
    probed = matrix[np.random.default_rng(0).integers(len(matrix), size=PROBED_ROWS)]
    for chain in range(len(state.sweeps_done)):
        mixture = jax.tree.map(lambda x, chain=chain: x[chain], state.mixture)
        first, second = (
            np.asarray(describe_start(jax.random.key(seed), mixture, probed, problem.prior)["allocations"])
            for seed in range(2)
        )
        if (np.bincount(first, first != second) > SURE * np.bincount(first)).any():
            return False
    return True
