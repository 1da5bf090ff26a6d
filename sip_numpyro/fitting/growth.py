"""The warm-up of a long table: each chain on a random subsample of its own, which grows.

Components come and go far more readily among few rows, and each step leaves a chain near the next posterior.
"""

from collections.abc import Iterator
from concurrent.futures import Executor

import jax
import numpy as np

from ..sampler.chain import Chain
from ..sampler.transition import describe_start
from .compiled import Pace
from .runner import Runner, Tables

FEWEST_ROWS = 1500
# A lap has this many rows times sweeps, within the limits beside it.
LAP_WORK = 600_000
LAP_SWEEPS = (40, 250)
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


def steps(num_rows: int) -> list[int]:
    return [num_rows >> halvings for halvings in range(30, 0, -1) if num_rows >> halvings >= FEWEST_ROWS]


def _subsamples(runner: Runner, count: int) -> Tables:
    """Each holds the shorter ones of its chain."""
    matrix, tables = runner.problem.data.matrix, []
    for seed in np.asarray(jax.random.key_data(runner.start_keys)):
        tables.append(matrix[np.random.default_rng(seed).permutation(len(matrix))[:count]])
    return tables


def _sizes(states: list[Chain]) -> np.ndarray:
    return np.array([state.mixture.size for state in states])


def grow(runner: Runner, pool: Executor) -> Iterator[int]:
    """Start the chains, and bring them to half of the rows. Yields the rows after each round."""
    num_rows = len(runner.problem.data.matrix)
    largest, start = _subsamples(runner, steps(num_rows)[-1]), None
    for count in steps(num_rows):
        tables = [table[:count] for table in largest]
        if is_first := start is None:
            start = runner.start(pool, tables, {}, ENDLESS)
        room = SMALL_ROOM if count <= SMALL_ROOM < num_rows / FAR_LONGER else num_rows
        states = [] if is_first else runner.get_states()
        runner.see(pool, tables, room)
        if is_first:
            start()
        runner.restart_cells(states or runner.get_states(), tables)
        sweeps = int(np.clip(LAP_WORK // count, *LAP_SWEEPS)) // 10
        for _ in range(MOST_LAPS):
            before = _sizes(runner.get_states())
            for _ in range(2):
                runner.advance(pool, Pace(draws=1, sweeps=5 * sweeps, hold=1), None)
                yield count
            import os
            import time

            if os.environ.get("DBG"):
                print(count, _sizes(runner.get_states()), round(time.time() % 1000, 1))
            if np.abs(_sizes(runner.get_states()) - before).max() <= STEADY:
                break


def allocations_are_sure(runner: Runner, states: list[Chain]) -> bool:
    """Then the parameters hardly depend on which draw of the allocations they are given."""
    matrix = runner.problem.data.matrix
    probed = matrix[np.random.default_rng(0).integers(len(matrix), size=PROBED_ROWS)]
    for state in states:
        first, second = (
            np.asarray(
                describe_start(jax.random.key(seed), state.mixture, probed, runner.problem.prior)[
                    "allocations"
                ]
            )
            for seed in range(2)
        )
        if (np.bincount(first, first != second) > SURE * np.bincount(first)).any():
            return False
    return True
