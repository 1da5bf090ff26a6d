"""Whether moves leave the joint distribution invariant.

Exact draws of parameters, allocations and rows come from the oracle. After any number of valid moves they
are still exact draws, so every feature's mean change over the independent replicates is zero.
"""

import dataclasses
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from sip_numpyro.model.binding import prior_of
from sip_numpyro.model.likelihood import Drawn
from sip_numpyro.model.state import Mixture
from sip_numpyro.moves import hamiltonian
from sip_numpyro.moves.allocations import Allocations
from sip_numpyro.moves.components import ComponentUpdates
from sip_numpyro.moves.move import NO_ROW, Move, State
from sip_numpyro.numerics.random_numbers import RandomNumbers
from sip_numpyro.numerics.rows import Rows

from . import models, oracle
from .monte_carlo import assert_mean
from .oracle import Spec

REPLICATES = 6000
LEARNED = Spec(gamma=(4.0, 6.0), zeta=(4.0, 4.0), cov_scale=(6.0, 2.0))
WITH_RHO = Spec(gamma=(4.0, 8.0), zeta=None, rho=2.0, size="sparse", rate=6.0, symmetric=True)
FACTORED = dataclasses.replace(LEARNED, cov_factor=True, columns=3)
BY_SLOT = ("weights", "means", "covariances")
GAPS = np.array([[True, False], [False, True], [True, True], [False, False], [False, False]])


def with_gaps(rows):
    return rows.with_matrix(rows.matrix().at[np.nonzero(GAPS)].set(jnp.nan))


def custom_prior(spec):
    return prior_of(models.with_custom_gaussian(models.from_spec(spec).settings, spec.columns), spec.columns)


def labelled_draws(spec, codes, has_own_rates):
    """Exact draws given the known labels, by rejection, with the named components moved to the front.

    With their own rates, the names pick any components, and their rows are drawn from those. Without, the
    rows must happen to fall as the names do.
    """
    draws, named = oracle.draw_joint(spec, 25 * REPLICATES), np.flatnonzero(codes >= 0)
    each, rng = np.arange(25 * REPLICATES)[:, None], np.random.default_rng(1)
    if has_own_rates:
        slots = rng.integers(spec.capacity, size=(len(each), codes.max() + 1))[:, codes[named]]
        draws["allocations"][:, named] = slots
        normals = rng.normal(size=(*slots.shape, spec.columns, 1))
        deviations = (np.linalg.cholesky(draws["covariances"][each, slots]) @ normals)[..., 0]
        draws["y"][:, named] = draws["means"][each, slots] + deviations
    labels = draws["allocations"][:, named]
    agrees = ((labels[:, :, None] == labels[:, None]) == (codes[named, None] == codes[named])).all((1, 2))
    agrees &= (draws["weights"][each, labels] > 0).all(1)
    draws = {name: x[agrees][:REPLICATES] for name, x in draws.items()}
    ranks, each = np.tile(np.arange(spec.capacity), (REPLICATES, 1)), each[:REPLICATES]
    ranks[each, draws["allocations"][:, named]] = codes[named] - spec.capacity
    order = ranks.argsort(1)
    draws |= {name: draws[name][each, order] for name in BY_SLOT}
    return draws | {"allocations": order.argsort(1)[each, draws["allocations"]]}


def padded(draws, slots):
    extra = slots - draws["weights"].shape[1]
    more = {name: np.repeat(draws[name][:, :1] * (name != "weights"), extra, 1) for name in BY_SLOT}
    return draws | {name: np.concatenate([draws[name], x], 1) for name, x in more.items()}


def _state_of(draw, prior):
    live, family = draw["weights"] > 0, prior.family
    sites = {
        **draw,
        "weights": jnp.where(live, draw["weights"], 1),
        "root": jnp.linalg.cholesky(draw["covariances"]),
    }
    if family.sites.shared_by_user:
        sites["root"] = sites["root"][0]
    if family.user_code is None and not family.covariance.scale_shape:
        sites["cov_scale"] = draw["cov_scale"][0]
    components, shared, _ = Drawn.from_sites(family, sites)
    rows = Rows.of(draw["y"])
    labels = jnp.where(rows.valid, rows.unflatten(draw["allocations"].astype(jnp.int32)), NO_ROW)
    return Mixture(live.sum(dtype=jnp.int32), components, draw["gamma"], draw["zeta"], shared), rows, labels


def covariances_of(mixture, prior):
    sites = prior.family.sites.from_params(mixture.components.params, mixture.shared)
    if "root" in sites:
        return sites["root"] @ sites["root"].mT + jnp.zeros((mixture.capacity, 1, 1))
    return sites["covariances"] if "covariances" in sites else jax.vmap(jnp.diag)(sites["variances"])


class Only(Move):
    """Some of the family's updates, by the names of their functions."""

    def __init__(self, *names, observed=None):
        self.names, self.move = names, ComponentUpdates(0.5, observed)

    def __call__(self, rng, state, prior):
        def name_of(step):  # a product of families binds its factors' steps
            return (step.args[1] if isinstance(step, functools.partial) else step).__name__

        chosen = [update for update in prior.family.updates if name_of(update.step) in self.names]
        assert len(chosen) == len(self.names)
        with mock.patch.object(type(prior.family), "updates", chosen):
            return self.move(rng, state, prior)


def hamiltonian_on_few_rows(rng, state, prior):
    """Components of a few rows take part, and whether a trajectory starts is always left to chance."""
    with mock.patch.multiple(hamiltonian, FEWEST_ROWS=(1.0, 3.0), STEPS=(2, 6), FULL_OVERLAP=0.5):
        return hamiltonian.Hamiltonian()(rng, state, prior)


def repeated(move, laps, key, prior, *start):
    """The mixture, the rows and the labels after that many laps."""

    def lap(index, carry):
        rng, (mixture, rows, labels) = RandomNumbers(jax.random.fold_in(key, index), 256), carry
        state = move(rng, State.of(mixture, rows, prior, labels), prior)
        state = Allocations()(rng, state, prior) if state.labels is None else state
        return state.mixture, state.rows, state.labels

    return jax.lax.fori_loop(0, laps, lap, start)


def each_replicate(function, *draws):
    """``function`` of a key and one of each of the draws. A GPU would take hours over them one by one."""
    inputs = jax.random.split(jax.random.key(0), REPLICATES), *draws
    return jax.lax.map(function, inputs, batch_size=None if jax.default_backend() == "cpu" else REPLICATES)


def assert_invariant(spec, move, laps=10, prior=None, known=None, slots=None, has_own_rates=True):
    """Returns the draws before and after.

    ``known`` has a code or -1 for each row. A fixed number of components is padded to ``slots``.
    """
    before = (
        labelled_draws(spec, np.array(known), has_own_rates) if known else oracle.draw_joint(spec, REPLICATES)
    )
    before = oracle.with_all_sites(padded(before, slots or spec.capacity))
    prior = prior or prior_of(models.from_spec(spec), spec.columns)
    prior = dataclasses.replace(prior, capacity=slots or spec.capacity, num_known=max(known or [-1]) + 1)
    prior = dataclasses.replace(prior, has_own_rates=bool(known) and has_own_rates)

    def replicate(inputs):
        key, draw = inputs
        mixture, rows, labels = _state_of(draw, prior)
        if known:
            rows = dataclasses.replace(
                rows, known=jnp.where(rows.valid, rows.unflatten(jnp.array(known, jnp.int32)), -1)
            )
        mixture, rows, labels = repeated(move, laps, key, prior.for_rows(rows), mixture, rows, labels)
        return {
            "weights": jnp.where(mixture.live, jnp.exp(mixture.components.log_weight), 0),
            "means": mixture.components.location,
            "covariances": covariances_of(mixture, prior),
            "allocations": rows.flatten(labels),
            "y": rows.matrix(),
            "gamma": mixture.gamma,
            "zeta": mixture.zeta,
            "cov_factor": mixture.shared.get("cov_factor", draw["cov_factor"]),
            "cov_scale": jnp.broadcast_to(
                mixture.shared.get("cov_scale", draw["cov_scale"]), (spec.columns,)
            ),
        }

    after = each_replicate(replicate, before)
    assert_no_drift(oracle.features(before), oracle.features(after))
    for row in np.flatnonzero(np.array(known or ()) >= 0):
        moved = np.count_nonzero(after["allocations"][:, row] != known[row])
        assert moved == 0, f"a known label: off by {moved} replicates"
    return before, after


def assert_no_drift(old, new):
    changes = {name: np.asarray(new[name], float) - old[name] for name in old}
    assert np.mean(np.abs(list(changes.values())).max(0) > 1e-3) > 0.3, "the move hardly moves"
    for name, change in changes.items():
        # A feature that the move leaves alone still passes through float32 factorisations.
        assert_mean(change, 0, name, rounding=1e-4)
