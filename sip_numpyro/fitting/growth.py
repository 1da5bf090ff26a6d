"""The warm-up of a long table: each chain on a random subsample of its own, which grows.

Components come and go far more readily among few rows, and each step leaves a chain near the next posterior.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..sampler.chain import Chain
from ..sampler.problem import Problem
from ..sampler.transition import describe_start
from .runner import Runner, Step, Tables

# The first step has at least this many rows, and this many for each entry of a covariance.
FEWEST_ROWS, ROWS_PER_ENTRY = 1500, 10
FIRST_STAGE, SHORTEST_STAGE = 250, 16  # in sweeps
# A later stage has this many rows times sweeps for each component, and is never planned for fewer than these.
STAGE_WORK, FEWEST_COMPONENTS = 30_000, 20
# A step gets further stages while some chain gains or loses more components than this in one.
STEADY = 2
MOST_STAGES = 8
# The small steps of a far longer table get a program of their own.
SMALL_ROOM = 2**16
FAR_LONGER = 16
ENDLESS = 2**30
# Allocations are sure if two draws of them differ in no more than this share of any component's rows.
SURE = 0.02
PROBED_ROWS = 2**15


class Stage(NamedTuple):
    """How far the chains are with a stage of sweeps on a subsample."""

    num_rows: int
    done: int
    total: int
    number: int  # among the stages on these rows, from 1
    sizes_before: list[int]  # each chain's number of components


def steps(num_rows: int, num_columns: int) -> list[int]:
    fewest = min(max(FEWEST_ROWS, ROWS_PER_ENTRY * num_columns**2), num_rows // 2)
    return [num_rows >> halvings for halvings in range(30, 0, -1) if num_rows >> halvings >= fewest]


def later_stage(num_rows: int, num_components: int) -> int:
    """The sweeps of a stage after the first step. Each try at a split serves only one of the components."""
    return max(STAGE_WORK * max(num_components, FEWEST_COMPONENTS) // num_rows, SHORTEST_STAGE)


def on_new_rows(state: Chain, tables: Tables) -> Chain:
    """The state with the observed cells in place of the values behind other rows."""
    if state.cells is None:
        return state
    return state._replace(cells=np.nan_to_num(np.stack(tables))[..., : state.cells.shape[-1]])


class Subsamples:
    """Those of each chain, up to half of the rows. The shorter ones are the first rows of the longer."""

    def __init__(self, runner: Runner) -> None:
        self.runner, self.matrix, known = runner, runner.problem.data.table, runner.problem.data.known
        self.counts = steps(len(self.matrix), runner.problem.data.num_columns)

        def subsample(seed: np.ndarray) -> np.ndarray:
            order = np.random.default_rng(seed).permutation(len(self.matrix))
            if known:  # even the shortest has a row of every name
                order = order[np.argsort(~np.isin(order, known.first_rows), kind="stable")]
            return self.matrix[order[: self.counts[-1]]]

        self.longest = list(map(subsample, runner.start_keys))

    def tables(self, count: int) -> Tables:
        return [table[:count] for table in self.longest]

    def starter(self) -> Callable[[], Chain]:
        return self.runner.starter(self.tables(self.counts[0]), {}, ENDLESS)

    def stepper(self, count: int) -> Step:
        is_small = count <= SMALL_ROOM < len(self.matrix) / FAR_LONGER
        return self.runner.stepper(self.tables(count), SMALL_ROOM if is_small else len(self.matrix))

    def stage_after(self, stage: Stage | None, state: Chain) -> Stage | None:
        """The first stage follows None, and None follows the last."""
        sizes = state.mixture.size
        if stage is None:
            return Stage(self.counts[0], 0, FIRST_STAGE, 1, sizes.tolist())
        if np.abs(sizes - np.array(stage.sizes_before)).max() > STEADY and stage.number < MOST_STAGES:
            return Stage(stage.num_rows, 0, stage.total, stage.number + 1, sizes.tolist())
        if stage.num_rows == self.counts[-1]:
            return None
        count = self.counts[self.counts.index(stage.num_rows) + 1]
        return Stage(count, 0, later_stage(count, int(sizes.max())), 1, sizes.tolist())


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
