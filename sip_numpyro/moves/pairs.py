"""The bookkeeping of the split-merge moves that sum the allocations out.

A split favours a heavy parent, leaves the first child in its slot and inserts the second anywhere. A merge
removes any component as the second child, and picks a near neighbour as the first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..families import ComponentFamily
from ..families.components import Atom, Children, Components
from ..model.prior import log_location_factor
from ..model.state import Mixture
from ..numerics.noise import Noise, to_category, to_index
from ..numerics.shapes import Flag, Index, Location, PerSlot, Scalar, SlotMask
from ..numerics.trees import batched, take, where
from .jumps import Proposal
from .move import LogRatio

# This share of the splits ignores the weights, so that light components get their turn.
EVEN_SHARE = 0.2


class Picks(NamedTuple):
    """The uniforms of a choice."""

    direction: Scalar
    first: Scalar
    second: Scalar

    @classmethod
    def draw(cls, noise: Noise, *shape: int) -> "Picks":
        return cls(*noise.uniform(len(cls._fields), *shape))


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
        """Before a merge."""
        shares = (jnp.exp(child.log_weight - self.log_total_weight) for child in (self.first, self.second))
        return Children(self.first.atom, self.second.atom, *shares)


def _closeness(location: Location, mixture: Mixture) -> PerSlot:
    distance = ((mixture.components.location - location) ** 2).sum(1)
    return jnp.where(mixture.live, 1 / (distance + 1e-6), 0.0)


def split_chances(mixture: Mixture) -> PerSlot:
    """A heavy component is the likelier to hold two clusters."""
    weights = jax.nn.softmax(mixture.components.log_weight, where=mixture.live)
    return jnp.where(mixture.live, (1 - EVEN_SHARE) * weights + EVEN_SHARE / mixture.size, 0.0)


def choose(mixture: Mixture, picks: Picks) -> Choice:
    grow = picks.direction < 0.5
    second_slot = to_index(picks.second, mixture.size + grow)
    second, small = take(mixture.components, second_slot), where(grow, mixture, mixture.remove(second_slot))
    masses = jnp.where(grow, split_chances(small), _closeness(second.location, small))
    first_slot = to_category(picks.first, masses)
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
    as_neighbour, as_parent = take((closeness / closeness.sum(), split_chances(small)), choice.first_slot)
    split = LogRatio(
        prior=priors["first"] + priors["second"] - priors["parent"],
        proposal=jnp.log(as_neighbour / as_parent) + log_q_ratio,
        jacobian=log_total,  # of cutting the parent's weight by a share
    )
    proposed = where(choice.grow, halfway.insert(choice.second_slot, second), small)
    return Proposal(proposed, split.toward(choice.grow).only_if(jnp.isfinite(split.total)))
