"""The exact moves of one sweep, in order. ``benchmarks/ablation.py`` measures what each of them buys."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ..families.assembly import update_fields
from ..model.prior import Prior
from ..moves.allocations import Allocations
from ..moves.collapsed_allocations import CollapsedAllocations
from ..moves.components import ComponentUpdates
from ..moves.empty_birth_death import EmptyBirthDeath
from ..moves.guided.split_merge import GuidedSplitMerge
from ..moves.hamiltonian import Hamiltonian
from ..moves.known_labels import NameSwaps
from ..moves.move import Move, Several, When
from ..moves.repulsion_strength import RepulsionStrength
from ..moves.sequential.anchors import anchor_weights
from ..moves.sequential.split_merge import SequentialSplitMerge
from ..moves.weights import Weights
from ..numerics.rows import Rows
from ..numerics.shapes import Flag, Index, Scalar
from .chain import Plan

WEIGHT_PAIRS = 6
# From this many columns on, a drawn covariance holds on to its rows, and the collapsed allocations pay.
MANY_COLUMNS = 6
# A short table gets this many sequential tries in a sweep. The more rows, the dearer a try and the seldomer
# it succeeds, so a table of these rows gets half as many, and a longer one may wait some sweeps for each.
MOST_TRIES, HALVING_ROWS, LONGEST_PAUSE = 6, 4000, 25
# With M fixed, tries mostly serve to leave a poor start, so fewer follow the warm-up.
FIXED_SIZE_TRIES = 2
# In place of those, tries that each need a fit: the sequential ones without screening, and the guided ones.
FITTED_TRIES = 0.3
# Hamiltonian trajectories are this many sweeps apart on tables of these lengths. A shorter table needs fewer,
# and on a longer one they take more of the time, so the pause grows in proportion on either side.
TRAJECTORY_PAUSE, TRAJECTORY_ROWS = 5, (1200, 25_000)


class Context(NamedTuple):
    """All that the sweeps of a run have in common."""

    rows: Rows  # as they were observed
    prior: Prior
    plan: Plan
    anchor_weights: Any  # PerRow
    row_estimates: Any
    missing: Any  # the row and the column of each missing cell
    has_trajectories: Any = True

    @classmethod
    def of(cls, rows: Rows, prior: Prior, plan: Plan) -> "Context":
        is_screened = plan.moves == "auto" and prior.is_screened
        stand_in = prior.family.allocator.row_estimates if is_screened else None
        estimates = stand_in(rows) if stand_in else None
        anchors = anchor_weights(estimates.rows if estimates else rows) if is_screened else None
        missing = jnp.nonzero(jnp.isnan(rows.matrix()), size=plan.num_missing) if plan.num_missing else None
        return cls(rows, prior, plan, anchors, estimates, missing)


class Tuning(NamedTuple):
    """What changes from sweep to sweep. After the warm-up it does not depend on the state."""

    turn: Index  # how often the allocations have been drawn
    warming_up: Flag
    steps: dict[str, Scalar]
    urgency: Any = 1.0  # what multiplies the number of sequential tries
    holds_zeta: Any = False
    temperature: Any = 1.0  # of the sequential tries


class Recipe(NamedTuple):
    allocating: Several  # these end with allocations, and need none to begin with
    given_allocations: Several


def share_of_tries(context: Context) -> Scalar:
    """Of those that a short table gets."""
    return 1 / (1 + (context.rows.total_count / HALVING_ROWS) ** 2)


def _tries(context: Context, tuning: Tuning, on_few_rows: Any, urgency: Any = 1.0) -> tuple[Index, Flag]:
    """The tries in a sweep that has some, and whether this one has."""
    rate = on_few_rows * jnp.minimum(urgency * share_of_tries(context), 1.0)
    tries, pause = jnp.clip(jnp.round(jnp.stack([rate, 1 / rate])), 1, LONGEST_PAUSE).astype(jnp.int32)
    return tries, tuning.turn % pause == 0


def _allocating(context: Context, tuning: Tuning) -> list[Move]:
    prior, plan, family = context.prior, context.plan, context.prior.family
    moves: list[Move] = [Allocations()]
    if prior.random_size:
        moves.append(EmptyBirthDeath(plan.birth_prob, redraws_weights=plan.moves == "paper"))
    if plan.moves == "paper":
        return moves
    fitted_tries = jnp.where(tuning.warming_up | (family.allocator is None), 1.0, FITTED_TRIES)
    if prior.random_size and not family.proposal.has_statistics:
        moves.insert(0, When(GuidedSplitMerge(), _tries(context, tuning, fitted_tries)[1]))
    if family.flow is not None:
        count, (fewest, most) = context.rows.total_count, TRAJECTORY_ROWS
        pause = TRAJECTORY_PAUSE * jnp.maximum(fewest / count, count / most)
        pause = jnp.clip(pause, TRAJECTORY_PAUSE, LONGEST_PAUSE).astype(jnp.int32)
        moves.insert(0, When(Hamiltonian(), context.has_trajectories & (tuning.turn % pause == 0)))
    if family.allocator:
        screened_tries = jnp.where(tuning.warming_up | prior.random_size, MOST_TRIES, FIXED_SIZE_TRIES)
        rate = screened_tries if prior.is_screened else fitted_tries
        tries, due = _tries(context, tuning, rate, tuning.urgency)
        moves.append(
            When(
                SequentialSplitMerge(
                    MOST_TRIES, tries, context.anchor_weights, context.row_estimates, tuning.temperature
                ),
                due,
            )
        )
    if family.conjugacy and family.location_size >= MANY_COLUMNS:
        moves.append(CollapsedAllocations())
    return moves


def recipe(context: Context, tuning: Tuning) -> Recipe:
    prior, plan, family = context.prior, context.plan, context.prior.family
    observed = context.rows if family.censoring else None
    given_allocations = Several(
        ComponentUpdates(tuning.steps["means"], observed),
        Weights(WEIGHT_PAIRS if plan.moves == "auto" else 0),
        *(
            RepulsionStrength(name, tuning.steps[name], name == prior.setter_of_zeta and tuning.holds_zeta)
            for name in prior.learned_strengths
        ),
    )
    swaps = [NameSwaps()] if prior.num_known else []
    return Recipe(Several(*swaps, *_allocating(context, tuning)), given_allocations)


def can_hold(prior: Prior, plan: Plan) -> bool:
    """Whether one draw of the allocations can serve several sweeps, as all else needs only its statistics."""
    return (
        plan.many_rows
        and plan.moves == "auto"
        and not plan.num_missing
        and prior.family.conjugacy is not None
    )


def move_fields(prior: Prior, plan: Plan) -> list[str]:
    """The extra fields of the moves. They are the same for every family, and 0 where a move never runs."""
    fields = ["accept_birth_death"] if prior.random_size else []
    if plan.moves == "auto":
        fields += ["accept_split_merge", "accept_guided_split_merge", "accept_hamiltonian"]
    fields += [*update_fields(prior.family), "accept_weights"]
    fields += [f"accept_{name}" for name in prior.learned_strengths]
    return list(dict.fromkeys(fields))
