"""Each move leaves invariant the joint distribution given that some rows' partition is known."""

import pytest

from sip_numpyro.moves.allocations import Allocations
from sip_numpyro.moves.collapsed_allocations import CollapsedAllocations
from sip_numpyro.moves.components import ComponentUpdates
from sip_numpyro.moves.empty_birth_death import EmptyBirthDeath
from sip_numpyro.moves.guided.split_merge import GuidedSplitMerge
from sip_numpyro.moves.imputation import Imputation
from sip_numpyro.moves.known_labels import NameSwaps
from sip_numpyro.moves.move import Several
from sip_numpyro.moves.sequential.split_merge import SequentialSplitMerge
from sip_numpyro.moves.weights import Weights

from ..support.invariance import assert_invariant, custom_prior, hamiltonian_on_few_rows, with_gaps
from ..support.oracle import Spec

pytestmark = pytest.mark.extended


def imputation(rng, state, prior):
    return Imputation()(rng, state._replace(rows=with_gaps(state.rows)), prior)


MOVES = {
    "allocations": (Spec(), Several(Allocations(), CollapsedAllocations(), ComponentUpdates()), 2),
    "imputation": (Spec(), imputation, 1),
    "swaps": (Spec(cov_scale=12.0), NameSwaps(), 3),
    "hamiltonian": (Spec(rows=10, cov_scale=12.0), hamiltonian_on_few_rows, 20),
    "weights": (Spec(), Weights(4), 3),
    "paper": (Spec(), EmptyBirthDeath(0.3, redraws_weights=True), 20),
    "empty": (Spec(), EmptyBirthDeath(0.3), 20),
    "guided": (Spec(rows=8), GuidedSplitMerge(), 12),
    "sequential": (Spec(rows=8), SequentialSplitMerge(6), 10),
    "fixed": (Spec(rows=8, size="fixed", symmetric=True), SequentialSplitMerge(6), 10),
}


@pytest.mark.parametrize("name", MOVES)
def test_known_labels(name):
    spec, move, laps = MOVES[name]
    prior = custom_prior(spec) if name == "guided" else None
    assert_invariant(spec, move, laps, prior, known=[1, -1, 0, 1, *[-1] * (spec.rows - 4)])


def test_one_rate_of_labelling():
    """For labels that a rule on the cells gave out."""
    moves = Several(NameSwaps(), Allocations(), EmptyBirthDeath(0.3), SequentialSplitMerge(4), Weights(4))
    assert_invariant(Spec(rows=8), moves, known=[1, -1, 0, 1, -1, -1, -1, -1], has_own_rates=False)
