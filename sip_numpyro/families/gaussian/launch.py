"""Dividing a set of rows in two by a short run of k-means and EM: the launch of Jain and Neal (2007).

In this file the ``params`` of a component are its whitener.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...numerics.noise import Noise
from ...numerics.rows import Rows
from ...numerics.shapes import Block, Index, RowMask
from ...numerics.trees import stack, take, where
from ..abilities import KnownSides, PairFit
from ..components import Components
from .moments import Moments, packed_moments
from .whiteners import Blocks, log_normal, log_peak

KMEANS_SCANS = 2
EM_SCANS = 4
# Half of the launches look for a tight core inside a broad cluster, which k-means cannot see. The core
# starts with this weight and relative spread, at the densest of a few rows.
NESTED = 0.5
CORE_WEIGHT = 0.15
CORE_SPREAD = 0.25
CORE_CANDIDATES = 16
# Overlapping sides are less certain than their tallies suggest, so their proposals are widened.
CORE_INFORMATION = 0.6


def _unstack(tree: Moments | Components) -> PairFit:
    """The scans handle the three sets of rows at once, on a leading axis."""
    return PairFit(*(take(tree, index) for index in range(len(PairFit._fields))))


def anchors(noise: Noise, rows: Rows, member: RowMask) -> PairFit:
    """Two members, chosen as k-means++ would."""
    first_race, second_race = rows.uniform(noise.key(), 2)
    first = rows.best(jnp.where(member, first_race, -1.0))

    def score(block: Block, member: Array, race: Array) -> Array:
        return jnp.where(member, ((block - first[:, None]) ** 2).sum(0) / -jnp.log(race), -1.0)

    return PairFit(first, rows.best(rows.map(score, member, second_race)), whole=first)


def _with_core(
    rows: Rows, member: RowMask, candidates: Float[Array, "candidates D"], whole: Components
) -> Components:
    """The whole as one side, and as the other a core where the members are densest for the whole."""
    whitener = whole.params / CORE_SPREAD

    def nearby(block: Block, member: Array) -> Float[Array, " candidates"]:
        log_densities = jax.vmap(log_normal, (0, None, None))(candidates, whitener, block)
        return jnp.exp(log_densities - log_peak(whitener)).sum(1, where=member)

    core = Components(jnp.log(CORE_WEIGHT), take(candidates, rows.total(nearby, member).argmax()), whitener)
    return stack(whole._replace(log_weight=jnp.log(1 - CORE_WEIGHT)), core)


def fit_pair(
    noise: Noise,
    rows: Rows,
    member: RowMask,
    groups: tuple[int, int],
    typical_whiteners: Callable[[Moments], Blocks],
    known: KnownSides | None,
) -> PairFit:
    nested, candidates = noise.uniform() < NESTED, rows.pick(noise.uniform(CORE_CANDIDATES))
    num_groups, d = groups

    def scan(index: Index, tallies: Moments) -> Moments:
        fitted = _unstack(Components(jnp.log(tallies.size + 1), tallies.location, typical_whiteners(tallies)))
        sides = stack(fitted.first, fitted.second)
        # Equal weights and equal, very sharp spheres turn the E step into k-means.
        spheres = Components(
            jnp.zeros(2), sides.location, jnp.broadcast_to(100 * jnp.eye(d), sides.params.shape)
        )
        sides = where(index < KMEANS_SCANS, spheres, sides)
        sides = jax.lax.cond(
            nested & (index == 1), lambda: _with_core(rows, member, candidates, fitted.whole), lambda: sides
        )
        sides = sides if known is None else where(known.used, known.sides, sides)

        def of_block(block: Block, member: Array) -> Array:
            log_densities = jax.vmap(log_normal, (0, 0, None))(sides.location, sides.params, block)
            log_first, log_second = sides.log_weight[:, None] + log_densities
            share = jax.nn.sigmoid(log_first - log_second)
            weights = stack(*PairFit(first=share, second=1 - share, whole=jnp.ones_like(share)))
            return jax.vmap(packed_moments, (0, 0, None))(
                tallies.centre, jnp.where(member, weights, 0.0), block
            )

        return Moments.unpack(tallies.centre, rows.total(of_block, member)).centred()

    centres = stack(*anchors(noise, rows, member)).reshape(-1, num_groups, d)
    empty = Moments.unpack(centres, jnp.zeros((len(centres), num_groups, d + 1, d + 1)))
    first, second, whole = _unstack(jax.lax.fori_loop(0, KMEANS_SCANS + EM_SCANS, scan, empty))
    kept = jnp.where(nested if known is None else nested & ~known.used, CORE_INFORMATION, 1.0)
    first, second = (
        side._replace(size=kept * side.size, scatter=kept * side.scatter) for side in (first, second)
    )
    return PairFit(first, second, whole)
