"""Newton's method for a log posterior that is a weighted sum over some of the rows.

A position has two blocks of coordinates, such as a location and the other parameters. Far from the mode the
Hessian is often indefinite although each block's own is not, and the blocks are then treated apart.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .backend import by_path
from .matrices.linalg import cholesky, invert_lower, matvec
from .rows import Rows
from .selection import compacted
from .shapes import Block, InBlock, Index, Matrix, PerRow, Scalar
from .trees import put, stack, take, where

CHUNK_ROWS, LONG_CHUNK_ROWS, ACCELERATOR_CHUNK_ROWS = 64, 1024, 16_384
NEGLIGIBLE_WEIGHT = 1e-3
# Keeps a proposal from being wider than a few units where the density is flat.
RIDGE = 0.05
# No coordinate moves further than this in a step, unless earlier steps have succeeded.
RADIUS = 1.5
MOST_STEPS = 16
# The last step is one that would gain less than this in the log density.
TOLERANCE = 1.0

Position = Float[Array, " P"]
LogLikelihood = Callable[[Position, Block], InBlock]


class Members(NamedTuple):
    """The rows that have a weight, in chunks, so that a small cluster costs little."""

    matrix: Matrix
    indices: Int[Array, "chunks length"]
    weights: Float[Array, "chunks length"]
    num_chunks: Index

    @classmethod
    def of(cls, rows: Rows, weights: PerRow) -> "Members":
        flat = jnp.where(rows.valid & (weights > NEGLIGIBLE_WEIGHT), weights, 0.0).ravel()
        on_cpu = LONG_CHUNK_ROWS if rows.is_long else CHUNK_ROWS
        length = min(by_path(cpu=on_cpu, accelerator=ACCELERATOR_CHUNK_ROWS), len(flat))
        size = -(-len(flat) // length) * length
        # The last chunk is filled up with a member, whose density is finite if that of the set is.
        indices, count = compacted(jnp.arange(len(flat), dtype=jnp.int32), flat > 0, size, flat.argmax())
        own = jnp.where(jnp.arange(size) < count, flat[indices], 0.0)
        return cls(
            rows.padded_matrix(), indices.reshape(-1, length), own.reshape(-1, length), -(-count // length)
        )


class Expansion(NamedTuple):
    """A log density to second order about a position."""

    position: Position
    by_chunk: Float[Array, " chunks"]  # this device's log likelihood
    log_prior: Scalar
    gradient: Position
    curvature: Float[Array, "P P"]  # the negative Hessian

    def gain_over(self, old: "Expansion", rows: Rows) -> Scalar:
        """Chunk by chunk: in float32 the difference of two long sums would be mostly rounding."""
        of_rows = rows.across_devices((self.by_chunk - old.by_chunk).sum())
        return of_rows + (self.log_prior - old.log_prior).sum()

    def with_prior(self, log_prior: Callable[[Position], Scalar]) -> "Expansion":
        value, gradient, curvature, _ = derivatives(lambda x: log_prior(x)[None], self.position, jnp.ones(1))
        return self._replace(
            log_prior=self.log_prior + value,
            gradient=self.gradient + gradient,
            curvature=self.curvature + curvature,
        )


def derivatives(terms: Callable[[Position], InBlock], position: Position, weights: InBlock) -> tuple:
    """Of the weighted sum: its value, its gradient and its curvature; and the sum of the squared scores."""

    def total(position: Position) -> tuple[Scalar, InBlock]:
        return (weights * (values := terms(position))).sum(), values

    def first_order(position: Position) -> tuple[tuple, tuple]:
        (value, values), gradient = jax.value_and_grad(total, has_aux=True)(position)
        return (gradient, values), (value, gradient)

    with contextlib.suppress(NotImplementedError, TypeError):  # some special functions have one derivative
        (hessian, scores), (value, gradient) = jax.jacfwd(first_order, has_aux=True)(position)
        return value, gradient, -hessian, (weights[:, None] * scores**2).sum(0)
    scores = jax.jacrev(terms)(position)
    products = jnp.matmul(weights * scores.T, scores, precision="highest")
    return total(position)[0], (weights[:, None] * scores).sum(0), products, jnp.diag(products)


def expand(log_likelihood: LogLikelihood, position: Position, rows: Rows, members: Members) -> Expansion:
    """The members' log likelihood, without a prior."""

    def add(chunk: Index, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        indices, weights = take((members.indices, members.weights), chunk)
        block = members.matrix[indices].T
        value, *sums = derivatives(lambda x: log_likelihood(x, block), position, weights)
        return put(carry[0], chunk, value), jax.tree.map(jnp.add, carry[1], sums)

    size = len(position)
    start = jnp.zeros(len(members.indices)), [jnp.zeros(size), jnp.zeros((size, size)), jnp.zeros(size)]
    by_chunk, sums = jax.lax.fori_loop(0, members.num_chunks, add, start)
    gradient, curvature, squares = rows.across_devices(sums)
    # A density with a kink, such as Laplace's, has no curvature there, and the scores' spread stands in.
    curvature += jnp.diag(jnp.where(jnp.diag(curvature) == 0, squares, 0.0))
    return Expansion(position, by_chunk, jnp.zeros(()), gradient, curvature)


class Direction(NamedTuple):
    step: Position
    root: Float[Array, "P P"]  # the Cholesky factor of a positive definite version of the curvature
    inverse_root: Float[Array, "P P"]
    gain: Scalar  # what a whole Newton step would add to the log density


def direction(expansion: Expansion, first_block: int, radius: Scalar | float = RADIUS) -> Direction:
    """Newton's step if it lies within the radius, and else that of each block alone, cut to the radius."""
    gradient, size = jnp.nan_to_num(expansion.gradient, posinf=0, neginf=0), len(expansion.gradient)
    curvature = jnp.nan_to_num(expansion.curvature, posinf=0, neginf=0) + RIDGE * jnp.eye(size)
    in_first = jnp.arange(size) < first_block
    roots = cholesky(stack(curvature, jnp.where(in_first[:, None] == in_first, curvature, 0.0)))
    exists = jnp.isfinite(roots).all((1, 2))
    roots = where(exists, roots, jnp.stack([jnp.diag(jnp.sqrt(RIDGE + jnp.abs(jnp.diag(curvature))))] * 2))
    inverses = invert_lower(roots)
    whole, apart = matvec(inverses.mT, matvec(inverses, gradient))
    is_near, lengths = exists[0] & (jnp.abs(whole).max() <= radius), jnp.abs(apart)
    first, second = (lengths.max(where=own, initial=radius) for own in (in_first, ~in_first))
    longest = jnp.where(in_first, first, second)
    root, inverse = take((roots, inverses), 1 - is_near.astype(jnp.int32))
    return Direction(
        step=jnp.where(is_near, whole, apart * radius / longest),
        root=root,
        inverse_root=inverse,
        gain=(gradient * jnp.where(is_near, whole, apart)).sum() / 2,
    )


def maximize(
    expand_at: Callable[[Position], Expansion], start: Position, first_block: int, rows: Rows
) -> tuple[Position, Direction]:
    """About the mode, and the curvature near it. A step that loses shrinks the radius of the next."""

    class Search(NamedTuple):
        steps: Index
        best: Expansion
        way: Direction
        radius: Scalar

    def advance(search: Search) -> Search:
        new = expand_at(search.best.position + search.way.step)
        is_better = (search.steps == 0) | (new.gain_over(search.best, rows) > 0)
        length = jnp.abs(search.way.step).max()
        radius = jnp.where(is_better, jnp.maximum(search.radius, 1.5 * length), length / 3)
        best = where(is_better, new, search.best)
        return Search(search.steps + 1, best, direction(best, first_block, radius), radius)

    def goes_on(search: Search) -> Array:
        return (search.steps == 0) | ((search.steps < MOST_STEPS) & (search.way.gain > TOLERANCE))

    expand_at = jax.jit(expand_at, inline=True)  # traced once
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(expand_at, start))._replace(position=start)
    square, zero = jnp.zeros_like(blank.curvature), jnp.zeros(())
    first = Search(jnp.int32(0), blank, Direction(jnp.zeros_like(start), square, square, zero), zero + RADIUS)
    last = jax.lax.while_loop(goes_on, advance, first)
    return last.best.position + last.way.step, last.way
