"""Each move leaves the joint distribution invariant, for each family that it serves."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import pytest

from sip_numpyro.moves import collapsed_allocations
from sip_numpyro.moves.allocations import Allocations
from sip_numpyro.moves.collapsed_allocations import CollapsedAllocations
from sip_numpyro.moves.components import ComponentUpdates
from sip_numpyro.moves.empty_birth_death import EmptyBirthDeath
from sip_numpyro.moves.guided.split_merge import GuidedSplitMerge
from sip_numpyro.moves.imputation import Imputation
from sip_numpyro.moves.move import NO_ROW, Several, State
from sip_numpyro.moves.repulsion_strength import RepulsionStrength
from sip_numpyro.moves.sequential import allocation, tries
from sip_numpyro.moves.sequential.split_merge import SequentialSplitMerge
from sip_numpyro.moves.weights import Weights
from sip_numpyro.numerics import moments, rows
from sip_numpyro.numerics.random_numbers import RandomNumbers
from sip_numpyro.sampler.chain import Chain, Plan
from sip_numpyro.sampler.recipe import Context
from sip_numpyro.sampler.sweep import Held, Outcome, sweep

from ..support import marks
from ..support.invariance import (
    FACTORED,
    LEARNED,
    WITH_RHO,
    Only,
    assert_invariant,
    custom_prior,
    hamiltonian_on_few_rows,
    with_gaps,
)
from ..support.monte_carlo import assert_mean
from ..support.oracle import Spec

each_covariance = pytest.mark.parametrize(
    "covariance",
    ["full", *(pytest.param(name, marks=pytest.mark.extended) for name in ("diagonal", "tied", "spherical"))],
)


@pytest.mark.parametrize("path", ["cpu", "accelerator"])
def test_allocations(path, monkeypatch):
    """The label-free features would barely notice a draw that favours the first slots."""
    monkeypatch.setenv("SIP_NUMPYRO_PATH", path)
    before, after = assert_invariant(Spec(), Allocations(), laps=1)
    assert_mean((after["allocations"] - before["allocations"]).mean(1), 0, "the rows' slots")


@each_covariance
def test_means(covariance):
    assert_invariant(Spec(zeta=2.0, covariance=covariance), Only("update_means"))


@each_covariance
def test_covariances(covariance):
    assert_invariant(Spec(columns=5, cov_df=8.0, covariance=covariance), Only("update_covariances"), laps=1)


@pytest.mark.parametrize(("num_pairs", "symmetric"), [(0, False), (4, False), (4, True)])
def test_weights(num_pairs, symmetric):
    assert_invariant(Spec(gamma=1.5, rate=4.0, symmetric=symmetric), Weights(num_pairs))


@pytest.mark.parametrize(
    ("name", "spec"),
    [("gamma", LEARNED), ("gamma", WITH_RHO), ("zeta", LEARNED)],
    ids=["gamma", "rho", "zeta"],
)
def test_repulsions(name, spec):
    assert_invariant(spec, RepulsionStrength(name, 0.7))


@each_covariance
def test_cov_scale(covariance):
    assert_invariant(replace(LEARNED, covariance=covariance), Only("update_scale"))


@pytest.mark.parametrize("covariance", ["full", pytest.param("tied", marks=pytest.mark.extended)])
def test_cov_scale_and_factor(covariance):
    assert_invariant(replace(FACTORED, covariance=covariance), Only("update_scale_and_factor"))


def test_empty_birth_death():
    assert_invariant(Spec(rows=3), EmptyBirthDeath(0.3, redraws_weights=True), laps=20)


@each_covariance
def test_empty_birth_death_that_rescales_the_weights(covariance):
    assert_invariant(Spec(rows=3, covariance=covariance), EmptyBirthDeath(0.3), laps=20)


@each_covariance
def test_hamiltonian(covariance):
    assert_invariant(Spec(rows=10, cov_scale=12.0, covariance=covariance), hamiltonian_on_few_rows, laps=20)


@each_covariance
def test_sequential_split_merge(covariance):
    assert_invariant(Spec(rows=8, covariance=covariance), SequentialSplitMerge(6))


@pytest.mark.extended
def test_splits_from_outliers():
    """So few rows have no outlier, so the rows get most uneven weights by their rank in one column."""

    def move(rng, state, prior):
        cells = state.rows.blocks[:, 0]
        weights = 4.0 ** (cells[..., None] > cells[:, None, : state.rows.count]).sum(-1)
        return SequentialSplitMerge(6, anchor_weights=weights)(rng, state, prior)

    assert_invariant(Spec(rows=8), move, laps=20)


@pytest.mark.extended
@pytest.mark.parametrize("path", ["cpu", "accelerator"])
def test_blocks_of_several_rows(path, monkeypatch):
    """Faster growth gives so few rows blocks of one to eight, and more of the merges pass a milder screening.

    The rows are also so many that new divisions of a few are refused.
    """
    monkeypatch.setenv("SIP_NUMPYRO_PATH", path)
    monkeypatch.setattr(allocation, "GROWTH", 0.7)
    monkeypatch.setattr(allocation, "block_width", lambda *_: 8)
    monkeypatch.setattr(tries, "MOST_SCREENING", 1.5)
    assert_invariant(Spec(rows=17), SequentialSplitMerge(6))


@pytest.mark.extended
def test_new_divisions_that_keep_some_rows(monkeypatch):
    monkeypatch.setattr(tries, "SPLIT_SHARE", 0.0)
    monkeypatch.setattr(tries, "MERGE_SHARE", 0.0)
    monkeypatch.setattr(tries, "MOST_KEPT", 4.0)
    assert_invariant(Spec(rows=12, cov_scale=12.0), SequentialSplitMerge(6))


@pytest.mark.extended
@marks.each_covariance(usual=["full"])
def test_sequential_split_merge_of_a_fixed_number(covariance):
    spec = Spec(rows=6, covariance=covariance, size="fixed", symmetric=True, columns=3, cov_df=4.0)
    assert_invariant(spec, SequentialSplitMerge(6))


@pytest.mark.parametrize("covariance", ["full", pytest.param("diagonal", marks=pytest.mark.extended)])
def test_collapsed_allocations(covariance):
    spec = Spec(rows=8, columns=3, zeta=2.0, covariance=covariance)
    assert_invariant(spec, Several(CollapsedAllocations(), ComponentUpdates()))


@pytest.mark.extended
def test_collapsed_allocations_of_some_rows(monkeypatch):
    """Those of a long table, here five of eight, which are drawn three at a time."""
    monkeypatch.setattr(collapsed_allocations, "MOST_ROWS", 5)
    monkeypatch.setattr(collapsed_allocations, "CPU_WIDTH", 3)
    assert_invariant(Spec(rows=8, columns=3, zeta=2.0), Several(CollapsedAllocations(), ComponentUpdates()))


@pytest.mark.extended
@pytest.mark.parametrize("name", ["langevin_steps", "prior_draws"])
def test_generic_components(name):
    assert_invariant(Spec(), Only(name), laps=4, prior=custom_prior(Spec()))


@pytest.mark.extended
def test_shared_parameters():
    spec = Spec(covariance="tied")
    assert_invariant(spec, Only("shared_steps"), laps=3, prior=custom_prior(spec))


@pytest.mark.extended
def test_guided_split_merge_of_a_custom_family():
    assert_invariant(Spec(rows=8), GuidedSplitMerge(), laps=12, prior=custom_prior(Spec()))


@pytest.mark.extended
def test_sequential_split_merge_of_a_custom_family():
    def move(rng, state, prior):
        estimates = prior.family.allocator.row_estimates(state.rows)
        return SequentialSplitMerge(6, row_estimates=estimates)(rng, state, prior)

    assert_invariant(Spec(rows=8), move, laps=3, prior=custom_prior(Spec()))


@pytest.mark.extended
def test_a_fixed_number_among_more_slots():
    moves = Several(Allocations(), SequentialSplitMerge(4), ComponentUpdates(0.5), Weights(4))
    moves = Several(moves, RepulsionStrength("gamma", 0.7))
    assert_invariant(replace(LEARNED, size="fixed", capacity=3, rows=6), moves, laps=5, slots=5)


@each_covariance
def test_imputation(covariance):
    def move(rng, state, prior):
        return Imputation()(rng, state._replace(rows=with_gaps(state.rows)), prior)

    assert_invariant(Spec(covariance=covariance), move, laps=1)


def test_the_accelerator_path(accelerator_path):
    """The moves that have a form of their own there."""
    moves = Several(Allocations(), CollapsedAllocations(), ComponentUpdates(0.5), Weights(4))
    assert_invariant(Spec(zeta=2.0, gamma=1.5, columns=3), moves, laps=5)


@pytest.mark.extended
@pytest.mark.parametrize("scatter", [False, True])
def test_the_forms_for_many_rows(scatter, monkeypatch):
    """Lowered limits give them to few rows, in two blocks and an empty one."""
    for name, value in {"LONG": 1, "MIN_BLOCK_ROWS": 16, "CPU_BLOCK_CELLS": 1}.items():
        monkeypatch.setattr(rows, name, value)
    monkeypatch.setattr(moments, "LONG_BLOCK", 1)
    monkeypatch.setattr(moments, "SUMS_SLOWLY", scatter)
    moves = Several(Allocations(), SequentialSplitMerge(2), ComponentUpdates(0.5))

    def move(rng, state, prior):
        seen = state.rows
        longer = replace(seen, blocks=jnp.concatenate([seen.blocks, seen.blocks[:1]]), count=48)
        moved = moves(rng, state._replace(rows=longer).moved(state.mixture), prior)
        return state.moved(moved.mixture, moved.labels[:2])

    assert_invariant(Spec(rows=18), move, laps=5)


@pytest.mark.extended
def test_rows_on_two_devices():
    """A named batch stands in for the devices, of which the first has five rows and the second four."""
    moves = Several(SequentialSplitMerge(4), CollapsedAllocations(), ComponentUpdates(0.5))
    moves = Several(hamiltonian_on_few_rows, Allocations(), moves)

    def move(rng, state, prior):
        key = rng.key()

        def on_device(matrix, labels):
            own = replace(rows.Rows.of(matrix, ("rows",)), total_count=jnp.int32(9))
            labels = jnp.where(own.valid, own.unflatten(labels), NO_ROW)
            moved = moves(RandomNumbers(key, 256), State.of(state.mixture, own, prior, labels), prior)
            return moved.mixture, own.flatten(moved.labels)

        dealt = jnp.arange(10).reshape(5, 2).T % 9
        each = state.rows.matrix()[dealt], state.rows.flatten(state.labels)[dealt]
        mixtures, labels = jax.vmap(on_device, axis_name="rows")(*each)
        labels = jnp.where(state.rows.valid, state.rows.unflatten(labels.T.ravel()[:9]), NO_ROW)
        return state.moved(jax.tree.map(lambda x: x[0], mixtures), labels)

    assert_invariant(Spec(rows=9), move, laps=5)


@pytest.mark.extended
def test_held_allocations():
    """The first sweep draws them, and the two after it see only their tally."""

    def move(rng, state, prior):
        context = Context.of(state.rows, prior, Plan(many_rows=True))

        def step(carry, inputs):
            (chain, last), (key, age) = carry, inputs
            return sweep(key, chain, context, Held(last, age, 3)), None

        start = (
            Chain.new(state.mixture, 0),
            Outcome.blank(state.mixture, context)._replace(labels=state.labels),
        )
        (chain, outcome), _ = jax.lax.scan(step, start, (rng.key(3), jnp.arange(3)))
        return state.moved(chain.mixture, outcome.labels)

    assert_invariant(replace(LEARNED, size="fixed"), move, laps=2)
