"""Where chains begin: a k-means partition of random size, or what the user supplies."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..model.gaussian import Gaussian
from ..model.hyperprior import Hyperprior
from ..model.noise import Noise, to_index
from ..model.prior import Prior
from ..model.rows import Rows
from ..model.state import Components, Mixture, where
from . import generic_components
from .allocations import NO_ROW
from .gaussian_components import tally_rows
from .hyperparameters import at_conditional_mode

MOST_STARTING_CLUSTERS = 10
LLOYD_STEPS = 8
# With M fixed no jump can repair a poor start, so the best of several is taken.
FIXED_SIZE_RESTARTS = 8


def kmeans(key: Array, rows: Rows, size: Array, capacity: int, restarts: int) -> Array:
    """Labels from k-means++ seeds and Lloyd's steps."""

    def distances(centre: Array) -> Array:
        return rows.map(lambda block: ((block - centre[:, None]) ** 2).sum(0))

    def run(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        def step(count: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            # Each pass over the slots assigns the rows. The first seeds a centre, later ones take a mean.
            previous, labels, nearest = carry
            lap, slot = jnp.divmod(count, size)
            previous = jnp.where(slot == 0, labels, previous)
            nearest = jnp.where(slot == 0, jnp.inf, nearest)
            own = rows.valid & (previous == slot)
            total, members = rows.total(lambda block, own: ((block * own).sum(1), own.sum()), own)

            def seed() -> Array:
                race = rows.uniform(jax.random.fold_in(key, index * capacity + slot))
                return rows.best(jnp.where(slot == 0, 1.0, nearest) / -jnp.log(race))

            centre = jax.lax.cond((lap == 0) | (members == 0), seed, lambda: total / members)
            distance = distances(centre)
            return previous, jnp.where(distance < nearest, slot, labels), jnp.minimum(distance, nearest)

        start = best[1], best[1], jnp.zeros(rows.shape)
        _, labels, nearest = jax.lax.fori_loop(jnp.int32(0), size * (1 + LLOYD_STEPS), step, start)
        return where(rows.sum(nearest) < best[0], (rows.sum(nearest), labels), best)

    start = jnp.full((), jnp.inf, float), jnp.zeros(rows.shape, jnp.int32)
    return jax.lax.fori_loop(0, restarts, run, start)[1]


def _hyperparameters(prior: Prior, given: dict[str, Any], noise: Noise) -> tuple[Array, Array, Array]:
    def value(name: str) -> Array:
        setting = getattr(prior, name)
        if not isinstance(setting, Hyperprior):
            return jnp.asarray(1.0 if setting is None else setting, float)
        if name in given:
            return jnp.asarray(given[name], float)
        typical = setting.typical_value()
        lower = typical * (0.5 + noise.uniform() / 2)
        return jnp.where(jnp.isfinite(setting.log_prob(lower)), lower, typical)

    gamma = value("gamma")
    zeta = value("zeta") if prior.rho is None else prior.rho * gamma
    return gamma, zeta, jnp.broadcast_to(value("cov_scale"), (prior.family.location_size,))


def _complete(rows: Rows, standardize: bool) -> Rows:
    """Rows for k-means: gaps at the column's mean, and on request every column at unit spread."""
    seen = ~jnp.isnan(rows.blocks)

    def mean_of(x: Array) -> Array:
        return rows.across_devices(x.sum((0, 2), where=seen)) / rows.across_devices(seen.sum((0, 2)))

    mean = mean_of(rows.blocks)[:, None]
    blocks = jnp.where(seen, rows.blocks, mean)
    if standardize:
        blocks = (blocks - mean) / (jnp.sqrt(mean_of((blocks - mean) ** 2))[:, None] + 1e-12)
    return dataclasses.replace(rows, blocks=blocks)


def start_mixture(noise: Noise, rows: Rows, prior: Prior, given: dict[str, Any]) -> Mixture:
    """``given`` holds sites in the units of the prior: a whole mixture, allocations, or hyperparameters."""
    mixture = _start_components(noise, rows, prior, given)
    # A zeta far too large for the data would crush the means into one cluster in the first sweep.
    name = "zeta" if prior.rho is None else "gamma"
    return (
        at_conditional_mode(name, mixture, prior) if name in prior.learned and name not in given else mixture
    )


def _start_components(noise: Noise, rows: Rows, prior: Prior, given: dict[str, Any]) -> Mixture:
    family, capacity = prior.family, prior.capacity
    hyperparameters = _hyperparameters(prior, given, noise)
    possible = (
        jnp.isfinite(prior.log_size_base) if prior.random_size else jnp.arange(capacity) == capacity - 1
    )
    smallest, largest = jnp.argmax(possible) + 1, capacity - jnp.argmax(possible[::-1])

    def mixture_of(size: Array, components: Components) -> Mixture:
        size = jnp.clip(size, smallest, largest).astype(jnp.int32)
        return Mixture(size, components, *hyperparameters).normalized()

    if "means" in given:
        weights = jnp.asarray(given["weights"], float)
        log_weight = jnp.log(jnp.maximum(weights, jnp.finfo(weights.dtype).tiny))
        components = Components(log_weight, jnp.asarray(given["means"], float), family.from_sites(given))
        return mixture_of((weights > 0).sum(), components)

    gaussian = isinstance(family, Gaussian)
    complete = _complete(rows, standardize=not gaussian)
    if "allocations" in given:
        labels = rows.unflatten(given["allocations"].astype(jnp.int32))
        size = labels.max() + 1
        size = jax.lax.pmax(size, rows.mesh_axes) if rows.mesh_axes else size
    else:
        # Too many clusters are easier to undo than too few, provided that each can fill a covariance.
        affordable = rows.total_count // (2 * (family.groups[1] if gaussian else family.location_size) + 2)
        most = max(min(affordable, MOST_STARTING_CLUSTERS, capacity), 1)
        size = jnp.clip(most - to_index(noise.uniform(), most // 2 + 1), smallest, largest).astype(jnp.int32)
        labels = kmeans(
            noise.key(), complete, size, capacity, 1 if prior.random_size else FIXED_SIZE_RESTARTS
        )
    labels = jnp.where(rows.valid, labels, NO_ROW)

    location_noise = noise.normal(capacity, family.location_size)
    counts = generic_components.per_component(jnp.ones(rows.shape), labels, rows, capacity)
    log_weight = jnp.log(counts + prior.alpha * (0.5 + noise.uniform(capacity)))
    mixture = mixture_of(size, Components(log_weight, location_noise, jnp.zeros((capacity, 0))))
    if not gaussian:
        return generic_components.climb(noise, mixture, labels, rows, family)

    family = prior.family_at(mixture)

    def refit(_: Array, mixture: Mixture) -> Mixture:
        locations, params = family.estimate(tally_rows(mixture, labels, complete, family).centred())
        return mixture.update(location=locations, params=params)

    # The second pass is about the first one's means, where float32 loses nothing.
    mixture = jax.lax.fori_loop(
        0, 2, refit, mixture.update(params=jnp.zeros((capacity, *family.scale.shape)))
    )
    # Equal coordinates have no density, and rounded data produces them.
    return mixture.update(location=mixture.components.location + 1e-3 * location_noise)
