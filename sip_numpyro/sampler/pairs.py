"""The bookkeeping that both split-merge moves share.

A split leaves its first child in the parent's slot and inserts the second anywhere. A merge removes any
component as the second child, and picks a near neighbour as the first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.family import ComponentFamily
from ..model.noise import to_category, to_index
from ..model.prior import log_location_factor
from ..model.state import Components, Mixture, take, where
from .metropolis import Proposal, toward


class Choice(NamedTuple):
    grow: Array
    small: Mixture  # holds the parent, or the first child, at first_slot
    first_slot: Array
    second_slot: Array
    current: Components  # the two children; before a split, the parent and an arbitrary component

    @property
    def log_total_weight(self) -> Array:
        log_w = self.current.log_weight
        return jnp.where(self.grow, log_w[0], jnp.logaddexp(log_w[0], log_w[1]))


def _closeness(location: Array, mixture: Mixture) -> Array:
    distance = ((mixture.components.location - location) ** 2).sum(1)
    return jnp.where(mixture.live, 1 / (distance + 1e-6), 0.0)


def choose(mixture: Mixture, uniform: Array) -> Choice:
    """From three uniforms."""
    grow = uniform[0] < 0.5
    second_slot = to_index(uniform[1], mixture.size + grow)
    second, small = take(mixture.components, second_slot), where(grow, mixture, mixture.remove(second_slot))
    first_slot = to_category(uniform[2], jnp.where(grow, small.live, _closeness(second.location, small)))
    current = jax.tree.map(lambda *pair: jnp.stack(pair), take(small.components, first_slot), second)
    return Choice(grow, small, first_slot, second_slot, current)


def assemble(
    choice: Choice, parent: Components, children: Components, family: ComponentFamily, log_growth: Array
) -> Proposal:
    """Add to ``log_growth``, the split's ratio of proposal densities, what every split has in its ratio."""
    first, second = take(children, 0), take(children, 1)
    small = choice.small.put(choice.first_slot, parent)
    halfway = choice.small.put(choice.first_slot, first)
    others = small.live & (small.slots != choice.first_slot)

    def log_factor(component: Components, neighbours: Array) -> Array:
        return log_location_factor(component.location, halfway, neighbours) + family.log_prior(
            component.params
        )

    trio = jax.tree.map(lambda one, two: jnp.concatenate([one[None], two]), parent, children)
    factors = jax.vmap(log_factor)(trio, jnp.stack([others, others, small.live]))
    closeness = _closeness(second.location, halfway)
    log_selection = jnp.log(small.size * take(closeness, choice.first_slot) / closeness.sum())
    # The parent's weight is the Jacobian of cutting it by a fraction.
    log_growth += factors[1] + factors[2] - factors[0] + log_selection + parent.log_weight
    proposed = where(choice.grow, halfway.insert(choice.second_slot, second), small)
    return Proposal(proposed, jnp.where(jnp.isfinite(log_growth), toward(choice.grow, log_growth), -jnp.inf))
