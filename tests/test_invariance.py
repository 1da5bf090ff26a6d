"""Each move, and each whole sweep, leaves the joint distribution invariant.

Exact draws of parameters, allocations and rows come from the oracle. After any number of valid moves they
are still exact draws, so every feature's mean change over the independent replicates is zero.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sip_numpyro.model.noise import with_noise
from sip_numpyro.model.rows import Rows, log_mixture_density
from sip_numpyro.model.state import Components, Mixture
from sip_numpyro.sampler import gaussian_components, generic_components, hyperparameters
from sip_numpyro.sampler.allocations import NO_ROW, allocate, count_rows
from sip_numpyro.sampler.empty_birth_death import empty_birth_death
from sip_numpyro.sampler.guided_split_merge import guided_split_merge
from sip_numpyro.sampler.imputation import impute
from sip_numpyro.sampler.jumps import Scored, jump, log_shared_prior
from sip_numpyro.sampler.sweep import Plan, new_chain, sweep
from sip_numpyro.sampler.weights import update_weights

from . import models, oracle
from .monte_carlo import assert_mean
from .oracle import Spec

REPLICATES = 6000
LEARNED = Spec(gamma=(4.0, 6.0), zeta=(4.0, 4.0), cov_scale=(6.0, 2.0))
TIED = Spec(gamma=(4.0, 8.0), zeta=None, rho=2.0, size="sparse", rate=6.0, symmetric=True)
GAPS = np.array([[True, False], [False, True], [True, True], [False, False], [False, False]])


def assert_invariant(spec, move, laps=10, custom=False):
    """``move(noise, mixture, labels, rows, prior)`` returns the first three again; labels may be None."""
    before = oracle.draw_joint(spec, REPLICATES)
    model = models.from_spec(spec)
    prior = (models.with_custom_gaussian(model.settings, spec.columns) if custom else model)._prior(
        spec.columns
    )
    family = prior.family

    def replicate(inputs):
        key, draw = inputs
        covariances, live = draw["covariances"], draw["weights"] > 0
        sites = {
            **draw,
            "variances": jnp.diagonal(covariances, 0, 1, 2),
            "root": jnp.linalg.cholesky(covariances),
        }
        components = Components(
            jnp.log(jnp.where(live, draw["weights"], 1)), draw["means"], family.from_sites(sites)
        )
        mixture = Mixture(
            live.sum(dtype=jnp.int32), components, draw["gamma"], draw["zeta"], draw["cov_scale"]
        )
        rows = Rows.of(draw["y"])
        labels = jnp.where(rows.valid, rows.unflatten(draw["allocations"].astype(jnp.int32)), NO_ROW)

        def lap(noise, mixture, labels, rows):
            mixture, labels, rows = move(noise, mixture, labels, rows, prior)
            return mixture, allocate(noise, mixture, rows, family) if labels is None else labels, rows

        def step(index, state):
            return with_noise(jax.random.fold_in(key, index), lambda noise: lap(noise, *state))

        mixture, labels, rows = jax.lax.fori_loop(0, laps, step, (mixture, labels, rows))
        (spread,) = family.to_sites(mixture.components.params).values()
        return {
            "weights": jnp.where(mixture.live, jnp.exp(mixture.components.log_weight), 0),
            "means": mixture.components.location,
            "covariances": spread @ spread.mT
            if custom
            else jax.vmap(jnp.diag)(spread)
            if spec.diagonal
            else spread,
            "allocations": rows.flatten(labels),
            "y": rows.matrix(),
            **{name: getattr(mixture, name) for name in ("gamma", "zeta", "cov_scale")},
        }

    after = jax.lax.map(replicate, (jax.random.split(jax.random.key(0), REPLICATES), before))
    old, new = oracle.features(before), oracle.features(after)
    changes = {name: np.asarray(new[name], float) - old[name] for name in old}
    assert np.mean(np.abs(list(changes.values())).max(0) > 1e-3) > 0.3, "the move hardly moves"
    for name, change in changes.items():
        # A feature that the move leaves alone still passes through float32 factorisations.
        assert_mean(change, 0, name, rounding=1e-4)


def test_allocations():
    assert_invariant(Spec(), lambda noise, mixture, labels, rows, prior: (mixture, None, rows), laps=1)


@pytest.mark.parametrize("diagonal", [False, True])
def test_means(diagonal):
    def move(noise, mixture, labels, rows, prior):
        tally = gaussian_components.tally_rows(mixture, labels, rows, prior.family)
        return gaussian_components.update_means(noise, mixture, tally, prior.family, 0.5)[0], labels, rows

    assert_invariant(Spec(zeta=2.0, diagonal=diagonal), move)


def test_covariances():
    def move(noise, mixture, labels, rows, prior):
        tally = gaussian_components.tally_rows(mixture, labels, rows, prior.family)
        return gaussian_components.update_covariances(noise, mixture, tally, prior.family)[0], labels, rows

    assert_invariant(Spec(columns=5, cov_df=8.0), move, laps=1)


@pytest.mark.parametrize(("num_pairs", "symmetric"), [(0, False), (4, False), (4, True)])
def test_weights(num_pairs, symmetric):
    def move(noise, mixture, labels, rows, prior):
        return update_weights(noise, mixture, count_rows(labels, rows, 4), prior, num_pairs)[0], labels, rows

    assert_invariant(Spec(gamma=1.5, rate=4.0, symmetric=symmetric), move)


@pytest.mark.parametrize(
    ("name", "spec"), [("gamma", LEARNED), ("gamma", TIED), ("zeta", LEARNED)], ids=["gamma", "rho", "zeta"]
)
def test_repulsions(name, spec):
    update = getattr(hyperparameters, f"update_{name}")
    assert_invariant(
        spec,
        lambda noise, mixture, labels, rows, prior: (update(noise, mixture, prior, 0.7)[0], labels, rows),
    )


def test_cov_scale():
    def move(noise, mixture, labels, rows, prior):
        return hyperparameters.update_cov_scale(noise, mixture, prior)[0], labels, rows

    assert_invariant(LEARNED, move)


def test_empty_birth_death():
    def move(noise, mixture, labels, rows, prior):
        return *empty_birth_death(noise, mixture, labels, count_rows(labels, rows, 4), prior, 0.3)[:2], rows

    assert_invariant(Spec(rows=3), move, laps=20)


def jumps(tries):
    def move(noise, mixture, labels, rows, prior):
        size_terms = prior.size_terms(mixture.gamma, mixture.zeta)
        return jump(noise, mixture, rows, prior, size_terms, tries, 0.4)[0].mixture, None, rows

    return move


def test_birth_death():
    assert_invariant(Spec(), jumps((4, 0)))


@pytest.mark.parametrize(
    "kind", ["full", *(pytest.param(kind, marks=pytest.mark.extended) for kind in ("diagonal", "custom"))]
)
def test_split_merge(kind):
    spec = Spec(diagonal=kind == "diagonal", cov_scale=12.0, zeta=2.0, rows=3)
    assert_invariant(spec, jumps((0, 6)), custom=kind == "custom")


def test_guided_split_merge():
    def move(noise, mixture, labels, rows, prior):
        terms = prior.size_terms(mixture.gamma, mixture.zeta)
        scored = Scored(
            mixture, log_shared_prior(mixture, prior, terms), log_mixture_density(prior.family, mixture, rows)
        )
        return guided_split_merge(noise, scored, rows, prior, terms, jnp.array(False))[0], None, rows

    assert_invariant(Spec(rows=8), move, laps=30)


@pytest.mark.parametrize("name", ["langevin", "refresh"])
def test_generic_components(name):
    def move(noise, mixture, labels, rows, prior):
        result = getattr(generic_components, name)(noise, mixture, labels, rows, prior.family)
        return result[0] if name == "langevin" else result, labels, rows

    assert_invariant(Spec(), move, laps=4, custom=True)


def with_gaps(rows):
    return Rows.of(jnp.where(GAPS, jnp.nan, rows.matrix()))


@pytest.mark.parametrize("diagonal", [False, True])
def test_imputation(diagonal):
    def move(noise, mixture, labels, rows, prior):
        return mixture, None, impute(noise, mixture, with_gaps(rows), prior.family)

    assert_invariant(Spec(diagonal=diagonal), move, laps=1)


GEWEKE = {
    "random M, learned gamma, zeta and scale, with gaps": (LEARNED, Plan(num_gaps=4)),
    "sparse, rho, diagonal": (dataclasses.replace(TIED, diagonal=True), Plan()),
    "paper's moves": (LEARNED, Plan("paper")),
    "paper's moves, sparse, rho, one column": (dataclasses.replace(TIED, columns=1), Plan("paper")),
    "fixed M": (dataclasses.replace(LEARNED, size="fixed"), Plan()),
    "fixed M, symmetric, rho": (dataclasses.replace(TIED, size="fixed"), Plan()),
}


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=() if "gaps" in case else pytest.mark.extended) for case in GEWEKE]
)
def test_geweke(case):
    """Successive conditionals: a whole sweep, then new rows given the parameters and allocations."""
    spec, plan = GEWEKE[case]

    def move(noise, mixture, labels, rows, prior):
        own = jax.tree.map(lambda x: x[rows.flatten(labels)], mixture.components)
        deviations = jnp.linalg.solve(own.params, noise.normal(*own.params.shape[:-1], 1))
        rows = Rows.of(own.location + deviations.reshape(own.location.shape))
        seen = with_gaps(rows) if plan.num_gaps else rows
        chain, outcome = sweep(noise, new_chain(mixture, jnp.array(0)), seen, prior, plan)
        if plan.num_gaps:
            rows = Rows.of(rows.matrix().at[np.nonzero(GAPS)].set(outcome.imputed))
        return chain.mixture, outcome.labels, rows

    assert_invariant(spec, move, laps=8)
