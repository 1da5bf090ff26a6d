"""The bookkeeping of the guided split-merge, which sums the allocations out.

A split favours a heavy parent, leaves the first child in its slot and inserts the second anywhere.
A merge removes any component as the second child, and picks a near neighbour as the first. So the ratio of a
split's choices is P(the second child picks the first) / P(the parent is picked).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...families.components import Atom, Children, Components
from ...families.protocol import ComponentFamily
from ...model.likelihood import if_allowed
from ...model.prior import Prior, log_location_factor
from ...model.state import Mixture
from ...numerics.metropolis import LogRatio
from ...numerics.random_numbers import RandomNumbers, to_category
from ...numerics.rows import Rows
from ...numerics.shapes import Block, Flag, InBlock, Index, Location, PerRow, PerSlot, Scalar, SlotMask
from ...numerics.trees import batched, stack, take, where


class Proposal(NamedTuple):
    mixture: Mixture
    ratio: LogRatio  # without the likelihood, and without ``Prior.log_size_and_weights``


class Uniforms(NamedTuple):
    """The uniforms of a choice."""

    direction: Scalar
    first: Scalar
    second: Scalar

    @classmethod
    def draw(cls, rng: RandomNumbers) -> "Uniforms":
        return cls(*rng.uniform(len(cls._fields)))


class Choice(NamedTuple):
    grow: Flag
    small: Mixture  # holds the parent, or the first child, at first_slot
    first_slot: Index
    second_slot: Index
    first: Components  # before a split, the parent
    second: Components  # before a split, arbitrary

    @property
    def log_total_weight(self) -> Scalar:
        both = jnp.logaddexp(self.first.log_weight, self.second.log_weight)
        return jnp.where(self.grow, self.first.log_weight, both)

    @property
    def children(self) -> Children:
        """The pair that a merge would join."""
        shares = (jnp.exp(child.log_weight - self.log_total_weight) for child in (self.first, self.second))
        return Children(self.first.atom, self.second.atom, *shares)


def _closeness(location: Location, mixture: Mixture) -> PerSlot:
    distance = ((mixture.components.location - location) ** 2).sum(1)
    return jnp.where(mixture.live, 1 / (distance + 1e-6), 0.0)


def _split_chances(mixture: Mixture) -> PerSlot:
    by_weight, by_square = (
        jax.nn.softmax(n * mixture.components.log_weight, where=mixture.live) for n in (1, 2)
    )
    return jnp.where(mixture.live, (0.5 / mixture.size + by_weight + by_square) / 2.5, 0.0)


def log_pair_density(
    family: ComponentFamily, rows: Rows, pair: Children, choice: Choice, single: Flag | bool
) -> PerRow:
    """The pair's part of each row's density. If ``single``, the first has all of the weight."""

    def of_block(block: Block, known: Array | None) -> InBlock:
        first, second = jax.vmap(family.log_likelihood, (0, None))(stack(pair.first, pair.second), block)
        first, second = if_allowed(first, choice.first_slot, known), if_allowed(second, -1, known)
        both = jnp.logaddexp(jnp.log(pair.first_share) + first, jnp.log(pair.second_share) + second)
        return choice.log_total_weight + jnp.where(single, first, both)

    return rows.map(of_block, rows.known)


def choose(mixture: Mixture, uniforms: Uniforms, prior: Prior) -> Choice:
    grow = uniforms.direction < 0.5
    second_slot = prior.unnamed_slot(uniforms.second, mixture.size + grow)
    second, small = take(mixture.components, second_slot), where(grow, mixture, mixture.remove(second_slot))
    masses = jnp.where(grow, _split_chances(small), _closeness(second.location, small))
    first_slot = to_category(uniforms.first, masses)
    return Choice(grow, small, first_slot, second_slot, take(small.components, first_slot), second)


def assemble(
    choice: Choice, parent: Atom, children: Children, family: ComponentFamily, log_q_ratio: Scalar
) -> Proposal:
    """``log_q_ratio`` is the density of proposing the parent, over that of the children and their shares."""
    log_total = choice.log_total_weight
    small = choice.small.put(choice.first_slot, Components(log_total, *parent))
    halfway = small.put(
        choice.first_slot, Components(log_total + jnp.log(children.first_share), *children.first)
    )
    second = Components(log_total + jnp.log(children.second_share), *children.second)
    others = small.live & (small.slots != choice.first_slot)

    def log_prior(atom: Atom, neighbours: SlotMask) -> Scalar:
        return log_location_factor(atom.location, halfway, neighbours) + family.log_prior(atom.params)

    priors = batched(
        log_prior,
        parent=(parent, others),
        first=(children.first, others),
        second=(children.second, small.live),
    )
    # Both directions pick the second slot among m + 1. The first is a near neighbour, or the parent.
    closeness = _closeness(second.location, halfway)
    as_neighbour, as_parent = take((closeness / closeness.sum(), _split_chances(small)), choice.first_slot)
    split = LogRatio(
        prior=priors["first"] + priors["second"] - priors["parent"],
        proposal=jnp.log(as_neighbour / as_parent) + log_q_ratio,
        jacobian=log_total,  # of cutting the parent's weight by a share
    )
    proposed = where(choice.grow, halfway.insert(choice.second_slot, second), small)
    return Proposal(proposed, split.toward(choice.grow).only_if(jnp.isfinite(split.total)))
