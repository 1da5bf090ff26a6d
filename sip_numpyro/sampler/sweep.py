"""One sweep: the moves of the recipe, one after another."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..families.updates import log_own_density
from ..model import labelling
from ..model.prior import Prior
from ..model.state import Mixture
from ..moves.imputation import Imputation
from ..moves.move import Move, Several, State
from ..numerics.random_numbers import NUMBERS_PER_GAMMA, RandomNumbers
from ..numerics.shapes import Index, Labels, PerSlot, RandomKey, Scalar
from . import warmup
from .chain import Chain
from .recipe import Context, can_hold, move_fields, recipe


class Outcome(NamedTuple):
    """What a sweep has worked out, for the report."""

    labels: Labels
    counts: PerSlot
    size_terms: PerSlot
    statistics: Any  # only where the allocations can be held
    log_likelihood: Scalar
    imputed: Float[Array, " missing"]
    fields: dict[str, Scalar]
    uniform: Scalar  # one more random number
    label_shares: Any  # only where the names have their own rates of labelling

    @classmethod
    def blank(cls, mixture: Mixture, context: Context) -> "Outcome":
        rows, prior, plan = context.rows, context.prior, context.plan
        labels, counts, zero = jnp.zeros(rows.shape, jnp.int32), jnp.zeros(prior.capacity), jnp.zeros(())
        statistics = None
        if can_hold(prior, plan):
            state = State(mixture, rows, counts, {}, labels, counts)
            statistics = jax.tree.map(jnp.zeros_like, jax.eval_shape(_summarized, state, prior).statistics)
        fields = dict.fromkeys(move_fields(prior, plan), zero)
        shares = jnp.zeros(prior.num_known + 1) if prior.has_own_rates else None
        return cls(
            labels, counts, counts, statistics, zero, jnp.zeros(plan.num_missing), fields, zero, shares
        )


class Held(NamedTuple):
    """Allocations that serve ``period`` sweeps. All but the first of those see only their statistics."""

    last: Outcome
    age: Index
    period: Index


def _summarized(state: State, prior: Prior) -> State:
    return state._replace(statistics=prior.family.conjugacy.summarize(state.allocated).statistics)


def _unless_held(allocating: Move, held: Held, rng: RandomNumbers, state: State, prior: Prior) -> State:
    key, last = rng.key(), held.last

    def allocate(state: State) -> State:
        return _summarized(
            allocating(RandomNumbers(key, rng.batch), state.moved(state.mixture), prior), prior
        )

    kept = state._replace(labels=last.labels, counts=last.counts, statistics=last.statistics)
    return kept.changed_if(held.age == 0, allocate)


def _log_likelihood(state: State, prior: Prior) -> Scalar:
    family, atoms = prior.family_at(state.mixture), state.mixture.components.atom
    if state.statistics is not None:
        return family.conjugacy.log_likelihoods(atoms, state.statistics).sum(where=state.mixture.live)
    return state.rows.sum(log_own_density(family, atoms, state.labels, state.rows))


def sweep(key: RandomKey, chain: Chain, context: Context, held: Held | None = None) -> tuple[Chain, Outcome]:
    rows, prior, plan, components = context.rows, context.prior, context.plan, chain.mixture.components
    # About what the usual moves need: a gamma variate for each coordinate and weight, and the parameters.
    rng = RandomNumbers(
        key, NUMBERS_PER_GAMMA * (components.location.size + 2 * prior.capacity + 16) + components.params.size
    )
    turn = chain.sweeps_done if held is None else chain.sweeps_done // held.period
    tuning = warmup.tuning(chain, turn, context)
    moves = recipe(context, tuning)
    imputation = [Imputation()] if plan.num_missing else []
    allocating = Several(*imputation, *warmup.forced_moves(chain, context, tuning), moves.allocating)

    exact = (
        rows
        if chain.cells is None
        else prior.family.censoring.within_bounds(rows.with_matrix(chain.cells), rows)
    )
    state = State.of(chain.mixture, exact, prior).reporting(**chain.rates)
    state = (
        allocating(rng, state, prior) if held is None else _unless_held(allocating, held, rng, state, prior)
    )
    state = moves.given_allocations(rng, state, prior)

    after = chain._replace(
        mixture=state.mixture,
        log_steps=warmup.adapted_steps(chain, state.rates),
        rates={name: state.rates[name] for name in chain.rates},
        sweeps_done=chain.sweeps_done + 1,
        cells=None if chain.cells is None else state.rows.matrix(),
    )
    label_shares = None
    if prior.has_own_rates:
        shapes = labelling.shares_given(prior.label_counts(rows)).concentration
        label_shares = jax.nn.softmax(rng.log_gamma(shapes))
    outcome = Outcome(
        labels=state.labels,
        counts=state.counts,
        size_terms=state.size_terms,
        statistics=state.statistics if can_hold(prior, plan) else None,
        log_likelihood=_log_likelihood(state, prior),
        imputed=jnp.zeros(0) if context.missing is None else state.rows.matrix()[context.missing],
        fields={name: state.rates.get(name, jnp.zeros(())) for name in move_fields(prior, plan)},
        uniform=rng.uniform(),
        label_shares=label_shares,
    )
    return after, outcome
