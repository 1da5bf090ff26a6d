"""Accepting proposed locations one component at a time, since each repels the others."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..model.prior import log_location_gaps
from ..model.state import Mixture
from ..numerics.backend import loop
from ..numerics.shapes import Index
from ..numerics.trees import take
from .move import LogRatio


class Visited(NamedTuple):
    locations: Float[Array, "K D"]
    accepted: Bool[Array, "K G"]


def accept_in_turn(
    mixture: Mixture, proposed: Float[Array, "K D"], ratio: LogRatio, uniform: Float[Array, "K G"]
) -> Visited:
    """``ratio`` holds all but the repulsion. Each of G groups of coordinates is judged alone.

    A slot's proposal may depend on that slot's state only.
    """
    num_groups = uniform.shape[1]
    # The repulsion must beat this for a proposal to be accepted. NaN rejects.
    hurdles = jnp.log(uniform) - ratio.total.reshape(uniform.shape)

    def visit(slot: Index, so_far: Visited) -> Visited:
        current, others = mixture.update(location=so_far.locations), mixture.live & (mixture.slots != slot)
        old, new = take(so_far.locations, slot), take(proposed, slot)
        gain = log_location_gaps(new, current, others) - log_location_gaps(old, current, others)
        repulsion = mixture.zeta * gain.reshape(num_groups, -1).sum(1)
        here = (mixture.slots == slot)[:, None] & (take(hurdles, slot) < repulsion)
        locations = jnp.where(jnp.repeat(here, len(old) // num_groups, 1), proposed, so_far.locations)
        return Visited(locations, so_far.accepted | here)

    return loop(
        mixture.size,
        mixture.capacity,
        visit,
        Visited(mixture.components.location, jnp.zeros(uniform.shape, bool)),
    )
