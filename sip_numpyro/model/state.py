"""The parameters of one mixture, on arrays padded to a fixed capacity."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Components(NamedTuple):
    """One component, or several on a leading axis."""

    log_weight: Array
    location: Array  # (D,), the part that repels
    params: Array  # the rest, in the family's own layout


def take(tree: Any, index: Array | int) -> Any:
    """Entry ``index`` of every leaf."""
    return jax.tree.map(
        lambda x: jax.lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False), tree
    )


def where(condition: Array, chosen: Any, other: Any) -> Any:
    """``jnp.where`` on every leaf, with ``condition`` on the leading axes of ``other``."""

    def select(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(condition, range(condition.ndim, jnp.ndim(b))), a, b)

    return jax.tree.map(select, chosen, other)


class Mixture(NamedTuple):
    """The first ``size`` slots are live, in no meaningful order. The rest hold stale, finite values."""

    size: Array
    components: Components  # leading axis K
    gamma: Array
    zeta: Array
    cov_scale: Array  # (D,), multiplies the family's scale matrix

    @property
    def capacity(self) -> int:
        return self.components.log_weight.shape[-1]

    @property
    def slots(self) -> Array:
        return jnp.arange(self.capacity, dtype=jnp.int32)

    @property
    def live(self) -> Array:
        return self.slots < self.size

    def update(self, **fields: Array) -> "Mixture":
        """Replace fields of the components."""
        return self._replace(components=self.components._replace(**fields))

    def put(self, slot: Array, component: Components) -> "Mixture":
        return self._replace(components=where(self.slots == slot, component, self.components))

    def insert(self, slot: Array, component: Components) -> "Mixture":
        """Put a new component at ``slot``; the one that was there moves to the end."""
        moved = self.put(self.size, take(self.components, slot))
        return moved.put(slot, component)._replace(size=self.size + 1)

    def remove(self, slot: Array) -> "Mixture":
        """The exact inverse of ``insert``: the last component fills the hole."""
        return self.put(slot, take(self.components, self.size - 1))._replace(size=self.size - 1)

    def shift_weights(self, log_factor: Array) -> "Mixture":
        return self.update(log_weight=self.components.log_weight + jnp.where(self.live, log_factor, 0.0))

    def normalized(self) -> "Mixture":
        return self.shift_weights(-jax.nn.logsumexp(self.components.log_weight, where=self.live))
