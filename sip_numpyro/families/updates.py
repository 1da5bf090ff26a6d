"""What a family's updates work on: its components, with the rows allocated to them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..distributions.gaps import log_gap
from ..numerics.backend import loop
from ..numerics.metropolis import LogRatio
from ..numerics.random_numbers import RandomNumbers
from ..numerics.rows import Rows
from ..numerics.shapes import Index, Labels, PerSlot, Scalar, SlotMask
from ..numerics.trees import take
from .components import Atom, Shared


class Allocated(NamedTuple):
    """Given the allocations, the weights drop out, and the components interact only by their repulsion.

    The target of an update is then, over the first ``size`` slots k and the coordinates d,

        p(shared) prod_k [p(params_k | shared) prod_{i: z_i = k} f(y_i | mu_k, params_k, shared)]
        * prod_d [prod_k exp(-zeta mu_kd^2 / 2) prod_{j<k} |mu_jd - mu_kd|^zeta].
    """

    atoms: Atom
    shared: Shared
    size: Index
    zeta: Scalar
    rows: Rows  # with values in place of the missing and the censored ones
    labels: Labels
    counts: PerSlot
    statistics: Any = None  # of each slot's rows, once an update has needed them
    observed: Any = None  # the Rows as they were recorded, where some are censored
    step_size: Any = 1.0  # of the locations, which the warm-up tunes

    @property
    def capacity(self) -> int:
        return len(self.counts)

    @property
    def slots(self) -> Int[Array, " K"]:
        return jnp.arange(self.capacity, dtype=jnp.int32)

    @property
    def live(self) -> SlotMask:
        return self.slots < self.size

    def sum_by_slot(self, per_row: Float[Array, "blocks ... length"]) -> Float[Array, "K ..."]:
        return self.rows.sum_by_label(per_row, self.labels, self.size, self.capacity)

    def share_of(self, accepted: Bool[Array, "K ..."]) -> Scalar:
        """The acceptance rate over the live slots."""
        return accepted.reshape(self.capacity, -1).astype(float).mean(1).sum(where=self.live) / self.size

    def accept_in_turn(
        self, proposed: Float[Array, "K D"], ratio: LogRatio, uniform: Float[Array, "K G"]
    ) -> Bool[Array, "K G"]:
        """Judge proposed locations slot by slot, and each of G groups of their coordinates alone.

        ``ratio`` holds all but the repulsion. A slot's proposal may depend on that slot's state only.
        """
        num_groups = uniform.shape[1]
        # The repulsion must beat this for a proposal to be accepted. NaN rejects.
        hurdles = jnp.log(uniform) - ratio.total.reshape(uniform.shape)

        def visit(slot: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (locations, accepted), others = carry, (self.live & (self.slots != slot))[:, None]
            old, new = take(locations, slot), take(proposed, slot)
            gain = (log_gap(new, locations, others) - log_gap(old, locations, others)).sum(0)
            repulsion = self.zeta * gain.reshape(num_groups, -1).sum(1)
            here = (self.slots == slot)[:, None] & (take(hurdles, slot) < repulsion)
            return jnp.where(
                jnp.repeat(here, len(old) // num_groups, 1), proposed, locations
            ), accepted | here

        return loop(self.size, self.capacity, visit, (self.atoms.location, jnp.zeros(uniform.shape, bool)))[1]


class Update(NamedTuple):
    """One exact step. It gets the family at the present shared parameters, and returns a value to report."""

    step: Callable[[RandomNumbers, Allocated, Any], tuple[Allocated, Any]]
    field: str | None = None  # the extra field of that value


def own_entries(by_slot: Any, labels: Array) -> Any:
    """Each row's entry of every leaf, with the rows on the last axis. A row of no slot gets the first's."""
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1)[..., jnp.maximum(labels, 0)], by_slot)


def log_own_density(family: Any, atoms: Atom, labels: Labels, rows: Rows) -> Float[Array, "blocks length"]:
    """Each row's log density under its own component."""
    of_rows = jax.vmap(lambda atom, row: family.log_likelihood(atom, row[:, None])[0])
    return rows.map(lambda block, labels: of_rows(jax.tree.map(lambda x: x[labels], atoms), block.T), labels)
