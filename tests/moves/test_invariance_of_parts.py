"""Each move leaves the joint distribution invariant, for heavy tails, skew, limits and typed columns."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from sip_numpyro.moves.birth_death import BirthDeath
from sip_numpyro.moves.coarse_cells import CoarseCells
from sip_numpyro.moves.column_walks import ColumnWalks
from sip_numpyro.moves.core_updates import CoreUpdate
from sip_numpyro.moves.gaps import Gaps
from sip_numpyro.moves.guided_split_merge import GuidedSplitMerge
from sip_numpyro.moves.jumps import Jumps
from sip_numpyro.moves.leans import Lean
from sip_numpyro.moves.means import Means
from sip_numpyro.moves.move import State
from sip_numpyro.moves.on_part import OnPart
from sip_numpyro.moves.redraws import Redraw
from sip_numpyro.moves.sequential_split_merge import SequentialSplitMerge
from sip_numpyro.moves.slides import Slide
from sip_numpyro.moves.split_merge import SplitMerge
from sip_numpyro.moves.tails import Tails
from sip_numpyro.sampler.chain import Chain, Plan
from sip_numpyro.sampler.sweep import sweep

from ..support.mixed import assert_invariant
from ..support.mixed_oracle import Shape
from ..support.oracle import Spec

COARSE = Shape(Spec(columns=3, rows=6), rounded=(0,), limits=((0, -1, 1), (2, -0.5, np.inf)))
SHAPES = {
    "t": Shape(Spec(rows=8), "student_t"),
    "skewed": Shape(Spec(rows=8), "skewed"),
    "coarse": COARSE,
    "coarse-t": replace(COARSE, family="student_t"),
    "coarse-skewed": replace(COARSE, family="skewed"),
    "classes": Shape(Spec(columns=0, rows=8), levels=(2, 3, 2)),
    "mixed": Shape(Spec(columns=1, rows=6), counts=2, levels=(3,)),
    "all": replace(
        COARSE, spec=replace(COARSE.spec, covariance="diagonal"), family="skewed", counts=1, levels=(2,)
    ),
}


def shapes(*quick, extended=()):
    marked = [pytest.param(name, marks=pytest.mark.extended) for name in extended]
    return pytest.mark.parametrize("name", [*quick, *marked])


def on_part(move, index=0):
    return lambda family, seen: OnPart(move, index)


def test_tails():
    assert_invariant(SHAPES["t"], on_part(Tails()))


@shapes("t", extended=("skewed",))
def test_core_update(name):
    assert_invariant(SHAPES[name], on_part(CoreUpdate(Means(0.5) if name == "t" else None)))


@pytest.mark.extended
def test_leans():
    assert_invariant(SHAPES["skewed"], on_part(Lean()), laps=20)


@pytest.mark.extended
def test_slides():
    assert_invariant(SHAPES["skewed"], on_part(Slide()), laps=20)


def test_column_walks():
    assert_invariant(SHAPES["mixed"], on_part(ColumnWalks(), 1))


def test_redraws():
    assert_invariant(SHAPES["mixed"], on_part(Redraw(), 2), laps=1)


@shapes(extended=("coarse", "coarse-t", "coarse-skewed"))
def test_coarse_cells(name):
    assert_invariant(
        SHAPES[name], lambda family, seen: OnPart(CoarseCells.of(family, family.parts[0], seen), 0)
    )


def with_gaps(rows):
    cells = np.arange(rows.count * rows.blocks.shape[1]).reshape(rows.count, -1)
    return rows.with_matrix(jnp.where((cells % 7 < 3) & (cells < cells.size - 4), jnp.nan, rows.matrix()))


@shapes(extended=("t", "all"))
def test_gaps_of_parts(name):
    def move(noise, state, prior):
        return Gaps()(noise, state._replace(rows=with_gaps(state.rows)), prior)

    assert_invariant(SHAPES[name], lambda *_: move, laps=1)


def few_rows(shape, rows):
    return replace(shape, spec=replace(shape.spec, rows=rows))


@shapes(extended=("classes", "mixed", "skewed"))
def test_blind_jumps(name):
    assert_invariant(few_rows(SHAPES[name], 2), lambda *_: Jumps(BirthDeath(1, 0.4), SplitMerge(6)))


@shapes(extended=("t", "skewed", "classes", "mixed"))
def test_refitted_split_merge(name):
    laps = 40 if name == "skewed" else 15  # so few rows say little about leans, so most tries fail
    assert_invariant(few_rows(SHAPES[name], 6), lambda *_: SequentialSplitMerge(3), laps=laps)


@pytest.mark.extended
def test_refitted_split_merge_of_a_fixed_number():
    shape = replace(SHAPES["mixed"], spec=Spec(columns=1, rows=6, size="fixed", symmetric=True))
    assert_invariant(shape, lambda *_: SequentialSplitMerge(3), laps=15)


@shapes(extended=("classes", "mixed"))
def test_guided_split_merge_of_parts(name):
    assert_invariant(few_rows(SHAPES[name], 4), lambda *_: GuidedSplitMerge(), laps=30)


@pytest.mark.slow
@shapes("all")
def test_a_sweep_with_gaps(name):
    def move_for(family, seen):
        def move(noise, state, prior):
            chain = Chain.new(state.mixture, 0, cells=state.rows.matrix())
            chain, outcome = sweep(noise, chain, with_gaps(seen), prior, Plan(num_gaps=1))
            return (State(chain.mixture, seen.with_matrix(chain.cells), outcome.labels),)

        return move

    assert_invariant(SHAPES[name], move_for, laps=3)
