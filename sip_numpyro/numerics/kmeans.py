"""k-means on rows in blocks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .rows import Rows
from .shapes import Index, Labels, PerRow, RandomKey, Scalar
from .trees import where

LLOYD_STEPS = 8


class Pass(NamedTuple):
    """Part of a pass over the centres, which assigns the rows."""

    previous: Labels
    labels: Labels
    nearest: PerRow


class Best(NamedTuple):
    cost: Scalar
    labels: Labels


def kmeans(key: RandomKey, rows: Rows, size: Index, capacity: int, restarts: int) -> Labels:
    """The best of several k-means partitions, from k-means++ seeds and Lloyd's steps."""

    def distances(centre: Float[Array, " columns"]) -> PerRow:
        return rows.map(lambda block: ((block - centre[:, None]) ** 2).sum(0))

    def run(index: Index, best: Best) -> Best:
        def step(count: Index, so_far: Pass) -> Pass:
            # The first pass seeds each centre, and later ones take a mean.
            iteration, slot = jnp.divmod(count, size)
            previous = jnp.where(slot == 0, so_far.labels, so_far.previous)
            nearest = jnp.where(slot == 0, jnp.inf, so_far.nearest)
            own = rows.valid & (previous == slot)
            total, members = rows.total(lambda block, own: ((block * own).sum(1), own.sum()), own)

            def seed() -> Float[Array, " columns"]:
                race = rows.uniform(jax.random.fold_in(key, index * capacity + slot))
                return rows.best(jnp.where(slot == 0, 1.0, nearest) / -jnp.log(race))

            distance = distances(
                jax.lax.cond((iteration == 0) | (members == 0), seed, lambda: total / members)
            )
            return Pass(
                previous, jnp.where(distance < nearest, slot, so_far.labels), jnp.minimum(distance, nearest)
            )

        start = Pass(best.labels, best.labels, jnp.zeros(rows.shape))
        last = jax.lax.fori_loop(jnp.int32(0), size * (1 + LLOYD_STEPS), step, start)
        found = Best(rows.sum(last.nearest), last.labels)
        return where(found.cost < best.cost, found, best)

    return jax.lax.fori_loop(
        0, restarts, run, Best(jnp.full((), jnp.inf, float), jnp.zeros(rows.shape, jnp.int32))
    ).labels


def completed(rows: Rows, standardize: bool) -> Rows:
    """The rows with missing values at their column's mean, and on request every column at unit spread."""
    seen = ~jnp.isnan(rows.blocks) & rows.valid[:, None]

    def mean_of(x: Float[Array, "blocks columns length"]) -> Float[Array, "columns 1"]:
        return (rows.across_devices(x.sum((0, 2), where=seen)) / rows.across_devices(seen.sum((0, 2))))[
            :, None
        ]

    mean = mean_of(rows.blocks)
    blocks = jnp.where(seen, rows.blocks, mean)
    if standardize:
        blocks = (blocks - mean) / (jnp.sqrt(mean_of((blocks - mean) ** 2)) + 1e-12)
    return rows.with_blocks(blocks)
