"""Data in blocks of rows, so that memory does not grow with rows times components."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from .backend import by_path, on_accelerator_path, platform
from .random_numbers import draw_many_uniforms, draw_uniform, to_category, to_index
from .shapes import Flag, Index, Labels, Matrix, PerRow, RandomKey, RowMask, Scalar
from .slots import map_slots
from .trees import put, take

# Cells in a block: a CPU wants it in cache, an accelerator wants few launches.
CPU_BLOCK_CELLS = 2**13
ACCELERATOR_BLOCK_CELLS = 2**22
MIN_BLOCK_ROWS = 512
# Fewer rows than this share one program. Up to the next length, there is one for each doubling.
# An accelerator works on the padding too, so it has shorter programs as well.
SHORTEST_LENGTH, SHORTEST_ACCELERATOR_LENGTH, LAST_DOUBLING = 2**10, 2**8, 2**15
# Padded rows lie in at least this many blocks, so that little of the padding is visited.
FEWEST_BLOCKS = 4
# From this length on, a pass over whole arrays costs more than a loop over the blocks in use.
LONG = 2**13
STATIC = {"static": True}


def padded_length(count: int) -> int:
    """The length of the program that serves this many rows. On long tables the padding stays below 1/8."""
    step = 2 ** max(int(count - 1).bit_length() - (0 if count <= LAST_DOUBLING else 4), 0)
    return max(
        -(-count // step) * step, by_path(cpu=SHORTEST_LENGTH, accelerator=SHORTEST_ACCELERATOR_LENGTH)
    )


def count_blocks(count: int, width: int, *, padded: bool) -> int:
    """How many blocks suit a table. A CPU skips padding on either path, where an accelerator would not."""
    skips = padded and platform() == "cpu"
    cells = ACCELERATOR_BLOCK_CELLS if on_accelerator_path() and not skips else CPU_BLOCK_CELLS
    return max(-(-count // max(cells // width, MIN_BLOCK_ROWS)), FEWEST_BLOCKS if skips else 1)


def in_blocks(matrix: Any, num_blocks: int) -> Float[Any, "blocks columns length"]:
    """The rows in blocks, of which the last is filled up with copies of a row. NumPy stays NumPy."""
    count, width = matrix.shape
    length = 16 * -(-count // (16 * num_blocks))
    xp: Any = np if isinstance(matrix, np.ndarray) else jnp
    filler = xp.broadcast_to(matrix[:1], (num_blocks * length - count, width))
    return xp.concatenate([matrix, filler]).reshape(num_blocks, length, width).transpose(0, 2, 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """This device's rows. If they do not divide evenly, the first devices have one more."""

    blocks: Float[Array, "blocks columns length"]
    total_count: Index  # on all devices; the rest is padding, so that one program serves several lengths
    count: int = dataclasses.field(metadata=STATIC)  # on this device, with its padding
    mesh_axes: tuple[str, ...] = dataclasses.field(default=(), metadata=STATIC)
    known: Any = None  # Labels that some rows are known to have, and -1 for the others

    @classmethod
    def of(cls, matrix: Any, mesh_axes: tuple[str, ...] = ()) -> "Rows":
        total = len(matrix) * (jax.lax.axis_size(mesh_axes) if mesh_axes else 1)
        blocks = in_blocks(matrix, count_blocks(*matrix.shape, padded=False))
        return cls(jnp.asarray(blocks, float), jnp.int32(total), len(matrix), mesh_axes)

    @property
    def shape(self) -> tuple[int, int]:
        return self.blocks.shape[0], self.blocks.shape[2]

    @property
    def valid(self) -> RowMask:
        return jnp.arange(self.shape[0] * self.shape[1]).reshape(self.shape) < self.used

    @property
    def num_devices(self) -> int:
        return jax.lax.axis_size(self.mesh_axes) if self.mesh_axes else 1

    @property
    def used(self) -> Index:
        """How many of this device's rows are not padding."""
        if not self.mesh_axes:
            return self.total_count
        return -((jax.lax.axis_index(self.mesh_axes) - self.total_count) // self.num_devices)

    @property
    def is_long(self) -> bool:
        return self.count >= LONG

    def padded_matrix(self) -> Matrix:
        """The rows with their padding, in the order of a ravelled array of one value for each row."""
        return self.blocks.transpose(0, 2, 1).reshape(-1, self.blocks.shape[1])

    def matrix(self) -> Matrix:
        return self.padded_matrix()[: self.count]

    def with_matrix(self, matrix: Matrix) -> "Rows":
        return self.with_blocks(jnp.asarray(in_blocks(matrix, self.shape[0]), float))

    def flatten(self, per_row: Shaped[Array, "blocks length"]) -> Shaped[Array, " rows"]:
        return per_row.ravel()[: self.count]

    def unflatten(self, values: Shaped[Array, " rows"]) -> Shaped[Array, "blocks length"]:
        return jnp.pad(values, (0, self.shape[0] * self.shape[1] - self.count)).reshape(self.shape)

    def with_blocks(self, blocks: Float[Array, "blocks columns length"]) -> "Rows":
        return dataclasses.replace(self, blocks=blocks)

    def with_known_labels(self, has_some: bool) -> "Rows":
        """They travel to the devices as a last column, which this takes off."""
        if not has_some:
            return self
        known = jnp.where(self.valid, self.blocks[:, -1].astype(jnp.int32), -1)
        return dataclasses.replace(self, blocks=self.blocks[:, :-1], known=known)

    def own_key(self, key: RandomKey) -> RandomKey:
        """A key that differs between devices, though ``key`` does not."""
        return jax.random.fold_in(key, jax.lax.axis_index(self.mesh_axes)) if self.mesh_axes else key

    def uniform(self, key: RandomKey, *leading: int) -> Float[Array, "*leading blocks length"]:
        key, (num_blocks, length) = self.own_key(key), self.shape
        if num_blocks == 1 and on_accelerator_path():
            return draw_uniform(key, (*leading, *self.shape))

        def fill(index: Index, drawn: Array) -> Array:
            shape = (*leading, length)
            if on_accelerator_path():
                block = draw_uniform(jax.random.fold_in(key, index), shape)
            else:
                block = draw_many_uniforms(key, index, shape)
            return jax.lax.dynamic_update_index_in_dim(drawn, block, index, len(leading))

        return self._over_blocks(fill, jnp.full((*leading, num_blocks, length), 0.5))

    def across_devices(self, totals: Any) -> Any:
        return jax.lax.psum(totals, self.mesh_axes) if self.mesh_axes else totals

    def draw_device(self, uniform: Scalar, mass: Index) -> Flag:
        """Whether this device is the one that is drawn, in proportion to each one's ``mass``."""
        if not self.mesh_axes:
            return jnp.array(True)
        masses = jax.lax.all_gather(mass, self.mesh_axes).astype(float)
        return to_category(uniform, masses) == jax.lax.axis_index(self.mesh_axes)

    def from_device(self, is_source: Flag, values: Any) -> Any:
        """The values that one device has, on all of them."""
        if not self.mesh_axes:
            return values
        return self.across_devices(jax.tree.map(lambda x: jnp.where(is_source, x, 0), values))

    def _over_blocks(self, body: Callable[[Index, Any], Any], start: Any) -> Any:
        """Blocks that are all padding are skipped, so fewer rows cost less in the same program."""
        if self.shape[0] == 1:
            return body(jnp.int32(0), start)
        return jax.lax.fori_loop(0, -(-self.used // self.shape[1]), body, start)

    def map(self, function: Callable[..., Any], *per_row: Any) -> Any:
        """``function(block, ...)`` on each block, stacked. Skipped blocks give zeros."""
        inputs = (self.blocks, *per_row)
        first = jax.tree.map(lambda x: x[0], inputs)
        if self.shape[0] == 1:
            return jax.tree.map(lambda x: x[None], function(*first))
        function = jax.jit(function, inline=True)  # traced once
        zeros = jax.tree.map(
            lambda x: jnp.zeros((self.shape[0], *x.shape), x.dtype), function.eval_shape(*first)
        )
        return self._over_blocks(lambda index, done: put(done, index, function(*take(inputs, index))), zeros)

    def total(self, function: Callable[..., Any], *per_row: Any) -> Any:
        """The sum of ``function(block, ...)`` over all blocks and devices. Padding must add nothing."""
        inputs = (self.blocks, *per_row)
        first = jax.tree.map(lambda x: x[0], inputs)
        if self.shape[0] == 1:
            return self.across_devices(function(*first))
        function = jax.jit(function, inline=True)

        def add(index: Index, totals: Any) -> Any:
            return jax.tree.map(jnp.add, totals, function(*take(inputs, index)))

        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), function.eval_shape(*first))
        return self.across_devices(self._over_blocks(add, zeros))

    def sum(self, per_row: PerRow) -> Scalar:
        if not self.is_long or on_accelerator_path():
            return self.across_devices(jnp.where(self.valid, per_row, 0).sum())
        return self.total(
            lambda _, x, left: jnp.where(self._within(left), x, 0).sum(), per_row, self._rows_left
        )

    @property
    def _rows_left(self) -> Int[Array, " blocks"]:
        return self.used - self.shape[1] * jnp.arange(self.shape[0])

    def _within(self, rows_left: Index) -> Bool[Array, " length"]:
        return jnp.arange(self.shape[1]) < rows_left

    def max(self, per_row: Shaped[Array, "..."]) -> Shaped[Array, ""]:
        return jax.lax.pmax(per_row.max(), self.mesh_axes) if self.mesh_axes else per_row.max()

    def sum_by_label(
        self, per_row: Float[Array, "blocks ... length"], labels: Labels, size: Index, count: int
    ) -> Float[Array, "count ..."]:
        """The totals of the first ``size`` of ``count`` labels, block by block.

        A scatter would add row by row, which is too long a sum for float32, and on a GPU in any order.
        """

        def of_block(_: Array, x: Array, labels: Array) -> Array:
            return map_slots(lambda slot: jnp.where(labels == slot, x, 0.0).sum(-1), size, count)

        return self.total(of_block, per_row, labels)

    def pick(self, uniform: Float[Array, " count"]) -> Float[Array, "count columns"]:
        """One row for each uniform, all rows being equally likely."""
        index, device = jnp.divmod(to_index(uniform, self.total_count), self.num_devices)
        picked = self.blocks[index // self.shape[1], :, index % self.shape[1]]
        here = jax.lax.axis_index(self.mesh_axes) if self.mesh_axes else 0
        return self.from_device((device == here)[:, None], picked)

    def best(self, scores: PerRow) -> Float[Array, " columns"]:
        """The row with the highest score."""
        peaks = self.map(
            lambda _, x, left: jnp.where(self._within(left), x, -jnp.inf).max(), scores, self._rows_left
        )
        block = jnp.argmax(jnp.where(self._rows_left > 0, peaks, -jnp.inf))
        scores = jnp.where(self._within(take(self._rows_left, block)), take(scores, block), -jnp.inf)
        position = jnp.argmax(scores)
        row = jax.lax.dynamic_slice(self.blocks, (block, 0 * block, position), (1, self.blocks.shape[1], 1))
        if not self.mesh_axes:
            return row.ravel()
        mine = scores.max() == self.max(scores)
        return self.across_devices(mine * row.ravel()) / self.across_devices(mine.astype(float))
