"""Step 2 for any family: Langevin steps scaled by each component's own information, and prior draws."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.family import ComponentFamily
from ..model.linalg import cholesky, invert_lower, log_diagonal, matvec, outer
from ..model.noise import Noise
from ..model.rows import Rows
from ..model.state import Mixture, where
from .locations import accept_in_turn

NUM_LANGEVIN_STEPS = 3
# Each proposal draws its step between these, on the log scale, so nothing needs tuning.
STEP_RANGE = (0.1, 2.0)


class Point(NamedTuple):
    """All components as flat vectors, with what a Langevin proposal needs."""

    position: Array  # (K, P): location, then parameters
    log_rows: Any  # each row's log likelihood under its component
    log_prior: Array  # (K,), without the repulsion
    drift: Array  # (K, P): the gradient, times the inverse information
    root: Array  # (K, P, P): the Cholesky factor of the information


def _position(mixture: Mixture) -> Array:
    return jnp.concatenate([mixture.components.location, mixture.components.params], 1)


def _log_row(family: ComponentFamily, position: Array, row: Array) -> Array:
    size = family.location_size
    return family.log_likelihood(position[:size], position[size:], row[:, None])[0]


def per_component(values: Array, labels: Array, rows: Rows, capacity: int) -> Array:
    """Sums by block. A scatter adds row by row, too long a sum for float32, and on a GPU in any order."""
    slots = jnp.arange(capacity)[:, None]
    return rows.total(lambda _, x, labels: jnp.where(labels == slots, x, 0.0).sum(1), values, labels)


def log_rows(mixture: Mixture, labels: Array, rows: Rows, family: ComponentFamily) -> Array:
    """Each row's log likelihood under its own component."""
    position, of_rows = _position(mixture), jax.vmap(lambda *pair: _log_row(family, *pair))
    return rows.map(lambda block, labels: of_rows(position[labels], block.T), labels)


def _evaluate(position: Array, zeta: Array, labels: Array, rows: Rows, family: ComponentFamily) -> Point:
    size, (capacity, width) = family.location_size, position.shape

    def of_block(block: Array, labels: Array) -> tuple[Array, Array]:
        scored = jax.vmap(jax.value_and_grad(lambda *pair: _log_row(family, *pair)))
        values, scores = scored(position[labels], block.T)
        augmented = jnp.pad(jnp.where(jnp.isfinite(scores), scores, 0.0), ((0, 0), (1, 0)), constant_values=1)
        members = (labels == jnp.arange(capacity)[:, None]).astype(float)
        # Clipped, since one overflow would reach every component through its zeros.
        products = jnp.nan_to_num(outer(augmented, augmented))
        return values, jnp.tensordot(members, products, 1, precision="highest")

    def log_prior(position: Array) -> Array:
        return family.log_prior(position[size:]) - zeta * (position[:size] ** 2).sum() / 2

    values, moments = rows.map(of_block, labels)
    moments = rows.across_devices(moments.sum(0))
    count, score = moments[:, :1, :1], moments[:, 1:, 0]
    priors, prior_score = jax.vmap(jax.value_and_grad(log_prior))(position)
    # The scores' spread, unlike their raw second moment, estimates the information away from the mode too.
    information = moments[:, 1:, 1:] - outer(score, score) / (count * 1.001 + 1)
    root = cholesky(information + jnp.diag(jnp.where(jnp.arange(width) < size, zeta, 1.0)))
    inverse = invert_lower(root)
    return Point(position, values, priors, matvec(inverse.mT, matvec(inverse, score + prior_score)), root)


def _keep(accepted: Array, new: Point, old: Point, labels: Array) -> Point:
    kept = where(accepted, new._replace(log_rows=None), old._replace(log_rows=None))
    return kept._replace(log_rows=jnp.where(accepted[labels], new.log_rows, old.log_rows))


def _log_gain(new: Point, old: Point, labels: Array, rows: Rows) -> Array:
    likelihood = per_component(new.log_rows - old.log_rows, labels, rows, len(new.position))
    return likelihood + new.log_prior - old.log_prior


def _log_transition(start: Point, end: Array, step: Array) -> Array:
    whitened = matvec(start.root.mT, end - start.position - step**2 / 2 * start.drift) / step
    return log_diagonal(start.root) - (whitened**2).sum(1) / 2


def langevin(
    noise: Noise, mixture: Mixture, labels: Array, rows: Rows, family: ComponentFamily
) -> tuple[Mixture, Array]:
    position, size = _position(mixture), family.location_size
    shape = (NUM_LANGEVIN_STEPS, mixture.capacity, 1)
    normals = noise.normal(NUM_LANGEVIN_STEPS, *position.shape)
    steps = STEP_RANGE[0] * (STEP_RANGE[1] / STEP_RANGE[0]) ** noise.uniform(*shape)

    def advance(point: Point, inputs: tuple[Array, Array, Array]) -> tuple[Point, Array]:
        normal, step, uniform = inputs
        jump = step**2 / 2 * point.drift + step * matvec(invert_lower(point.root).mT, normal)
        new = _evaluate(point.position + jump, mixture.zeta, labels, rows, family)
        back = _log_transition(new, point.position, step) - _log_transition(point, new.position, step)
        log_ratio = (_log_gain(new, point, labels, rows) + back)[:, None]
        current = mixture.update(location=point.position[:, :size])
        accepted = accept_in_turn(current, new.position[:, :size], log_ratio, uniform)[1][:, 0]
        return _keep(accepted, new, point, labels), accepted.sum().astype(float) / mixture.size

    start = _evaluate(position, mixture.zeta, labels, rows, family)
    end, rates = jax.lax.scan(advance, start, (normals, steps, noise.uniform(*shape)))
    return mixture.update(location=end.position[:, :size], params=end.position[:, size:]), rates.mean()


def refresh(noise: Noise, mixture: Mixture, labels: Array, rows: Rows, family: ComponentFamily) -> Mixture:
    """Propose whole components from the prior, which empty and nearly empty ones accept."""
    locations = noise.normal(*mixture.components.location.shape) / jnp.sqrt(mixture.zeta)
    params, uniform = family.draw(noise, mixture.capacity), noise.uniform(mixture.capacity, 1)
    proposed = mixture.update(location=locations, params=params)
    gains = log_rows(proposed, labels, rows, family) - log_rows(mixture, labels, rows, family)
    log_ratio = per_component(gains, labels, rows, mixture.capacity)
    log_ratio = jnp.where(jnp.isfinite(params).all(1), log_ratio, -jnp.inf)
    moved, accepted = accept_in_turn(mixture, locations, log_ratio[:, None], uniform)
    return moved.update(params=where(accepted[:, 0], params, mixture.components.params))


def climb(noise: Noise, mixture: Mixture, labels: Array, rows: Rows, family: ComponentFamily) -> Mixture:
    """A start for a chain: fit each component to its rows by prior draws, then by scoring steps."""
    num_draws, num_steps, capacity, size = 32, 96, mixture.capacity, family.location_size
    lengths = noise.uniform(num_draws + num_steps, capacity, 1)
    params = family.draw(noise, num_draws * capacity).reshape(num_draws, capacity, *family.params_shape)
    draws = jnp.concatenate([2 * noise.normal(num_draws, capacity, size), params], -1)

    def height(point: Point) -> Array:
        total = per_component(point.log_rows, labels, rows, capacity) + point.log_prior
        return jnp.where(jnp.isfinite(total + point.drift.sum(1)), total, -jnp.inf)

    def improve(index: Array, point: Point) -> Point:
        scored = point.position + 0.03 * 1000 ** lengths[index] * point.drift
        new = _evaluate(
            jnp.where(index < num_draws, draws[index], scored), mixture.zeta, labels, rows, family
        )
        return _keep(height(new) > height(point), new, point, labels)

    start = _evaluate(draws[0], mixture.zeta, labels, rows, family)
    best = jax.lax.fori_loop(1, num_draws + num_steps, improve, start).position
    return mixture.update(location=best[:, :size], params=best[:, size:])
