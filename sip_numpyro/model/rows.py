"""Data in blocks of rows, so that memory does not grow with rows times components."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .family import ComponentFamily
from .noise import draw_uniform, to_index
from .state import Mixture, take

# Cells in a block: a CPU wants it in cache, an accelerator wants few launches.
CPU_BLOCK_CELLS = 2**13
ACCELERATOR_BLOCK_CELLS = 2**21
MIN_BLOCK_ROWS = 512
MANY_ROWS = 5000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """This device's rows. Arrays with one value for each row have the shape (blocks, block rows)."""

    blocks: Array  # (blocks, columns, block rows); the last block is filled up with copies of a row
    count: int = dataclasses.field(metadata={"static": True})
    mesh_axes: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, matrix: Any, mesh_axes: tuple[str, ...] = ()) -> "Rows":
        count, width = matrix.shape
        cells = CPU_BLOCK_CELLS if jax.default_backend() == "cpu" else ACCELERATOR_BLOCK_CELLS
        num_blocks = -(-count // max(cells // width, MIN_BLOCK_ROWS))
        length = 16 * -(-count // (16 * num_blocks))
        xp: Any = np if isinstance(matrix, np.ndarray) else jnp
        filler = xp.broadcast_to(matrix[:1], (num_blocks * length - count, width))
        blocks = xp.concatenate([matrix, filler]).reshape(num_blocks, length, width).transpose(0, 2, 1)
        return cls(jnp.asarray(blocks, float), count, mesh_axes)

    @property
    def shape(self) -> tuple[int, int]:
        return self.blocks.shape[0], self.blocks.shape[2]

    @property
    def valid(self) -> Array:
        return jnp.arange(self.shape[0] * self.shape[1]).reshape(self.shape) < self.count

    @property
    def total_count(self) -> int:
        return self.count * (jax.lax.axis_size(self.mesh_axes) if self.mesh_axes else 1)

    @property
    def many(self) -> bool:
        """Whether passes over the rows are most of a sweep's cost."""
        return self.total_count >= MANY_ROWS

    def matrix(self) -> Array:
        return self.blocks.transpose(0, 2, 1).reshape(-1, self.blocks.shape[1])[: self.count]

    def flatten(self, per_row: Array) -> Array:
        return per_row.ravel()[: self.count]

    def unflatten(self, values: Array) -> Array:
        return jnp.pad(values, (0, self.shape[0] * self.shape[1] - self.count)).reshape(self.shape)

    def uniform(self, key: Array, *leading: int) -> Array:
        """Uniforms for each row, which differ between devices though the key does not."""
        own_key = jax.random.fold_in(key, jax.lax.axis_index(self.mesh_axes)) if self.mesh_axes else key
        return draw_uniform(own_key, (*leading, *self.shape))

    def across_devices(self, totals: Any) -> Any:
        return jax.lax.psum(totals, self.mesh_axes) if self.mesh_axes else totals

    def map(self, function: Callable[..., Any], *per_row: Any) -> Any:
        """``function(block, ...)`` on each block, stacked."""
        inputs = (self.blocks, *per_row)
        if self.shape[0] == 1:
            return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], inputs)))
        return jax.lax.map(lambda arguments: function(*arguments), inputs)

    def total(self, function: Callable[..., Any], *per_row: Any) -> Any:
        """The sum of ``function(block, ...)`` over all blocks and devices."""
        inputs = (self.blocks, *per_row)
        first = jax.tree.map(lambda x: x[0], inputs)
        if self.shape[0] == 1:
            return self.across_devices(function(*first))

        def add(totals: Any, arguments: tuple) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, totals, function(*arguments)), None

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *first))
        return self.across_devices(jax.lax.scan(add, zeros, inputs)[0])

    def sum(self, per_row: Array) -> Array:
        return self.across_devices(jnp.where(self.valid, per_row, 0).sum())

    def pick(self, uniform: Array) -> Array:
        """One row for each uniform, all rows being equally likely."""
        device, index = jnp.divmod(to_index(uniform, self.total_count), self.count)
        picked = self.blocks[index // self.shape[1], :, index % self.shape[1]]
        if not self.mesh_axes:
            return picked
        return self.across_devices(
            jnp.where((device == jax.lax.axis_index(self.mesh_axes))[:, None], picked, 0)
        )

    def best(self, scores: Array) -> Array:
        """The row with the highest score."""
        scores = jnp.where(self.valid, scores, -jnp.inf)
        block, position = jnp.divmod(jnp.argmax(scores), self.shape[1])
        row = jax.lax.dynamic_slice(self.blocks, (block, 0 * block, position), (1, self.blocks.shape[1], 1))
        if not self.mesh_axes:
            return row.ravel()
        mine = scores.max() == jax.lax.pmax(scores.max(), self.mesh_axes)
        return self.across_devices(mine * row.ravel()) / self.across_devices(mine.astype(float))


def log_term(family: ComponentFamily, mixture: Mixture, slot: Array, block: Array) -> Array:
    """log(weight * density) of each row of a block under one slot."""
    component = take(mixture.components, slot)
    return component.log_weight + family.log_likelihood(component.location, component.params, block)


def log_terms(family: ComponentFamily, mixture: Mixture, block: Array) -> tuple[Array, Array]:
    """``log_term`` of the live slots, and each row's largest. Looping over them makes padding free."""

    def fill(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        terms, peak = carry
        term = log_term(family, mixture, slot, block)
        return jax.lax.dynamic_update_index_in_dim(terms, term, slot, 0), jnp.maximum(peak, term)

    length = block.shape[1]
    start = jnp.zeros((mixture.capacity, length)), jnp.full(length, jnp.finfo(block.dtype).min)
    return jax.lax.fori_loop(0, mixture.size, fill, start)


def log_mixture_density(family: ComponentFamily, mixture: Mixture, rows: Rows) -> Array:
    """Each row's log density with its allocation summed out."""

    def of_block(block: Array) -> Array:
        terms, peak = log_terms(family, mixture, block)

        def add(slot: Array, total: Array) -> Array:
            return total + jnp.exp(take(terms, slot) - peak)

        return peak + jnp.log(jax.lax.fori_loop(0, mixture.size, add, jnp.zeros_like(peak)))

    return rows.map(of_block)
