"""Supports and bijectors of the ``ordered=True`` forms."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import biject_to, constraints, transforms


class OrderedSimplex(constraints.Constraint):
    """Points of the simplex whose first ``num_ordered`` entries do not decrease."""

    event_dim = 1

    def __init__(self, num_ordered: int) -> None:
        self.num_ordered = num_ordered

    def __call__(self, x: Array) -> Array:
        head = x[..., : self.num_ordered]
        return constraints.simplex(x) & (head[..., 1:] >= head[..., :-1]).all(-1)

    def feasible_like(self, prototype: Array) -> Array:
        ranks = jnp.arange(1.0, prototype.shape[-1] + 1)
        return jnp.broadcast_to(ranks / ranks.sum(), prototype.shape)

    def tree_flatten(self) -> tuple:
        return (), ((), {"num_ordered": self.num_ordered})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, OrderedSimplex) and other.num_ordered == self.num_ordered


class StackIncrements(transforms.Transform):
    """The linear map from the simplex onto its ordered part: entry k is shared by all from k on."""

    domain = constraints.simplex

    def __init__(self, num_ordered: int) -> None:
        self.num_ordered = num_ordered

    @property
    def codomain(self) -> OrderedSimplex:
        return OrderedSimplex(self.num_ordered)

    def __call__(self, x: Array) -> Array:
        n = self.num_ordered
        head = jnp.cumsum(x[..., :n] / jnp.arange(n, 0, -1), -1)
        return jnp.concatenate([head, x[..., n:]], -1)

    def _inverse(self, y: Array) -> Array:
        n = self.num_ordered
        head = jnp.diff(y[..., :n], prepend=0.0) * jnp.arange(n, 0, -1)
        return jnp.concatenate([head, y[..., n:]], -1)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return jnp.full(x.shape[:-1], -math.lgamma(self.num_ordered + 1))

    def tree_flatten(self) -> tuple:
        return (), ((), {"num_ordered": self.num_ordered})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, StackIncrements) and other.num_ordered == self.num_ordered


class Ascending(constraints.ParameterFreeConstraint):
    """Ordered real vectors, with a bijector that suits repelling entries."""

    event_dim = 1

    def __call__(self, x: Array) -> Array:
        return constraints.ordered_vector(x)

    def feasible_like(self, prototype: Array) -> Array:
        return constraints.ordered_vector.feasible_like(prototype)

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, Ascending)


class CentreAndGaps(transforms.ParameterFreeTransform):
    """From the mean and the softplus-inverted gaps of a vector to the vector.

    NumPyro's own map anchors at the first entry and exponentiates the gaps. Under a Gaussian
    ensemble that couples all coordinates and gives doubly exponential tails, where NUTS diverges.
    """

    domain = constraints.real_vector
    codomain = Ascending()

    def __call__(self, x: Array) -> Array:
        offsets = jnp.cumsum(jax.nn.softplus(x).at[..., 0].set(0.0), -1)
        return x[..., :1] + offsets - offsets.mean(-1, keepdims=True)

    def _inverse(self, y: Array) -> Array:
        gaps = transforms.SoftplusTransform().inv(jnp.diff(y))
        return jnp.concatenate([jnp.mean(y, -1, keepdims=True), gaps], -1)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return jax.nn.log_sigmoid(x[..., 1:]).sum(-1)


@biject_to.register(OrderedSimplex)
def _to_ordered_simplex(constraint: OrderedSimplex) -> transforms.Transform:
    return transforms.ComposeTransform(
        [transforms.StickBreakingTransform(), StackIncrements(constraint.num_ordered)]
    )


@biject_to.register(Ascending)
def _to_ascending(constraint: Ascending) -> transforms.Transform:
    return CentreAndGaps()


def separate_ties(ascending: Array) -> Array:
    """Part entries that rounding has made equal, where the density would vanish."""
    info = jnp.finfo(ascending.dtype)

    def step(below: Array, entry: Array) -> tuple[Array, Array]:
        entry = jnp.maximum(entry, below + jnp.maximum(2 * info.eps * jnp.abs(below), 2 * info.tiny))
        return entry, entry

    entries = jnp.moveaxis(ascending, -1, 0)
    parted = jax.lax.scan(step, entries[0], entries[1:])[1]
    return jnp.moveaxis(jnp.concatenate([entries[:1], parted]), 0, -1)


def shuffle_live(key: Array, x: Array, num_live: Any) -> Array:
    """Move the last ``num_live`` entries of each vector to the front, in random order."""
    size = x.shape[-1]
    ranks = jnp.where(jnp.arange(size) >= size - num_live, jax.random.uniform(key, x.shape), 2.0)
    return jnp.take_along_axis(x, jnp.argsort(ranks, -1), -1)
