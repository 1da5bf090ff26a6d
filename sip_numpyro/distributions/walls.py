"""The support of a repelling vector, whose density is zero on the walls where two entries meet."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import biject_to, constraints, transforms

# About how far apart the entries of a start are, or the logarithms of its weights.
GAP = 0.3


class Repelling(constraints.Constraint):
    """``base``, for entries that repel along an axis, with a bijector that keeps starts off the walls.

    ``init_to_feasible`` starts at the image of 0, so the bijector is shifted. ``init_to_mean`` starts at the
    mean, which lies on every wall, so the inverse parts entries that are equal.
    """

    def __init__(self, base: constraints.Constraint, axis: int = -1) -> None:
        self.base, self.axis = base, axis

    @property
    def event_dim(self) -> int:
        return self.base.event_dim

    @property
    def is_simplex(self) -> bool:
        return isinstance(self.base, type(constraints.simplex))

    def __call__(self, x: Array) -> Array:
        return self.base(x)

    def feasible_like(self, prototype: Array) -> Array:
        return self.parted(self.base.feasible_like(prototype))

    def parted(self, x: Array) -> Array:
        entries = jnp.moveaxis(jnp.asarray(x, float), self.axis, -1)
        ranks = jnp.tril(entries[..., None] == entries[..., None, :], -1).sum(-1)
        if self.is_simplex:
            raised = entries * jnp.exp(GAP * ranks)
            return raised * (entries.sum(-1, keepdims=True) / raised.sum(-1, keepdims=True))
        return jnp.moveaxis(entries + ranks * jnp.maximum(GAP, 1e-5 * jnp.abs(entries)), -1, self.axis)

    def tree_flatten(self) -> tuple:
        return (self.base,), (("base",), {"axis": self.axis})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, Repelling) and (other.base, other.axis) == (self.base, self.axis)


class _OffTheWalls(transforms.Transform):
    def __init__(self, support: Repelling) -> None:
        self.support = support

    @property
    def _plain(self) -> transforms.Transform:
        return biject_to(self.support.base)

    @property
    def domain(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, self.support.event_dim)

    @property
    def codomain(self) -> constraints.Constraint:
        return self.support

    def _shift(self, x: Array) -> Any:
        if self.support.is_simplex:  # each stick is then a little longer than the next
            return GAP
        axis = self.support.axis
        places = jnp.arange(jnp.shape(x)[axis]) - (jnp.shape(x)[axis] - 1) / 2
        return GAP * places.reshape(-1, *[1] * (-1 - axis))

    def __call__(self, x: Array) -> Array:
        return self._plain(x + self._shift(x))

    def _inverse(self, y: Array) -> Array:
        y = self.support.parted(y)
        if not self.support.is_simplex:
            return y - self._shift(y)
        # NumPyro's inverse takes what is left of the stick from 1, which loses a small last weight.
        left = jnp.cumsum(y[..., :0:-1], -1)[..., ::-1]
        return jnp.log(y[..., :-1] / left * jnp.arange(left.shape[-1], 0, -1)) - self._shift(y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return self._plain.log_abs_det_jacobian(x + self._shift(x), y)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self._plain.forward_shape(shape)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self._plain.inverse_shape(shape)

    def tree_flatten(self) -> tuple:
        return (self.support,), (("support",), {})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, _OffTheWalls) and other.support == self.support


biject_to.register(Repelling, _OffTheWalls)


def without_walls(support: constraints.Constraint) -> constraints.Constraint:
    """The same set, with NumPyro's own bijector."""
    if type(support) is constraints.independent:
        return constraints.independent(
            without_walls(support.base_constraint), support.reinterpreted_batch_ndims
        )
    return support.base if isinstance(support, Repelling) else support
