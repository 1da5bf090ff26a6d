"""Dividing the rows of a pair of clusters in two, block after block (Dahl and Newcomb 2022).

Two anchor rows seed the sides, and the other rows follow in random order. Those of a block join a side
independently, by their predictive density there, and then the sides take them in. The blocks grow
geometrically, since the more rows a side has, the less a further one changes it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...families.parts import Predictive
from ...numerics.backend import by_path, on_accelerator_path
from ...numerics.rows import Rows
from ...numerics.selection import entries
from ...numerics.shapes import Block, Index, Matrix, Scalar
from ...numerics.trees import stack, take

# Each block adds this share to the rows that the sides have.
GROWTH = 0.3


class Table(NamedTuple):
    """The rows as a try sees them, in one list."""

    rows: Rows  # without their blocks
    matrix: Matrix
    is_free: Bool[Array, " rows"] | None  # rows with a known label are not, and stay on the first side
    predictive: Predictive
    alpha: Scalar

    def frees(self, indices: Array) -> Any:
        return True if self.is_free is None else entries(self.is_free, indices)


class Members(NamedTuple):
    """The pair's rows on this device, in random order."""

    indices: Int[Array, " rows"]
    size: Index
    anchors: Int[Array, " 2"]  # their indices, or -1 if another device has them
    anchor_rows: Float[Array, "2 columns"]


class Sides(NamedTuple):
    """Sets of rows on a leading axis."""

    sums: Any  # the predictive's statistics
    sizes: Float[Array, " sets"]
    free_sizes: Float[Array, " sets"]


class HeadStart(NamedTuple):
    """Made-up rows, which steer the early choices and count for nothing in the end."""

    sums: Any  # on the first side
    copies: Scalar  # of the second anchor
    sizes: Float[Array, " 2"]  # added to those by which the sides attract rows


class Division(NamedTuple):
    sides: Sides
    on_second: Bool[Array, " rows"]  # by position among the members
    log_probability: Scalar  # given the anchors


def block_width(length: int, columns: int) -> int:
    """The most rows in a block. A CPU pays for the unused ones, and an accelerator for each block."""
    on_cpu = min(math.sqrt(length * max(columns, 4)) / 8, 4 * max(columns, 8))
    return min(2 ** round(math.log2(by_path(cpu=on_cpu, accelerator=max(length / 8, 1)))), length)


def _growing_edges(length: int, width: int) -> np.ndarray:
    edges = [0]
    while (size := max(int(GROWTH * (edges[-1] + 2)), 1)) < width and edges[-1] < length:
        edges.append(edges[-1] + size)
    return np.concatenate([edges, np.arange(edges[-1] + width, length + width, width)]).astype(np.int32)


def _over_blocks(
    table: Table, members: Members, size: Index, edges: np.ndarray, visit: Callable, start: Any
) -> Any:
    """``visit(carry, position, indices, block, used)`` for each block of the first ``size`` members."""
    width = int(np.diff(edges).max())
    padded = jnp.pad(members.indices, (0, width))

    def step(iteration: Index, carry: Any) -> Any:
        position, end = take(jnp.asarray(edges), iteration), take(jnp.asarray(edges), iteration + 1)
        indices = jax.lax.dynamic_slice_in_dim(padded, position, width, allow_negative_indices=False)
        used = position + jnp.arange(width) < jnp.minimum(end, size)
        return visit(carry, position, indices, entries(table.matrix, indices).T, used)

    # Blocks beyond the members change nothing, and an accelerator would rather run them than ask.
    iterations = (
        len(edges) - 1 if on_accelerator_path() else (edges < table.rows.max(size)).sum(dtype=jnp.int32)
    )
    return jax.lax.fori_loop(0, iterations, step, start)


def _sides(
    table: Table, block: Block, joins: Bool[Array, "sets length"], is_free: Any, near: Matrix
) -> Sides:
    weights = joins.astype(float)
    sums = jax.vmap(table.predictive.statistics, (None, 0, 0))(block, weights, near)
    return Sides(sums, weights.sum(1), (weights * is_free).sum(1))


def _plus(sums: Any, more: Any) -> Any:
    return jax.tree.map(jnp.add, sums, more)


def tally(table: Table, members: Members, is_second: Callable[[Array], Array]) -> tuple[Sides, Sides]:
    """The two sides as the rows lie now, and both together."""
    length, near = len(members.indices), members.anchor_rows[np.array([0, 1, 0])]
    width = by_path(cpu=block_width(*table.matrix.shape), accelerator=length)

    def add(sides: Sides, _: Index, indices: Array, block: Block, used: Array) -> Sides:
        joins = used & stack(~is_second(indices), is_second(indices), used)
        return _plus(sides, _sides(table, block, joins, table.frees(indices), near))

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(_sides, table, near.T, jnp.eye(3), True, near))
    edges = np.arange(0, length + width, width, dtype=np.int32)
    three = table.rows.across_devices(_over_blocks(table, members, members.size, edges, add, nothing))
    return jax.tree.map(lambda x: x[:2], three), take(three, 2)


def allocate(
    table: Table,
    members: Members,
    size: Index,
    uniform_of: Callable[[Array, Array], Array],
    head_start: HeadStart,
) -> Division:
    """A row joins the second side if ``uniform_of(index, position)`` is below its chance of that."""
    near, length, width = members.anchor_rows, len(members.indices), block_width(*table.matrix.shape)
    first_is_free = table.rows.from_device(members.anchors[0] >= 0, 1.0 * table.frees(members.anchors[0]))
    anchors = _sides(table, near.T, jnp.eye(2, dtype=bool), jnp.array([first_is_free, 1.0]), near)
    extra = jax.tree.map(lambda x, own: stack(x, head_start.copies * own[1]), head_start.sums, anchors.sums)

    def join(so_far: Division, position: Index, indices: Array, block: Block, used: Array) -> Division:
        sides, is_free = so_far.sides, table.frees(indices)
        sums = _plus(sides.sums, extra)
        first, second = jax.vmap(table.predictive.log_density, (0, 0, None))(sums, near, block)
        pulls = jnp.log(sides.free_sizes + table.alpha + head_start.sizes)
        log_odds = jnp.where(is_free, second - first + pulls[1] - pulls[0], -jnp.inf)
        on_second = uniform_of(indices, position + jnp.arange(width)) < jax.nn.sigmoid(log_odds)
        joins = used & (indices != members.anchors[0]) & (indices != members.anchors[1])
        log_chances = jax.nn.log_sigmoid(jnp.where(on_second, log_odds, -log_odds))
        more = _sides(table, block, joins & stack(~on_second, on_second), is_free, near)
        more, log_probability = table.rows.across_devices((more, log_chances.sum(where=joins)))
        on_second = (joins & on_second) | (indices == members.anchors[1])
        return Division(
            _plus(sides, more),
            jax.lax.dynamic_update_slice_in_dim(so_far.on_second, on_second, position, 0),
            so_far.log_probability + log_probability,
        )

    start = Division(anchors, jnp.zeros(length + width, bool), jnp.zeros(()))
    last = _over_blocks(table, members, size, _growing_edges(length, width), join, start)
    return last._replace(on_second=last.on_second[:length])
