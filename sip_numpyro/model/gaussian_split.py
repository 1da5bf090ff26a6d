"""Splitting a Gaussian in two that together keep its mean and covariance.

In the parent's whitened coordinates, and for weight fractions u1 and u2, the children's means lie
``delta / sqrt(u1 u2)`` apart for a point ``delta`` of the unit ball. That leaves ``I - delta delta^T``
of covariance, which a matrix Beta variate shares out. In one dimension these are the variables of
Richardson and Green (1997).
"""

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import multigammaln

from .linalg import cholesky, invert_lower, log_diagonal, lower_triangle, matmul, matvec, outer
from .noise import Noise
from .state import Components

if TYPE_CHECKING:
    from .gaussian import Gaussian

# How tightly the share of covariance follows the share of weight.
CONCENTRATION = 6.0


def _degrees(fractions: Array, d: int) -> Array:
    return d + CONCENTRATION * fractions


def draw_splits(family: "Gaussian", noise: Noise, fractions: Array) -> tuple[Array, Array]:
    """Means and whiteners of the children of a standard normal parent."""
    count, (num_groups, d) = len(fractions), family.groups
    shape = (count, 2, num_groups, d)
    radius, direction = noise.uniform(count, 1, num_groups, 1), noise.normal(count, 1, num_groups, d)
    delta = radius * direction / jnp.linalg.norm(direction, axis=-1, keepdims=True)
    u = fractions[..., None, None]
    means = delta * jnp.sqrt(u[:, ::-1] / u) * jnp.array([1.0, -1.0])[:, None, None]

    log_gammas = noise.log_gamma(jnp.broadcast_to((_degrees(u, d) - jnp.arange(d)) / 2, shape))
    bartlett = lower_triangle(jnp.sqrt(2 * jnp.exp(log_gammas)), noise.normal(*shape, d))
    total = cholesky(matmul(bartlett, bartlett.mT).sum(1, keepdims=True))
    within = cholesky(jnp.eye(d) - outer(delta, delta))
    whiteners = matmul(invert_lower(bartlett), matmul(total, invert_lower(within)))
    return means, jnp.sqrt(u)[..., None] * whiteners


def split(
    family: "Gaussian", parent: Components, fractions: Array, drawn: tuple[Array, Array]
) -> tuple[Array, Array]:
    means, whiteners = drawn
    offsets = matvec(invert_lower(parent.params), means).reshape(2, -1)
    return parent.location + offsets, matmul(whiteners, parent.params)


def merge(family: "Gaussian", children: Components, fractions: Array) -> tuple[Array, Array]:
    roots = invert_lower(children.params)
    within = matmul(roots, roots.mT)
    gap = family.grouped(children.location[0] - children.location[1])
    u, v = fractions[0], fractions[1]
    covariance = u * within[0] + v * within[1] + u * v * outer(gap, gap)
    return u * children.location[0] + v * children.location[1], invert_lower(cholesky(covariance))


def log_split_density(
    family: "Gaussian", parent: Components, children: Components, fractions: Array
) -> Array:
    d = family.groups[1]
    gap = family.grouped(children.location[0] - children.location[1])
    log_u = jnp.log(fractions)[:, None]
    radius_squared = fractions[0] * fractions[1] * (matvec(parent.params, gap) ** 2).sum(-1)
    log_whitener = log_diagonal(parent.params)

    log_sphere = math.log(2) + d / 2 * math.log(math.pi) - math.lgamma(d / 2)
    log_gap = -log_sphere - (d - 1) / 2 * jnp.log(radius_squared) + d / 2 * log_u.sum() + log_whitener

    half = _degrees(fractions, d)[:, None] / 2
    half_total, edge = d + CONCENTRATION / 2, (d + 1) / 2
    log_det_shares = d * log_u - 2 * log_diagonal(children.params)
    log_det_within = jnp.log1p(-radius_squared) - 2 * log_whitener
    log_shares = ((half - edge) * log_det_shares - multigammaln(half, d) + d * edge * log_u).sum(0)
    log_beta = log_shares - (half_total - edge) * log_det_within + multigammaln(half_total, d)
    return (log_gap + log_beta).sum()
