"""Each move leaves the joint distribution invariant, for heavy tails, skew, limits and typed columns."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from sip_numpyro.moves.empty_birth_death import EmptyBirthDeath
from sip_numpyro.moves.imputation import Imputation
from sip_numpyro.moves.sequential.split_merge import SequentialSplitMerge
from sip_numpyro.sampler.chain import Chain, Plan
from sip_numpyro.sampler.recipe import Context
from sip_numpyro.sampler.sweep import sweep

from ..support.invariance import Only, hamiltonian_on_few_rows
from ..support.mixed import assert_invariant
from ..support.mixed_oracle import Shape
from ..support.oracle import Spec

CENSORED = Shape(Spec(columns=3, rows=6), rounded=(0,), limits=((0, -1, 1), (2, -0.5, np.inf)))
SHAPES = {
    "t": Shape(Spec(rows=8), "student_t"),
    "t-tied": Shape(Spec(rows=8, covariance="tied"), "student_t"),
    "t-spherical": Shape(Spec(rows=8, covariance="spherical"), "student_t"),
    "censored-tied": replace(CENSORED, spec=replace(CENSORED.spec, covariance="tied")),
    "skewed": Shape(Spec(rows=8), "skewed"),
    "censored": CENSORED,
    "censored-t": replace(CENSORED, family="student_t"),
    "censored-skewed": replace(CENSORED, family="skewed"),
    "classes": Shape(Spec(columns=0, rows=8), levels=(2, 3, 2)),
    "mixed": Shape(Spec(columns=1, rows=6), counts=2, levels=(3,)),
    "all": replace(
        CENSORED, spec=replace(CENSORED.spec, covariance="diagonal"), family="skewed", counts=1, levels=(2,)
    ),
}


def shapes(*quick, extended=()):
    marked = [pytest.param(name, marks=pytest.mark.extended) for name in extended]
    return pytest.mark.parametrize("name", [*quick, *marked])


def only(*names):
    return lambda seen: Only(*names, observed=seen)


def test_tails():
    assert_invariant(SHAPES["t"], only("update_tail_df"))


@shapes("t", extended=("t-tied", "t-spherical"))
def test_weighted_rows(name):
    assert_invariant(SHAPES[name], only("update_row_weights", "update_covariances", "update_means"))


@pytest.mark.extended
@pytest.mark.parametrize("name", ["covariances", "skewness", "locations"])
def test_skewed_components(name):
    assert_invariant(SHAPES["skewed"], only(f"update_{name}"), laps=10 if name == "covariances" else 20)


def test_counts():
    assert_invariant(SHAPES["mixed"], only("update_counts"))


def test_categories():
    assert_invariant(SHAPES["mixed"], only("update_probabilities"), laps=1)


@shapes(extended=("censored", "censored-t", "censored-skewed", "censored-tied"))
def test_censored_cells(name):
    assert_invariant(SHAPES[name], only("update_censored_cells"))


@pytest.mark.extended
def test_cells_of_a_transformed_column():
    """The first column is recorded as the exponential of its value, in whole steps from 0 to 4."""
    shape = Shape(Spec(columns=2, rows=6), logged=(0,), rounded=(0,), limits=((0, 0, 4),))
    assert_invariant(shape, only("update_censored_cells"))


def with_gaps(rows):
    cells = np.arange(rows.count * rows.blocks.shape[1]).reshape(rows.count, -1)
    return rows.with_matrix(jnp.where((cells % 7 < 3) & (cells < cells.size - 4), jnp.nan, rows.matrix()))


@shapes(extended=("t", "all"))
def test_imputation_of_parts(name):
    def move(rng, state, prior):
        return Imputation()(rng, state._replace(rows=with_gaps(state.rows)), prior)

    assert_invariant(SHAPES[name], lambda *_: move, laps=1)


@pytest.mark.extended
@pytest.mark.parametrize(
    "shape",
    [
        Shape(Spec(rows=10, cov_scale=12.0), "student_t"),
        Shape(Spec(columns=1, rows=10, cov_scale=12.0), levels=(3, 2)),
    ],
    ids=["t", "categories"],
)
def test_hamiltonian_of_parts(shape):
    assert_invariant(shape, lambda *_: hamiltonian_on_few_rows, laps=20)


def few_rows(shape, rows):
    return replace(shape, spec=replace(shape.spec, rows=rows))


@shapes(extended=("classes", "mixed", "skewed"))
def test_births_of_parts(name):
    assert_invariant(few_rows(SHAPES[name], 2), lambda *_: EmptyBirthDeath(0.4), laps=30)


@shapes(extended=("t", "t-tied", "skewed", "classes", "mixed"))
def test_refitted_split_merge(name):
    laps = 40 if name == "skewed" else 15  # so few rows say little about leans, so most tries fail
    assert_invariant(few_rows(SHAPES[name], 6), lambda *_: SequentialSplitMerge(3), laps=laps)


@pytest.mark.extended
def test_refitted_split_merge_of_a_fixed_number():
    shape = replace(SHAPES["mixed"], spec=Spec(columns=1, rows=6, size="fixed", symmetric=True))
    assert_invariant(shape, lambda *_: SequentialSplitMerge(3), laps=15)


@pytest.mark.slow
@shapes("all")
def test_a_sweep_with_gaps(name):
    def move_for(seen):
        def move(rng, state, prior):
            chain = Chain.new(state.mixture, 0, cells=state.rows.matrix())
            chain, outcome = sweep(rng.key(), chain, Context.of(with_gaps(seen), prior, Plan(num_missing=1)))
            return state._replace(rows=seen.with_matrix(chain.cells)).moved(chain.mixture, outcome.labels)

        return move

    assert_invariant(SHAPES[name], move_for, laps=3)
