"""The first and second moments of sets of rows: the sufficient statistics of Gaussian components."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .backend import on_accelerator_path
from .matrices.linalg import SMALL, is_short, matmul, outer
from .rows import Rows
from .shapes import Block, InBlock, Index, Labels, PerRow
from .slots import map_slots
from .trees import take

# In a block this long the arithmetic counts, and not the number of operations.
LONG_BLOCK = 2000
# In a block this short, a call of the library costs more than the arithmetic.
SHORT_BLOCK = 32
# Beyond this many live slots, one scatter of the rows beats a pass for each slot.
MANY_SLOTS = 14
# JAX 0.10 sums long products slowly, so there the scatter always wins in few columns.
SUMS_SLOWLY = jax.__version_info__ < (0, 11)


class Moments(NamedTuple):
    """The moments of a set of rows about a nearby centre. Raw moments would cancel in float32."""

    centre: Float[Array, "*count G d"]
    size: Float[Array, "*count"]  # the number of rows, or their total weight
    total: Float[Array, "*count G d"]
    scatter: Float[Array, "*count G d d"]

    @classmethod
    def unpack(
        cls, centre: Float[Array, "*count G d"], packed: Float[Array, "*count G d+1 d+1"]
    ) -> "Moments":
        """The moments that a sum of ``packed_moments`` holds."""
        return cls(centre, size=packed[..., 0, 0, 0], total=packed[..., 1:, 0], scatter=packed[..., 1:, 1:])

    @property
    def location(self) -> Float[Array, "*count D"]:
        return self.centre.reshape(*self.size.shape, -1)

    def about(self, centre: Float[Array, "..."]) -> "Moments":
        shift = centre.reshape(self.centre.shape) - self.centre
        total = self.total - self.size[..., None, None] * shift
        scatter = self.scatter - outer(self.total, shift) - outer(shift, total)
        return Moments(self.centre + shift, self.size, total, scatter)

    def centred(self) -> "Moments":
        return self.about(self.centre + self.total / jnp.maximum(self.size, 1)[..., None, None])


def augmented(centre: Float[Array, "G d"], block: Block) -> Float[Array, "G d+1 length"]:
    """The rows as (1, row - centre), in each group of columns."""
    residuals = block.reshape(*centre.shape, -1) - centre[..., None]
    return jnp.pad(residuals, ((0, 0), (1, 0), (0, 0)), constant_values=1.0)


def _entry_by_entry(centre: Float[Array, "G d"], weights: InBlock, block: Block) -> Float[Array, "G d+1 d+1"]:
    """One sum for each distinct entry, all in one pass."""
    residuals = jnp.unstack(block.reshape(*centre.shape, -1) - centre[..., None], axis=1)
    cells, (first, second) = [jnp.ones_like(residuals[0]), *residuals], np.tril_indices(len(residuals) + 1)
    place = np.zeros((len(cells), len(cells)), int)
    place[first, second] = place[second, first] = np.arange(len(first))
    products = [weights * cells[i] * cells[j] for i, j in zip(first, second, strict=True)]
    if not on_accelerator_path():
        return jnp.stack(products, 1).sum(-1)[:, place]
    zeros = [np.zeros((), products[0].dtype)] * len(products)
    sums = jax.lax.reduce(products, zeros, lambda a, b: list(map(jnp.add, a, b)), (1,))
    return jnp.stack(sums, 1)[:, place]


def packed_moments(centre: Float[Array, "G d"], weights: InBlock, block: Block) -> Float[Array, "G d+1 d+1"]:
    """Weighted second moments of (1, row - centre): one product gives the size, the total and the scatter."""
    d, length, rows = centre.shape[1], len(weights), augmented(centre, block)
    if is_short(d) and (on_accelerator_path() or length >= LONG_BLOCK):
        return _entry_by_entry(centre, weights, block)
    if is_short(d) or (d < SMALL and length <= SHORT_BLOCK):
        return ((rows * weights)[:, :, None] * rows[:, None]).sum(-1)
    return matmul(rows * weights, rows.mT)


def _scattered_moments(
    centres: Float[Array, "K G d"], labels: Int[Array, " length"], weights: Any, block: Block
) -> Float[Array, "K G d+1 d+1"]:
    """``packed_moments`` of every slot in one pass, for a CPU. A negative label has no slot."""
    residuals = block.T.reshape(-1, *centres.shape[1:]) - centres[labels]
    rows = jnp.pad(residuals, ((0, 0), (0, 0), (1, 0)), constant_values=1.0)
    weighted = rows if weights is None else rows * weights[:, None, None]
    return jax.ops.segment_sum(outer(weighted, rows), labels, len(centres))


def moments_by_label(
    centres: Float[Array, "K G d"], size: Index, labels: Labels, rows: Rows, weights: PerRow | None = None
) -> Moments:
    """The moments of the rows of each of the first ``size`` slots, about that slot's centre."""
    capacity, _, d = centres.shape

    def of_block(block: Block, labels: Array, weights: Any) -> Float[Array, "K G d+1 d+1"]:
        def of_slot(slot: Index) -> Float[Array, "G d+1 d+1"]:
            own = jnp.where(labels == slot, 1.0 if weights is None else weights, 0.0)
            return packed_moments(take(centres, slot), own, block)

        slot_by_slot = partial(map_slots, of_slot, size, capacity)
        scattered = partial(_scattered_moments, centres, labels, weights, block)
        if not rows.is_long or on_accelerator_path():
            return slot_by_slot()
        if SUMS_SLOWLY and is_short(d):
            return scattered()
        if capacity > 2 * MANY_SLOTS:
            return jax.lax.cond(size > MANY_SLOTS, scattered, slot_by_slot)
        return slot_by_slot()

    return Moments.unpack(centres, rows.total(of_block, labels, weights))
