"""Whole sweeps, by Geweke's successive conditionals: new rows given the parameters, then a sweep."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from sip_numpyro.numerics.matrices.linalg import matvec
from sip_numpyro.sampler.chain import Chain, Plan
from sip_numpyro.sampler.recipe import Context
from sip_numpyro.sampler.sweep import sweep

from ..support.invariance import (
    FACTORED,
    GAPS,
    LEARNED,
    WITH_RHO,
    assert_invariant,
    covariances_of,
    with_gaps,
)
from ..support.marks import slow_unless

CASES = {
    "three columns, all learned, with gaps": (FACTORED, Plan(num_missing=4)),
    "three columns, sparse, rho": (replace(WITH_RHO, columns=3), Plan()),
    "random M, learned gamma, zeta and scale": (LEARNED, Plan(num_missing=4)),
    "sparse, rho, diagonal": (replace(WITH_RHO, covariance="diagonal"), Plan()),
    "tied": (replace(LEARNED, covariance="tied"), Plan(num_missing=4)),
    "spherical": (replace(LEARNED, covariance="spherical"), Plan(num_missing=4)),
    "paper's moves": (LEARNED, Plan("paper")),
    "paper's moves, sparse, rho, one column": (replace(WITH_RHO, columns=1), Plan("paper")),
    "fixed M": (replace(LEARNED, size="fixed"), Plan()),
    "fixed M, symmetric, rho": (replace(WITH_RHO, size="fixed"), Plan()),
}
USUAL = (
    "three columns, all learned, with gaps",
    "random M, learned gamma, zeta and scale",
    "paper's moves",
    "fixed M",
)


@pytest.mark.extended
@pytest.mark.parametrize("case", slow_unless(USUAL, CASES))
def test_geweke(case):
    check_sweeps(*CASES[case])


@pytest.mark.extended
@pytest.mark.parametrize("case", slow_unless(USUAL[:1], CASES))
def test_geweke_on_the_accelerator_path(case, accelerator_path):
    check_sweeps(*CASES[case])


@pytest.mark.extended
def test_geweke_with_the_sweep_of_a_long_table():
    check_sweeps(LEARNED, Plan(many_rows=True))


def check_sweeps(spec, plan):
    def move(rng, state, prior):
        mixture, labels = state.mixture, state.rows.flatten(state.labels)
        means, roots = (
            mixture.components.location[labels],
            jnp.linalg.cholesky(covariances_of(mixture, prior))[labels],
        )
        rows = state.rows.with_matrix(means + matvec(roots, rng.normal(*means.shape)))
        context = Context.of(with_gaps(rows) if plan.num_missing else rows, prior, plan)
        chain, outcome = sweep(rng.key(), Chain.new(mixture, 0), context)
        if plan.num_missing:
            rows = rows.with_matrix(rows.matrix().at[np.nonzero(GAPS)].set(outcome.imputed))
        return state._replace(rows=rows).moved(chain.mixture, outcome.labels)

    assert_invariant(spec, move, laps=8)
