"""Dividing a set of rows in two by a short run of k-means and EM: the launch of Jain and Neal (2007).

It sees no current component, so a split and the merge that undoes it have the same launch. Three sets of rows
are handled at once, on a leading axis: the first side, the second side, and both together.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...families.protocol import ComponentFamily
from ...numerics.random_numbers import RandomNumbers
from ...numerics.rows import Rows
from ...numerics.shapes import Block, Flag, InBlock, Index, RowMask
from ...numerics.trees import stack, take

EM_SCANS = 4
# Half of the launches look for a tight core inside a broad cluster, which k-means cannot see. The core
# starts with this weight and relative spread, at the densest of a few rows.
NESTED = 0.5
CORE_WEIGHT = 0.15
CORE_SPREAD = 0.25
CORE_CANDIDATES = 16
# Two equal spheres with this precision divide the rows as k-means does.
KMEANS_PRECISION = 1e4


class Launch(NamedTuple):
    sizes: Float[Array, " 3"]
    fits: Any


class Start(NamedTuple):
    """Two normal distributions of the features, with diagonal covariances."""

    log_weights: Float[Array, " 2"]
    centres: Float[Array, "2 features"]
    precisions: Float[Array, "2 features"]

    @classmethod
    def of_kmeans(cls, centres: Float[Array, "2 features"]) -> "Start":
        return cls(jnp.zeros(2), centres, jnp.full(centres.shape, KMEANS_PRECISION, float))

    def log_terms(self, features: Block) -> Float[Array, "2 length"]:
        squares = (self.precisions[..., None] * (features - self.centres[..., None]) ** 2).sum(1)
        return (self.log_weights + jnp.log(self.precisions).sum(1) / 2)[:, None] - squares / 2


def _weights(log_terms: Float[Array, "2 length"], member: Array) -> Float[Array, "3 length"]:
    share = jnp.nan_to_num(jax.nn.sigmoid(log_terms[0] - log_terms[1]), nan=0.5)
    return jnp.where(member, stack(share, 1 - share, jnp.ones_like(share)), 0.0)


def _seeds(rng: RandomNumbers, features: Rows, member: RowMask) -> Float[Array, "2 features"]:
    """Two members, chosen as k-means++ would."""

    def choose(last: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        is_first, race = inputs

        def score(block: Block, member: Array, race: InBlock) -> InBlock:
            distances = jnp.where(is_first, 1.0, ((block - last[:, None]) ** 2).sum(0))
            return jnp.where(member, distances / -jnp.log(race), -1.0)

        return (chosen := features.best(features.map(score, member, race))), chosen

    inputs = jnp.array([True, False]), features.uniform(rng.key(), 2)
    return jax.lax.scan(choose, jnp.zeros(features.blocks.shape[1]), inputs)[1]


def _start(rng: RandomNumbers, features: Rows, member: RowMask, nested: Flag) -> Start:
    seeds, candidates = _seeds(rng, features, member), features.pick(rng.uniform(CORE_CANDIDATES))

    def moments(block: Block, member: Array) -> tuple[Array, Array, Array]:
        weights = _weights(Start.of_kmeans(seeds).log_terms(block), member)
        offsets = block - seeds[0, :, None]
        return weights.sum(1), (weights[:, None] * offsets).sum(2), (weights[2] * offsets**2).sum(1)

    sizes, totals, squares = features.total(moments, member)
    offsets = totals / jnp.maximum(sizes, 1)[:, None]

    def with_core() -> Start:
        variance = jnp.maximum(squares / jnp.maximum(sizes[2], 1) - offsets[2] ** 2, 0) + 1 / KMEANS_PRECISION
        precisions = 1 / (variance * jnp.array([[1.0], [CORE_SPREAD**2]]))

        def nearby(block: Block, member: Array) -> Float[Array, " candidates"]:
            squares = (precisions[1, :, None] * (block - candidates[..., None]) ** 2).sum(1)
            return jnp.exp(-squares / 2).sum(1, where=member)

        centres = stack(seeds[0] + offsets[2], take(candidates, features.total(nearby, member).argmax()))
        return Start(jnp.log(jnp.array([1 - CORE_WEIGHT, CORE_WEIGHT])), centres, precisions)

    return jax.lax.cond(nested, with_core, lambda: Start.of_kmeans(seeds[0] + offsets[:2]))


def _expectation(family: ComponentFamily, sizes: Array, fits: Any) -> Callable[[Block], Array]:
    atoms = jax.vmap(family.proposal.typical)(jax.tree.map(lambda x: x[:2], fits))
    log_likelihoods = jax.vmap(family.log_likelihood, (0, None))
    return lambda block: jnp.log1p(sizes[:2, None]) + log_likelihoods(atoms, block)


def sizes_among(found: Launch, family: ComponentFamily, rows: Rows, member: RowMask) -> Float[Array, " 2"]:
    """How many of some of the rows the launch expects on each side."""
    terms = _expectation(family, *found)
    return rows.total(lambda block, member: _weights(terms(block), member).sum(1), member)[:2]


def launch(rng: RandomNumbers, family: ComponentFamily, rows: Rows, member: RowMask) -> Launch:
    """The first division is by where the rows pull the fit to all of them."""
    whole = family.proposal.fit(rows, member.astype(float))
    features = rows.with_blocks(rows.map(lambda block: family.proposal.scores(whole, block)))
    start = _start(rng, features, member, rng.uniform() < NESTED)

    def scan(_: Index, carry: tuple[Launch, Array]) -> tuple[Launch, Array]:
        last, weights = carry
        sizes = rows.total(lambda _, weights: weights.sum(1), weights)
        sides = last.fits, weights[:, :2].swapaxes(0, 1)
        fits = jax.lax.map(lambda side: family.proposal.refit(side[0], rows, side[1]), sides)
        terms = _expectation(family, sizes, fits)
        return Launch(sizes, fits), rows.map(lambda block, member: _weights(terms(block), member), member)

    weights = features.map(lambda block, member: _weights(start.log_terms(block), member), member)
    (sizes, fits), _ = jax.lax.fori_loop(
        0, EM_SCANS, scan, (Launch(jnp.zeros(3), stack(whole, whole)), weights)
    )
    return Launch(sizes, stack(take(fits, 0), take(fits, 1), whole))
