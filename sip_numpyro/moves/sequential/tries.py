"""One try of the sequential split-merge: its pair of slots, its division of their rows, and its screening.

The pair's rows are either together in the first slot or divided between the two. A try splits, merges, or
divides the pair anew. It is cheap, and only one that passes the screening is judged in full.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...model.state import Mixture
from ...numerics.backend import map_batch
from ...numerics.densities import rough_gammaln
from ...numerics.fusion import fused
from ...numerics.random_numbers import RandomNumbers, to_category, to_index
from ...numerics.selection import draw_index, entries, shuffled_where
from ...numerics.shapes import Flag, Index, Location, PerSlot, Scalar, SlotMask
from ...numerics.slots import map_slots
from ...numerics.trees import stack, take, where
from .allocation import Division, HeadStart, Members, Sides, Table, allocate, tally

SPLIT_SHARE = MERGE_SHARE = 0.4
# The shares of the tries that look for a tight core, and for a few outliers. The rest start from the anchors.
CORE_SHARE, OUTLIER_SHARE = 0.5, 0.3
# In rows: what the broad side and the core start with, and the least that the outliers' other side does.
BROAD_ROWS, CORE_ROWS, FEWEST_ROWS = 25.0, 3.0, 4.0
# A new division keeps the sides of up to this share of the rows, but mostly of far fewer.
MOST_KEPT = 0.4
# Whatever screening grants a try, the second stage takes back. So that the rough ratio's errors cost little,
# screening ignores this much of its logarithm, halves the rest, and stays within bounds.
SLACK = 1.0
MOST_SCREENING = 6.0
LOCATION_BLUR = 0.01
ANY_PARTNER = 0.2


class Uniforms(NamedTuple):
    """The random numbers of one try."""

    kind: Scalar
    aim: Scalar
    head_start: Scalar
    kept: Scalar
    first_slot: Scalar
    second_slot: Scalar
    screening: Scalar
    order: Float[Array, " 3"]
    anchors: Float[Array, " 3"]
    devices: Float[Array, " 2"]
    sides: Any = None  # one for each row

    @classmethod
    def draw(cls, rng: RandomNumbers, tries: int) -> "Uniforms":
        """All but the sides, for several tries on a leading axis."""
        return cls(*rng.uniform(7, tries), *(rng.uniform(tries, count) for count in (3, 3, 2)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Context:
    """What a try sees."""

    table: Table
    labels: Int[Array, " rows"]
    counts: PerSlot
    mixture: Mixture
    anchor_weights: Int[Array, " rows"]  # in proportion to which a split picks its second anchor
    log_growth: PerSlot | None  # the prior's rough cost of a further cluster; None: no screening
    temperature: Scalar
    num_known: int = dataclasses.field(metadata={"static": True})
    random_size: bool = dataclasses.field(metadata={"static": True})


class Layout(NamedTuple):
    """One of the two ways in which the pair's rows lie: before the try, or after it."""

    divided: Flag
    log_allocation: Scalar  # the probability of the sides, given the anchors
    log_choice: Scalar  # the probability that a try from here picks these slots and anchors, bar the partner


class Try(NamedTuple):
    first_slot: Index
    second_slot: Index  # where M is random and the try splits, the slot that is to be inserted
    members: Members
    on_second: Bool[Array, " rows"]  # after the try, by position among the members
    old: Layout
    new: Layout
    log_screening: Scalar  # antisymmetric in old and new, and so divided out of the true ratio
    passed: Flag


def _nearness(location: Location, others: Float[Array, "*count D"]) -> Float[Array, "*count"]:
    return (((others - location) ** 2).sum(-1) + LOCATION_BLUR) ** -2


def log_partner(pair: Float[Array, "2 D"], mixture: Mixture, others: SlotMask) -> Scalar:
    """The probability that the second cluster picks the first as its partner, mostly by nearness."""
    first, second = pair
    own, rivals = _nearness(second, first), _nearness(second, mixture.components.location).sum(where=others)
    return jnp.log((1 - ANY_PARTNER) * own / (own + rivals) + ANY_PARTNER / (1 + others.sum(dtype=float)))


def _choose_slots(context: Context, uniforms: Uniforms, splits: Flag) -> tuple[Index, Index, Flag]:
    """The first and the second slot, and whether there is such a pair."""
    mixture, occupied, num_known = context.mixture, context.counts > 0, context.num_known
    seconds = jnp.where(splits, mixture.live & ~occupied, occupied)
    second, has_second = to_category(uniforms.second_slot, seconds.astype(float)), seconds.any()
    if context.random_size:
        inserted = num_known + to_index(uniforms.second_slot, mixture.size + 1 - num_known)
        second, has_second = where(splits, (inserted, mixture.size < mixture.capacity), (second, has_second))
    partners, locations = occupied & (mixture.slots != second), mixture.components.location
    nearness = jnp.where(partners, _nearness(take(locations, second), locations), 0.0)
    as_partner = (1 - ANY_PARTNER) * nearness / nearness.sum() + ANY_PARTNER * partners / partners.sum()
    masses = jnp.where(splits, context.counts > 1, as_partner)
    return (
        to_category(uniforms.first_slot, masses),
        second,
        has_second & (second >= num_known) & (masses.sum() > 0),
    )


def _gather(labels: Array, weights: Array, count: Index, slots: Array, uniforms: tuple) -> tuple:
    """This device's members and their number; three of them, and the totals from which those were drawn.

    They are any row of the first slot, any row of the second, and any of the pair by its anchor weight.
    """

    def is_member(row: Array) -> Array:
        return (entries(labels, row) == slots[0]) | (entries(labels, row) == slots[1])

    indices, size = shuffled_where(is_member, count, len(labels), uniforms[0])

    def draw(inputs: tuple[Index, Scalar]) -> tuple[Index, Index]:
        def weight_of(position: Array) -> Array:
            row, slot = entries(indices, position), inputs[0]
            return jnp.where(slot < 0, entries(weights, row), entries(labels, row) == slot)

        return draw_index(weight_of, size, len(labels), inputs[1])

    positions, totals = map_batch(draw, (jnp.append(slots, jnp.int32(-1)), uniforms[1]))
    return indices, size, entries(indices, positions), totals


def _members(context: Context, uniforms: Uniforms, slots: Array, possible: Flag) -> tuple[Members, Scalar]:
    """Also the chance that a split picks this second anchor, or 0 if the anchors will not do.

    Before a split both ``slots`` are the first.
    """
    table, weights, rows = context.table, context.anchor_weights, context.table.rows
    indices, size, drawn, totals = fused(
        _gather, context.labels, weights, rows.used * possible, slots, (uniforms.order, uniforms.anchors)
    )
    anchors, masses = where(slots[0] == slots[1], (drawn[::2], totals[::2]), (drawn[:2], totals[:2]))
    is_here = jax.vmap(rows.draw_device)(uniforms.devices, masses)
    anchor_rows = rows.from_device(is_here[:, None], entries(table.matrix, anchors))
    anchors = jnp.where(is_here, anchors, -1)
    will_do = possible & (anchors[0] != anchors[1]) & table.frees(anchors[1])
    weight = rows.from_device(is_here[1], will_do * entries(weights, anchors[1]))
    chance = weight.astype(float) / jnp.maximum(rows.across_devices(totals[2]), 1)
    return Members(indices, size, anchors, anchor_rows), chance


def _log_rough_odds(
    context: Context, members: Members, sides: Sides, whole: Sides, others: SlotMask
) -> Scalar:
    """The posterior odds of a division against the whole, with the prior's kernels at the sides' estimates.

    Gaps are blurred by about their posterior spread, as the true ratio averages over that.
    """
    mixture, predictive, num_rows = context.mixture, context.table.predictive, context.table.rows.total_count
    three, near = jax.tree.map(lambda x, y: jnp.concatenate([x, y[None]]), sides, whole), members.anchor_rows
    locations = jax.vmap(predictive.location)(three.sums, stack(near[0], near[1], near[0]))
    weights = three.sizes / num_rows

    def log_repulsion(weight: Scalar, location: Location, other: Scalar, other_location: Location) -> Scalar:
        of_weights = jnp.log((weight - other) ** 2 + (weight + other) / num_rows / 3)
        of_locations = jnp.log((location - other_location) ** 2 + LOCATION_BLUR).sum() / 2
        return mixture.gamma * of_weights + mixture.zeta * of_locations

    def from_slot(slot: Index) -> Float[Array, " 3"]:
        other = take(context.counts, slot) / num_rows, take(mixture.components.location, slot)
        return jnp.where(
            take(others, slot), jax.vmap(log_repulsion, (0, 0, None, None))(weights, locations, *other), 0.0
        )

    first, second, both = (
        map_slots(from_slot, mixture.size, mixture.capacity).sum(0)
        - mixture.zeta * (locations**2).sum(1) / 2
        + jax.vmap(predictive.log_evidence)(three.sums)
        + rough_gammaln(three.free_sizes + context.table.alpha)
    )
    between = log_repulsion(weights[0], locations[0], weights[1], locations[1])
    return first + second - both + between + log_partner(locations[:2], mixture, others)


def _log_screening(rough: Scalar) -> Scalar:
    return jnp.sign(rough) * jnp.clip((jnp.abs(rough) - SLACK) / 2, 0.0, MOST_SCREENING)


def _head_start(uniforms: Uniforms, whole: Sides) -> HeadStart:
    """The first side may start as broad as the pair, so that the second takes only what suits it better."""
    size, is_core = jnp.maximum(whole.sizes, 1), uniforms.aim < CORE_SHARE
    beside_outliers = FEWEST_ROWS * (size / FEWEST_ROWS) ** uniforms.head_start**3
    rows = jnp.where(is_core, BROAD_ROWS, beside_outliers * (uniforms.aim < CORE_SHARE + OUTLIER_SHARE))
    rows, copies = jnp.minimum(rows, size), is_core * CORE_ROWS
    return HeadStart(
        jax.tree.map(lambda x: rows / size * x, whole.sums), copies, is_core * stack(rows, copies)
    )


def _divisions(
    context: Context,
    uniforms: Uniforms,
    members: Members,
    second: Index,
    whole: Sides,
    due: Bool[Array, " 2"],
) -> tuple[Division, Division]:
    """The division that the rows have, and a new one; each only if it is due.

    A new division that keeps the sides of the first rows stays near the old one, as clusters that overlap
    need. Those rows have the same probability in both, which cancels.
    """
    head_start = _head_start(uniforms, whole)
    kept = jnp.where(due.all(), members.size * MOST_KEPT * uniforms.kept**4, 0.0).astype(jnp.int32)

    def divide(inputs: tuple[Flag, Flag]) -> Division:
        is_due, is_new = inputs

        def uniform_of(rows: Array, positions: Array) -> Array:
            as_before = jnp.where(entries(context.labels, rows) == second, -1.0, 2.0)
            return jnp.where(is_new & (positions >= kept), entries(uniforms.sides, rows), as_before)

        return allocate(context.table, members, members.size * is_due, uniform_of, head_start)

    both = map_batch(divide, (due, jnp.array([False, True])))
    return take(both, 0), take(both, 1)


def attempt(context: Context, uniforms: Uniforms) -> Try:
    table, mixture, counts = context.table, context.mixture, context.counts
    splits = uniforms.kind < SPLIT_SHARE
    merges = ~splits & (uniforms.kind < SPLIT_SHARE + MERGE_SHARE)
    first, second, possible = _choose_slots(context, uniforms, splits)
    slots = stack(first, jnp.where(splits, first, second))
    members, anchor_chance = _members(context, uniforms, slots, possible)
    old_sides, whole = tally(table, members, lambda rows: entries(context.labels, rows) != first)

    # As they are, or would be, with the pair undivided.
    others = (counts > 0) & (mixture.slots != slots[:, None]).all(0)
    components = mixture.size - (~splits & context.random_size)
    places = components + 1 - context.num_known if context.random_size else components - 1 - others.sum()
    choices = (1 + (others & (counts > 1)).sum()) * places * whole.sizes
    undivided = Layout(jnp.array(False), jnp.zeros(()), jnp.log(anchor_chance / choices))

    def log_choice(sides: Sides) -> Scalar:
        return -jnp.log((others.sum() + 2) * sides.sizes[0] * sides.sizes[1])

    def log_odds(sides: Sides) -> Scalar:
        """The rough ratio of a split into these sides, but for the probability of their allocation."""
        if context.log_growth is None:
            return jnp.zeros(())
        growth = take(context.log_growth, jnp.maximum(components - 1, 0))
        odds = _log_rough_odds(context, members, sides, whole, others)
        return odds + growth + log_choice(sides) - undivided.log_choice

    # The probability of the allocation can only lower a merge's ratio, so most merges end here.
    old_odds, log_uniform = log_odds(old_sides), jnp.log(uniforms.screening)
    possible = (anchor_chance > 0) & (
        ~merges | (log_uniform < _log_screening(-old_odds / context.temperature))
    )

    before, after = _divisions(context, uniforms, members, second, whole, possible & stack(~splits, ~merges))
    old = where(splits, undivided, Layout(~splits, before.log_probability, log_choice(old_sides)))
    new = where(merges, undivided, Layout(~merges, after.log_probability, log_choice(after.sides)))
    rough = jnp.where(merges, 0.0, log_odds(after.sides) - new.log_allocation)
    rough -= jnp.where(splits, 0.0, old_odds - old.log_allocation)
    log_screening = (
        jnp.zeros(()) if context.log_growth is None else _log_screening(rough / context.temperature)
    )

    # A new division that moves only a few rows does what the allocations do, at far greater cost.
    is_moved = (before.on_second != after.on_second) & (jnp.arange(len(members.indices)) < members.size)
    moves_enough = table.rows.across_devices(is_moved.sum()) >= jnp.maximum(jnp.sqrt(whole.sizes) - 2, 1)
    passed = possible & (splits | merges | moves_enough) & (log_uniform < log_screening)
    return Try(first, second, members, after.on_second & ~merges, old, new, log_screening, passed)
