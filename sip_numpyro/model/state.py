"""The parameters of one mixture, on arrays padded to a fixed capacity."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..families.components import Atom, Components, Shared
from ..numerics.shapes import Index, Scalar, SlotMask
from ..numerics.trees import take, where


class Mixture(NamedTuple):
    """The first ``size`` slots are live, in no meaningful order. The rest hold stale, finite values."""

    size: Index
    components: Components  # leading axis K
    gamma: Scalar
    zeta: Scalar
    shared: Shared

    @property
    def capacity(self) -> int:
        return self.components.log_weight.shape[-1]

    @property
    def slots(self) -> Int[Array, " K"]:
        return jnp.arange(self.capacity, dtype=jnp.int32)

    @property
    def live(self) -> SlotMask:
        return self.slots < self.size

    def hyperparameter(self, name: str) -> Array:
        return self.shared[name] if name in self.shared else getattr(self, name)

    def update(self, **fields: Array) -> "Mixture":
        """Replace fields of the components."""
        return self._replace(components=self.components._replace(**fields))

    def with_atoms(self, atoms: Atom) -> "Mixture":
        return self.update(**atoms._asdict())

    def put(self, slot: Index, component: Components) -> "Mixture":
        return self._replace(components=where(self.slots == slot, component, self.components))

    def insert(self, slot: Index, component: Components) -> "Mixture":
        """Put a new component at ``slot``; the one that was there moves to the end."""
        moved = self.put(self.size, take(self.components, slot))
        return moved.put(slot, component)._replace(size=self.size + 1)

    def remove(self, slot: Index) -> "Mixture":
        """The exact inverse of ``insert``: the last component fills the hole."""
        return self.put(slot, take(self.components, self.size - 1))._replace(size=self.size - 1)

    def shift_weights(self, log_factor: Scalar) -> "Mixture":
        return self.update(log_weight=self.components.log_weight + jnp.where(self.live, log_factor, 0.0))

    def normalized(self) -> "Mixture":
        return self.shift_weights(-jax.nn.logsumexp(self.components.log_weight, where=self.live))
