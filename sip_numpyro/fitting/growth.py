"""The warm-up of a long table: each chain on a random subsample of its own, which grows.

Components come and go far more readily among few rows, and each step leaves a chain near the next posterior.
"""

from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from ..sampler.chain import Chain
from ..sampler.transition import describe_start
from .compiled import Pace
from .runner import Runner, Tables

# The first step has at least this many rows, and this many for each entry of a covariance.
FEWEST_ROWS, ROWS_AN_ENTRY = 1500, 10
# In sweeps. Between the first and the shortest, a lap has this many rows times sweeps.
FIRST_LAP, SHORTEST_LAP, LAP_WORK = 250, 16, 600_000
# A step gets further laps while some chain gains or loses more components than this in one.
STEADY = 2
MOST_LAPS = 8
# Chains are pruned on at least and at most this many rows.
PRUNED_ROWS = (12_000, 2**17)
PRUNING_LAPS, PRUNING_SWEEPS = 2, 48
# The small steps of a far longer table get a program of their own.
SMALL_ROOM = 2**16
FAR_LONGER = 16
ENDLESS = 2**30
# Allocations are sure if two draws of them differ in no more than this share of any component's rows.
SURE = 0.02
PROBED_ROWS = 2**15


def steps(num_rows: int, num_columns: int) -> list[int]:
    fewest = min(max(FEWEST_ROWS, ROWS_AN_ENTRY * num_columns**2), num_rows // 2)
    return [num_rows >> halvings for halvings in range(30, 0, -1) if num_rows >> halvings >= fewest]


def _subsamples(runner: Runner, count: int) -> Tables:
    """Each holds the shorter ones of its chain."""
    matrix, tables = runner.problem.data.matrix, []
    for seed in np.asarray(jax.random.key_data(runner.start_keys)):
        tables.append(matrix[np.random.default_rng(seed).permutation(len(matrix))[:count]])
    return tables


def _sizes(runner: Runner) -> Int[np.ndarray, " chains"]:
    return np.array([state.mixture.size for state in runner.get_states()])


def _lap(runner: Runner, pool: Executor, sweeps: int) -> Iterator[int]:
    for _ in range(2):
        runner.advance(pool, Pace(draws=1, sweeps=sweeps // 2, hold=1), None)
        yield runner.num_rows


def _settle(runner: Runner, pool: Executor, sweeps: int) -> Iterator[int]:
    for _ in range(MOST_LAPS):
        before = _sizes(runner)
        yield from _lap(runner, pool, sweeps)
        if np.abs(_sizes(runner) - before).max() <= STEADY:
            return


def _prune(runner: Runner, pool: Executor) -> Iterator[int]:
    """A redundant component lingers on many rows, where exact merges seldom succeed.

    So a chain with more components than another merges eagerly. It keeps those that the rows clearly need,
    and chains that agree are left alone.
    """

    def mark(chosen: Any) -> None:
        runner.set_states([s._replace(prunes=c) for s, c in zip(runner.get_states(), chosen, strict=True)])

    for _ in range(PRUNING_LAPS):
        if not np.ptp(sizes := _sizes(runner)):
            break
        mark(sizes > sizes.min())
        yield from _lap(runner, pool, PRUNING_SWEEPS)
        mark(np.zeros(len(sizes), bool))


def grow(runner: Runner, pool: Executor) -> Iterator[int]:
    """Start the chains, and bring them to half of the rows. Yields the rows after each round."""
    num_rows = len(runner.problem.data.matrix)
    counts = steps(num_rows, runner.problem.data.num_columns)
    largest = _subsamples(runner, counts[-1])
    for count in counts:
        tables = [table[:count] for table in largest]
        room = SMALL_ROOM if count <= SMALL_ROOM < num_rows / FAR_LONGER else num_rows
        if count == counts[0]:
            runner.begin(pool, tables, room, {}, ENDLESS)
        else:
            runner.move_on(pool, tables, room, runner.get_states())
        yield from _settle(
            runner, pool, FIRST_LAP if count == counts[0] else max(LAP_WORK // count, SHORTEST_LAP)
        )
        if min(PRUNED_ROWS[0], counts[-1]) <= count <= PRUNED_ROWS[1]:
            yield from _prune(runner, pool)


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
