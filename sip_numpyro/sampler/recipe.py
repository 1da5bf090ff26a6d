"""The exact moves of one sweep, in order. ``benchmarks/ablation.py`` measures what each of them buys."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ..model.prior import Prior
from ..moves.allocations import Allocations
from ..moves.anchors import anchor_weights
from ..moves.birth_death import BirthDeath
from ..moves.collapsed_allocations import CollapsedAllocations
from ..moves.components import ComponentUpdates
from ..moves.empty_birth_death import EmptyBirthDeath
from ..moves.guided_split_merge import GuidedSplitMerge
from ..moves.jumps import Jumps
from ..moves.known_labels import NameSwaps
from ..moves.move import Move, Several, When
from ..moves.random_split_merge import RandomSplitMerge
from ..moves.repulsion_strength import RepulsionStrength
from ..moves.sequential_split_merge import SequentialSplitMerge
from ..moves.weights import Weights
from ..numerics.rows import Rows
from ..numerics.shapes import Flag, Index, Scalar
from .chain import Plan

WEIGHT_PAIRS = 6
# In this many columns or fewer clusters overlap, and the moves that sum the allocations out mix best.
FEW_COLUMNS = 2
# From this many columns on, a drawn covariance holds on to its rows, and the collapsed allocations pay.
MANY_COLUMNS = 6
# The larger a table, the seldomer a sequential try meets the rows that matter. So it gets a try for each
# this many cells, within limits.
CELLS_A_TRY = 192
FEWEST_TRIES, MOST_TRIES = 5, 12
# Sweeps between sequential tries: in few columns, where M is then fixed; and after warm-up where each try
# needs a fit.
FEW_COLUMNS_PERIOD, FITTED_PERIOD = 16, 3
# The more rows, the seldomer a jump succeeds. So there is one sweep between jumps for each this many rows, up
# to a limit, and after warm-up only some of those sweeps have a guided try.
ROWS_A_PAUSE, ROWS_A_PAUSE_IN_WARMUP, LONGEST_PAUSE = 8000, 16_000, 25
GUIDED_PERIOD = 4


class Context(NamedTuple):
    """All that the sweeps of a run have in common."""

    rows: Rows  # as they were observed
    prior: Prior
    plan: Plan
    anchor_weights: Any  # PerRow
    row_estimates: Any
    missing: Any  # the row and the column of each missing cell

    @classmethod
    def of(cls, rows: Rows, prior: Prior, plan: Plan) -> "Context":
        is_screened = is_sequential(prior, plan) and prior.family.has_close_predictive
        estimates = prior.family.row_estimates(rows) if is_screened else None
        anchors = anchor_weights(estimates.rows if estimates else rows) if is_screened else None
        missing = jnp.nonzero(jnp.isnan(rows.matrix()), size=plan.num_missing) if plan.num_missing else None
        return cls(rows, prior, plan, anchors, estimates, missing)


class Tuning(NamedTuple):
    """What changes from sweep to sweep, without depending on the state."""

    turn: Index  # how often the allocations have been drawn
    warming_up: Flag
    steps: dict[str, Scalar]


class Recipe(NamedTuple):
    allocating: Several  # these end with allocations, and need none to begin with
    given_allocations: Several


def _has_few_columns(prior: Prior) -> bool:
    return prior.family.has_close_predictive and prior.family.location_size <= FEW_COLUMNS


def is_sequential(prior: Prior, plan: Plan) -> bool:
    """Whether the sweep has the sequential split-merge, in place of the jumps."""
    suits = prior.family.has_predictive and not (prior.random_size and _has_few_columns(prior))
    return suits and plan.moves == "auto" and plan.regime.row_by_row


def has_jumps(prior: Prior, plan: Plan) -> bool:
    """Whether the sweep changes the size with the allocations summed out."""
    return plan.moves == "auto" and prior.random_size and not is_sequential(prior, plan)


def jumps_turn(context: Context, tuning: Tuning) -> tuple[Index, Flag]:
    """How many sweeps have had jumps, and whether this one has."""
    rows_a_pause = jnp.where(tuning.warming_up, ROWS_A_PAUSE_IN_WARMUP, ROWS_A_PAUSE)
    turn, waited = jnp.divmod(
        tuning.turn, jnp.clip(context.rows.total_count // rows_a_pause, 1, LONGEST_PAUSE)
    )
    return turn, waited == 0


def _sequential(context: Context, tuning: Tuning) -> list[Move]:
    prior, family = context.prior, context.prior.family
    split_merge: Move
    if not family.has_close_predictive:
        split_merge = When(SequentialSplitMerge(1), tuning.warming_up | (tuning.turn % FITTED_PERIOD == 0))
    elif _has_few_columns(prior):
        split_merge = SequentialSplitMerge(FEWEST_TRIES, None, context.anchor_weights, context.row_estimates)
        split_merge = When(split_merge, tuning.turn % FEW_COLUMNS_PERIOD == 0)
    else:
        tries = jnp.clip(
            context.rows.total_count * family.location_size // CELLS_A_TRY, FEWEST_TRIES, MOST_TRIES
        )
        split_merge = SequentialSplitMerge(MOST_TRIES, tries, context.anchor_weights, context.row_estimates)
    moves = [Allocations(), *[EmptyBirthDeath(context.plan.birth_prob)] * prior.random_size, split_merge]
    # A stand-in can screen out good tries, which the guided move then finds from the likelihood itself.
    guided = When(GuidedSplitMerge(), tuning.turn % GUIDED_PERIOD == 0)
    return [*[guided] * (prior.random_size and not family.has_statistics), *moves]


def _jumps_on_few_rows(context: Context) -> list[Move]:
    family = context.prior.family
    splits = [RandomSplitMerge(1)] * (family.random_split is not None)
    jumps = Jumps(BirthDeath(3, context.plan.birth_prob), *splits)
    return [jumps, GuidedSplitMerge(), Allocations()]


def _jumps_on_many_rows(context: Context, tuning: Tuning) -> list[Move]:
    (turn, due), birth_prob = jumps_turn(context, tuning), context.plan.birth_prob
    guided = When(GuidedSplitMerge(), tuning.warming_up | (turn % GUIDED_PERIOD == 0))
    # An empty component would wait long for these jumps, so it has a move of its own.
    return [
        When(Several(Jumps(BirthDeath(1, birth_prob)), guided), due),
        Allocations(),
        EmptyBirthDeath(birth_prob),
    ]


def _allocating(context: Context, tuning: Tuning) -> list[Move]:
    prior, plan = context.prior, context.plan
    if is_sequential(prior, plan):
        return _sequential(context, tuning)
    if not prior.random_size:
        return [Allocations()]
    if plan.moves == "paper":
        return [Allocations(), EmptyBirthDeath(plan.birth_prob, redraws_weights=True)]
    if plan.regime.many_rows:
        return _jumps_on_many_rows(context, tuning)
    return _jumps_on_few_rows(context)


def recipe(context: Context, tuning: Tuning) -> Recipe:
    prior, plan, family = context.prior, context.plan, context.prior.family
    collapses = is_sequential(prior, plan) and family.is_conjugate and family.location_size >= MANY_COLUMNS
    observed = context.rows if family.is_censored else None
    given_allocations = Several(
        (CollapsedAllocations if collapses else ComponentUpdates)(tuning.steps["means"], observed),
        Weights(WEIGHT_PAIRS if plan.moves == "auto" else 0),
        *(RepulsionStrength(name, tuning.steps[name]) for name in prior.learned_strengths),
    )
    return Recipe(
        Several(*[NameSwaps()] * bool(prior.num_known), *_allocating(context, tuning)), given_allocations
    )


def can_hold(prior: Prior, plan: Plan) -> bool:
    """Whether one draw of the allocations can serve several sweeps, as all else needs only its statistics."""
    return (
        plan.regime.many_rows and plan.moves == "auto" and not plan.num_missing and prior.family.is_conjugate
    )


def move_fields(prior: Prior, plan: Plan) -> list[str]:
    """The extra fields of the moves. They are the same in every regime, and 0 where a move never runs."""
    is_auto = plan.moves == "auto"
    fields = [
        *["accept_birth_death"] * prior.random_size,
        *["accept_split_merge"] * (is_auto and prior.random_size),
        *["accept_guided_split_merge"] * is_auto,
        *prior.family.fields,
        "accept_weights",
        *(f"accept_{name}" for name in prior.learned_strengths),
    ]
    return list(dict.fromkeys(fields))
