"""Sequentially allocated proposals for a pair of slots (Dahl and Newcomb 2022), and their screening.

The pair's rows are either together in the first slot or divided between the two. Two anchor rows seed the
sides of a division, and the other rows join one in random order, by their predictive density there. A try
splits, merges, or divides the pair anew. Everything here runs inside one fused loop.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..model.state import Mixture
from ..numerics.noise import Noise, to_category, to_index
from ..numerics.shapes import Flag, Index, Location, Matrix, PerSlot, Scalar, SlotMask
from ..numerics.trees import put, stack, take, where

SPLIT_SHARE = MERGE_SHARE = 0.4
# Whatever screening grants a try, the second stage takes back. So that the rough ratio's errors cost little,
# screening ignores this much of its logarithm, halves the rest, and stays within bounds.
SLACK = 1.0
MOST_SCREENING = 6.0
# A division whose log odds pass this many times (columns + 3) at any row gets the most screening, so a merge
# of it can stop there. Those odds leave out what a cluster costs, which grows with the columns.
DECISIVE = 10.0
LOCATION_BLUR = 0.01
ANY_PARTNER = 0.2


class Uniforms(NamedTuple):
    """The uniforms of one try."""

    kind: Scalar
    first_slot: Scalar
    second_slot: Scalar
    first_anchor: Scalar
    second_anchor: Scalar
    screening: Scalar
    sides: Float[Array, " rows"]

    @classmethod
    def draw(cls, noise: Noise, sides: Float[Array, "tries rows"]) -> "Uniforms":
        singles = dict(zip(cls._fields, noise.uniform(len(cls._fields) - 1, len(sides)), strict=False))
        return cls(**singles, sides=sides)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Context:
    """What a try sees."""

    matrix: Matrix
    num_rows: Index
    order: Int[Array, " rows"]  # a random order of the rows
    labels: Int[Array, " rows"]
    counts: PerSlot
    anchor_weights: Int[Array, " rows"]  # in proportion to which a split picks its first anchor
    mixture: Mixture
    predictive: Any  # the family's predictive for one row
    log_pulls: Float[Array, " rows"]  # on a further row, by the size of a cluster less 1
    alpha: Scalar
    log_growth: PerSlot | None  # the prior's rough cost of a further cluster; None: no screening
    known: Int[Array, " rows"] | None  # labelled rows stay on the first side
    num_known: int = dataclasses.field(metadata={"static": True})
    random_size: bool = dataclasses.field(metadata={"static": True})


class Layout(NamedTuple):
    """One of the two ways in which the pair's rows lie: before the try, or after it."""

    divided: Flag
    on_second: Bool[Array, " rows"]  # by position in ``Members.rows``
    log_allocation: Scalar  # the probability of the sides, given the anchors
    log_choice: Scalar  # the probability that a try from here picks these slots and anchors, bar the partner
    log_odds: Scalar  # roughly, the rest of the ratio against the undivided layout
    is_decisive: Flag


class Members(NamedTuple):
    rows: Int[Array, " rows"]  # the two anchors, then the pair's other rows in random order
    size: Index


class Try(NamedTuple):
    first_slot: Index
    second_slot: Index  # where M is random and the try splits, the slot that is to be inserted
    members: Members
    old: Layout
    new: Layout
    log_screening: Scalar  # antisymmetric in old and new, and so divided out of the true ratio
    passed: Flag


def _gather(
    context: Context, uniforms: Uniforms, first: Index, second: Index, num_rows: Index
) -> tuple[Members, Index]:
    """The pair's rows and their total anchor weight. Before a split, ``second`` is ``first``."""

    def add(row: Index, total: Index) -> Index:
        label = take(context.labels, row)
        return total + ((label == first) | (label == second)) * take(context.anchor_weights, row)

    splits, total = first == second, jax.lax.fori_loop(0, num_rows, add, jnp.int32(0))
    first_rank = to_index(uniforms.first_anchor, jnp.where(splits, total, take(context.counts, first)))
    second_rank = to_index(uniforms.second_anchor, take(context.counts, second) - splits)

    def visit(position: Index, carry: tuple[Members, Index, Index]) -> tuple[Members, Index, Index]:
        (rows, count), first_to_go, second_to_go = carry
        row = take(context.order, position)
        in_first, in_second = take(context.labels, row) == first, take(context.labels, row) == second
        weight = in_first * jnp.where(splits, take(context.anchor_weights, row), 1)
        is_first = (first_to_go >= 0) & (first_to_go < weight)
        in_second &= ~is_first
        place = jnp.where(is_first, 0, jnp.where(in_second & (second_to_go == 0), 1, count))
        count += (in_first | in_second) & (place == count)
        return Members(put(rows, place, row), count), first_to_go - weight, second_to_go - in_second

    # The spare place takes the rows of other slots once all members are in.
    start = Members(jnp.zeros(len(context.order) + 2, jnp.int32), jnp.int32(2))
    members, *_ = jax.lax.fori_loop(0, num_rows, visit, (start, first_rank, second_rank))
    return members, total


class Walk(NamedTuple):
    predictives: Any  # the first side, the second side, and both together
    sizes: Int[Array, " 3"]
    on_second: Bool[Array, " rows"]
    log_allocation: Scalar
    log_odds: Scalar
    position: Index
    is_decisive: Flag
    labelled: Index  # of the rows so far


def _allocate(
    context: Context, uniforms: Uniforms, members: Members, count: Index, kept_slot: Index, may_stop: Flag
) -> Walk:
    """Draw the sides; or, if ``kept_slot`` is a slot, follow the labels with that slot as the second side."""
    first, second = (take(context.matrix, take(members.rows, anchor)) for anchor in (0, 1))
    sides = stack(context.predictive.at(first), context.predictive.at(second), context.predictive.at(first))

    def goes_on(walk: Walk) -> Flag:
        return (walk.position < count) & ~(may_stop & walk.is_decisive)

    def step(walk: Walk) -> Walk:
        position = walk.position
        row = take(members.rows, position)
        prediction = walk.predictives.predict(take(context.matrix, row))
        to_first, to_second, to_whole = (
            log_density + take(context.log_pulls, size - 1)
            for log_density, size in zip(prediction.log_density, walk.sizes, strict=True)
        )
        labelled = walk.labelled
        if context.known is not None:
            is_free, shapes = take(context.known, row) < 0, walk.sizes[::2] + context.alpha
            # Labelled rows neither attract further rows nor are attracted.
            changes = jnp.log(jnp.where(is_free, shapes - labelled, 1.0) / shapes)
            to_first, to_whole = to_first + changes[0], to_whole + changes[1]
            to_second, labelled = jnp.where(is_free, to_second, -jnp.inf), labelled + ~is_free
        either = jnp.logaddexp(to_first, to_second)
        drawn = take(uniforms.sides, position - 1) < jnp.exp(to_second - either)
        on_second = jnp.where(kept_slot >= 0, take(context.labels, row) == kept_slot, drawn)
        # The second anchor has its side already, and only joins the whole.
        free = position > 1
        joins = stack(free & ~on_second, free & on_second, jnp.array(True))
        return Walk(
            prediction.absorb(joins.astype(float)),
            walk.sizes + joins,
            put(walk.on_second, position, ~free | on_second),
            walk.log_allocation + jnp.where(free, jnp.where(on_second, to_second, to_first) - either, 0.0),
            walk.log_odds + jnp.where(free, either, 0.0) - to_whole,
            position + 1,
            walk.is_decisive | (walk.log_odds > DECISIVE * (len(first) + 3)),
            labelled,
        )

    start = Walk(
        sides,
        jnp.ones(3, jnp.int32),
        jnp.zeros(len(members.rows), bool),
        jnp.zeros(()),
        jnp.zeros(()),
        jnp.int32(1),
        jnp.array(False),
        jnp.int32(0 if context.known is None else take(context.known, take(members.rows, 0)) >= 0),
    )
    return jax.lax.while_loop(goes_on, step, start)


def _log_prior_odds(context: Context, walk: Walk, others: SlotMask) -> Scalar:
    """The prior's kernels for the two sides over those for the whole, at their estimates.

    Gaps are blurred by about their posterior spread, as the true ratio averages over that.
    """
    mixture = context.mixture
    weights, locations = walk.sizes.astype(float) / context.num_rows, walk.predictives.location

    def log_repulsion(
        weight: Scalar, location: Location, other_weight: Scalar, other_location: Location
    ) -> Scalar:
        of_weights = jnp.log((weight - other_weight) ** 2 + (weight + other_weight) / context.num_rows / 3)
        of_locations = jnp.log((location - other_location) ** 2 + LOCATION_BLUR).sum() / 2
        return mixture.gamma * of_weights + mixture.zeta * of_locations

    def add_slot(slot: Index, totals: Float[Array, " 3"]) -> Float[Array, " 3"]:
        other = take(context.counts, slot) / context.num_rows, take(mixture.components.location, slot)
        return totals + jnp.where(
            take(others, slot), jax.vmap(log_repulsion, (0, 0, None, None))(weights, locations, *other), 0.0
        )

    first, second, whole = jax.lax.fori_loop(
        0, mixture.size, add_slot, -mixture.zeta * (locations**2).sum(1) / 2
    )
    return (
        first + second - whole + log_repulsion(*take((weights, locations), 0), *take((weights, locations), 1))
    )


def _nearness(location: Location, others: Float[Array, "*count D"]) -> Float[Array, "*count"]:
    return (((others - location) ** 2).sum(-1) + LOCATION_BLUR) ** -2


def log_partner(pair: Float[Array, "2 D"], mixture: Mixture, others: SlotMask) -> Scalar:
    """The probability that a cluster picks the second as its partner, mostly by nearness."""
    first, second = pair
    own, rivals = _nearness(first, second), _nearness(first, mixture.components.location).sum(where=others)
    return jnp.log((1 - ANY_PARTNER) * own / (own + rivals) + ANY_PARTNER / (1 + others.sum(dtype=float)))


@partial(jax.jit, inline=True)  # traced once, for its shapes and for the loop
def attempt(context: Context, uniforms: Uniforms) -> Try:
    occupied, slots = context.counts > 0, jnp.arange(len(context.mixture.live), dtype=jnp.int32)
    empty, size = context.mixture.live & ~occupied, context.mixture.live.sum(dtype=jnp.int32)
    splits = uniforms.kind < SPLIT_SHARE
    merges = ~splits & (uniforms.kind < SPLIT_SHARE + MERGE_SHARE)
    first = to_category(uniforms.first_slot, occupied.astype(float))
    partners = jnp.where(splits, empty, occupied & (slots != first))
    locations = context.mixture.components.location
    nearness = jnp.where(partners, _nearness(take(locations, first), locations), 0.0)
    masses = jnp.where(
        splits,
        partners,
        (1 - ANY_PARTNER) * nearness / nearness.sum() + ANY_PARTNER * partners / partners.sum(),
    )
    inserts, num_known = splits & context.random_size, context.num_known
    second = jnp.where(
        inserts,
        num_known + to_index(uniforms.second_slot, size + 1 - num_known),
        to_category(uniforms.second_slot, masses),
    )
    possible = jnp.where(inserts, size < len(slots), partners.any()) & (
        ~splits | (take(context.counts, first) > 1)
    )
    members, total_weight = _gather(
        context, uniforms, first, jnp.where(splits, first, second), context.num_rows * possible
    )
    if context.known is not None:
        possible &= (second >= num_known) & (take(context.known, take(members.rows, 1)) < 0)

    # As they are, or would be, with the pair undivided.
    clusters, components = occupied.sum(dtype=float) - ~splits, size - (~splits & context.random_size)
    places = (
        components + 1 - num_known if context.random_size else empty.sum(dtype=jnp.int32) + ~splits
    ).astype(float)
    together = members.size.astype(float)
    first_chance = take(context.anchor_weights, take(members.rows, 0)).astype(float) / total_weight
    log_undivided_choice = jnp.log(first_chance / (clusters * places * (together - 1)))

    may_stop = merges & (jnp.log(uniforms.screening) >= -MOST_SCREENING) & (context.log_growth is not None)

    def layout(inputs: tuple[Flag, Index]) -> Layout:
        divided, kept_slot = inputs
        walk = _allocate(
            context, uniforms, members, jnp.where(divided & possible, members.size, 0), kept_slot, may_stop
        )
        first_size, second_size, _ = walk.sizes.astype(float)
        log_choice = -jnp.log((clusters + 1) * first_size * second_size)
        others = occupied & (slots != first) & (splits | (slots != second))
        log_odds = walk.log_odds
        if context.log_growth is not None:
            log_odds += (
                _log_prior_odds(context, walk, others)
                + take(context.log_growth, jnp.maximum(components - 1, 0))
                + log_partner(walk.predictives.location[:2], context.mixture, others)
            )
        undivided = Layout(
            divided,
            jnp.zeros_like(walk.on_second),
            jnp.zeros(()),
            log_undivided_choice,
            jnp.zeros(()),
            jnp.array(False),
        )
        return where(
            divided,
            Layout(divided, walk.on_second, walk.log_allocation, log_choice, log_odds, walk.is_decisive),
            undivided,
        )

    both = jax.lax.map(layout, stack((~splits, second), (~merges, jnp.int32(-1))))
    old, new = take(both, 0), take(both, 1)
    rough = new.log_odds + new.log_choice - old.log_odds - old.log_choice
    # A new division that moves only a few rows does what the allocations do, at far greater cost.
    fewest_moved = jnp.where(old.divided & new.divided, jnp.maximum(jnp.sqrt(together) - 2, 1), 1)
    possible &= (old.on_second != new.on_second).sum() >= fewest_moved
    log_screening = jnp.sign(rough) * jnp.clip((jnp.abs(rough) - SLACK) / 2, 0.0, MOST_SCREENING)
    decided = (old.divided != new.divided) & (old.is_decisive | new.is_decisive)
    log_screening = jnp.where(decided, jnp.where(splits, MOST_SCREENING, -MOST_SCREENING), log_screening)
    log_screening = jnp.zeros(()) if context.log_growth is None else log_screening
    return Try(
        first,
        second,
        members,
        old,
        new,
        log_screening,
        possible & (jnp.log(uniforms.screening) < log_screening),
    )


def first_to_pass(
    context: Context, all_uniforms: Uniforms, start: Index, stop: Index
) -> tuple[Index, Try, Int[Array, " rows"]]:
    """Tries from ``start`` on, until one passes or ``stop`` is reached.

    Returns the number of the next try, the last one, and each row's side there: 0, 1, or -1 for neither.
    """

    def go_on(carry: tuple[Index, Try]) -> Flag:
        index, last = carry
        return (index < stop) & ~last.passed

    def next_try(carry: tuple[Index, Try]) -> tuple[Index, Try]:
        index, _ = carry
        return index + 1, attempt(context, take(all_uniforms, index))

    none = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, context, take(all_uniforms, 0)))
    index, last = jax.lax.while_loop(go_on, next_try, (start, none))

    def mark(position: Index, sides: Array) -> Array:
        return put(
            sides, take(last.members.rows, position), take(last.new.on_second, position).astype(jnp.int32)
        )

    sides = jax.lax.fori_loop(
        jnp.int32(0), last.members.size * last.passed, mark, jnp.full_like(context.labels, -1)
    )
    return index, last, sides
