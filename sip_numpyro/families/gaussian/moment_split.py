"""Splitting a Gaussian in two that together keep its mean and covariance.

In the parent's whitened coordinates, and for weight shares u1 and u2, the children's means lie
``delta / sqrt(u1 u2)`` apart for a point ``delta`` of the unit ball. That leaves ``I - delta delta^T``
of covariance, which a matrix Beta variate shares out. In one dimension these are the variables of
Richardson and Green (1997). In this file the ``params`` of a component are its whitener.
"""

import dataclasses
import math

import jax.numpy as jnp
from jax.scipy.special import multigammaln
from jaxtyping import Array, Float

from ...numerics.linalg import cholesky, invert_lower, log_diagonal, lower_triangle, matmul, matvec, outer
from ...numerics.noise import Noise
from ...numerics.shapes import Scalar
from ...numerics.trees import stack, take
from ..components import Atom, Children
from ..splits import RandomSplit
from .whiteners import covariance_of, whitener_of

# How tightly the share of covariance follows the share of weight.
CONCENTRATION = 6.0


def _degrees(shares: Float[Array, "..."], d: int) -> Float[Array, "..."]:
    return d + CONCENTRATION * shares


def _draw_in_ball(noise: Noise, *shape: int) -> Float[Array, "... d"]:
    """A uniform radius times a uniform direction."""
    radius, direction = noise.uniform(*shape[:-1], 1), noise.normal(*shape)
    return radius * direction / jnp.linalg.norm(direction, axis=-1, keepdims=True)


def _log_ball_density(radius_squared: Float[Array, "..."], d: int) -> Float[Array, "..."]:
    log_sphere_area = math.log(2) + d / 2 * math.log(math.pi) - math.lgamma(d / 2)
    return -log_sphere_area - (d - 1) / 2 * jnp.log(radius_squared)


@dataclasses.dataclass(frozen=True)
class MomentSplit(RandomSplit):
    groups: tuple[int, int]

    def draw(self, noise: Noise, shares: Float[Array, "count 2"]) -> Atom:
        """The two children of a standard normal parent, on the second axis."""
        count, (num_groups, d) = len(shares), self.groups
        shape = (count, 2, num_groups, d)
        delta, u = _draw_in_ball(noise, count, 1, num_groups, d), shares[..., None, None]
        opposite_ways = jnp.array([1.0, -1.0])[:, None, None]
        means = opposite_ways * delta * jnp.sqrt(jnp.flip(u, 1) / u)

        # Two Wishart variates, each relative to their sum, are a matrix Beta variate and its complement.
        log_gammas = noise.log_gamma(jnp.broadcast_to((_degrees(u, d) - jnp.arange(d)) / 2, shape))
        bartlett = lower_triangle(jnp.sqrt(2 * jnp.exp(log_gammas)), noise.normal(*shape, d))
        total = cholesky(matmul(bartlett, bartlett.mT).sum(1, keepdims=True))
        within = whitener_of(jnp.eye(d) - outer(delta, delta))
        return Atom(means, jnp.sqrt(u)[..., None] * matmul(invert_lower(bartlett), matmul(total, within)))

    def split(self, parent: Atom, first_share: Scalar, second_share: Scalar, drawn: Atom) -> Children:
        offsets = matvec(invert_lower(parent.params), drawn.location).reshape(2, -1)
        both = Atom(parent.location + offsets, matmul(drawn.params, parent.params))
        return Children(take(both, 0), take(both, 1), first_share, second_share)

    def merge(self, children: Children) -> Atom:
        first, second, u1, u2 = children
        gap = (first.location - second.location).reshape(first.params.shape[:-1])
        first_covariance, second_covariance = covariance_of(stack(first.params, second.params))
        covariance = u1 * first_covariance + u2 * second_covariance + u1 * u2 * outer(gap, gap)
        return Atom(u1 * first.location + u2 * second.location, whitener_of(covariance))

    def log_density(self, parent: Atom, children: Children) -> Scalar:
        """Each term is for one group of columns, and each ``log_det`` is of a covariance."""
        first, second, u1, u2 = children
        d = parent.params.shape[-1]
        gap = (first.location - second.location).reshape(parent.params.shape[:-1])
        radius_squared = u1 * u2 * (matvec(parent.params, gap) ** 2).sum(-1)
        log_det_parent = -2 * log_diagonal(parent.params)
        log_det_within = log_det_parent + jnp.log1p(-radius_squared)

        log_delta = _log_ball_density(radius_squared, d)
        log_gap_jacobian = (d * jnp.log(u1 * u2) - log_det_parent) / 2

        # Child k holds u_k Sigma_k of the covariance within, which is the Beta variate on that scale.
        shares, edge = stack(u1, u2)[:, None], (d + 1) / 2
        half_degrees, half_total = _degrees(shares, d) / 2, d + CONCENTRATION / 2
        log_det_held = d * jnp.log(shares) - 2 * log_diagonal(stack(first.params, second.params))
        log_beta_kernel = ((half_degrees - edge) * log_det_held).sum(0) - (half_total - edge) * log_det_within
        log_beta_normalizer = multigammaln(half_degrees, d).sum(0) - multigammaln(half_total, d)
        log_covariance_jacobian = d * edge * jnp.log(u1 * u2)
        return (
            log_delta + log_gap_jacobian + log_beta_kernel - log_beta_normalizer + log_covariance_jacobian
        ).sum()
