"""One sweep: the moves of the recipe, one after another."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.likelihood import log_own_density
from ..model.prior import Prior
from ..moves.move import Move, State, Step
from ..numerics.noise import Noise
from ..numerics.rows import Rows
from ..numerics.shapes import Index, Labels, PerSlot, Scalar
from .chain import Chain, Held, Plan
from .recipe import move_fields, recipe
from .warmup import adapted_steps


class Outcome(NamedTuple):
    """What a sweep learned about the rows, for the report."""

    labels: Labels
    counts: PerSlot
    log_likelihood: Scalar
    imputed: Float[Array, " gaps"]
    info: dict[str, Scalar]


class Swept(NamedTuple):
    chain: Chain
    outcome: Outcome


def _log_likelihood(state: State, prior: Prior) -> Scalar:
    family, atoms = prior.family_at(state.mixture), state.mixture.components.atom
    if state.tally is not None:
        return family.log_tally_likelihood(atoms, state.tally).sum(where=state.mixture.live)
    return state.rows.sum(log_own_density(family, atoms, state.labels, state.rows))


def _unless_held(allocating: Move, held: Held, noise: Noise, state: State, prior: Prior) -> Step:
    def run(_: Index, carry: tuple) -> tuple:
        moved, values = allocating(noise, State(carry[0], state.rows), prior)
        moved = moved.tallied(prior.family_at(moved.mixture))
        return moved.mixture, moved.labels, moved.tally, list(values)

    start = state.mixture, held.labels, held.tally, list(jnp.zeros(len(allocating.fields)))
    mixture, labels, tally, values = jax.lax.fori_loop(0, (held.age == 0).astype(int), run, start)
    return Step(State(mixture, state.rows, labels, tally), values)


def sweep(noise: Noise, chain: Chain, rows: Rows, prior: Prior, plan: Plan) -> Swept:
    exact = rows if chain.cells is None else prior.family.within_bounds(rows.with_matrix(chain.cells), rows)
    moves, held = recipe(chain, prior, plan, rows), chain.held
    allocate = moves.allocating if held is None else partial(_unless_held, moves.allocating, held)
    state, first_values = allocate(noise, State(chain.mixture, exact), prior)
    state, other_values = moves.given_allocations(noise, state, prior)
    info = dict.fromkeys(move_fields(prior, plan), jnp.zeros(())) | dict(
        zip(moves.fields, [*first_values, *other_values], strict=True)
    )

    gaps = jnp.nonzero(jnp.isnan(rows.matrix()), size=plan.num_gaps) if plan.num_gaps else None
    imputed = jnp.zeros(0) if gaps is None else state.rows.matrix()[gaps]
    chain = chain._replace(
        mixture=state.mixture,
        log_steps=adapted_steps(chain, info),
        sweeps_done=chain.sweeps_done + (1 if held is None else held.age == 0),
        held=held and Held(state.labels, state.tally, (held.age + 1) % held.period, held.period),
        cells=None if chain.cells is None else state.rows.matrix(),
    )
    return Swept(chain, Outcome(state.labels, state.counts, _log_likelihood(state, prior), imputed, info))
