"""Accepting proposed locations one component at a time, since each repels the others."""

import jax
import jax.numpy as jnp
from jax import Array

from ..model.prior import log_location_gaps
from ..model.state import Mixture, take
from .metropolis import accepts


def accept_in_turn(
    mixture: Mixture, proposed: Array, log_ratio: Array, uniform: Array
) -> tuple[Mixture, Array]:
    """``log_ratio`` (K, G) holds all but the repulsion; each of G groups of coordinates is judged alone.

    A slot's proposal may depend on that slot's state only.
    """
    num_groups = log_ratio.shape[1]

    def visit(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        locations, accepted = carry
        current, others = mixture.update(location=locations), mixture.live & (mixture.slots != slot)
        old, new = take(locations, slot), take(proposed, slot)
        gain = log_location_gaps(new, current, others) - log_location_gaps(old, current, others)
        repulsion = mixture.zeta * gain.reshape(num_groups, -1).sum(1)
        here = (mixture.slots == slot)[:, None] & accepts(
            take(uniform, slot), take(log_ratio, slot) + repulsion
        )
        return jnp.where(jnp.repeat(here, len(old) // num_groups, 1), proposed, locations), accepted | here

    start = mixture.components.location, jnp.zeros(log_ratio.shape, bool)
    locations, accepted = jax.lax.fori_loop(0, mixture.size, visit, start)
    return mixture.update(location=locations), accepted
