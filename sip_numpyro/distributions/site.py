"""Distributions made from two functions, for the sites of a padded mixture."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, biject_to, constraints, transforms


class Site(Distribution):
    """``draw(key)`` and ``log_density(value)`` each handle one whole batch."""

    pytree_aux_fields = ("_draw", "_log_density", "_entry_support", "_support")

    def __init__(
        self,
        draw: Callable[[Array], Array],
        log_density: Callable[[Array], Array],
        support: constraints.Constraint,
        event_shape: tuple[int, ...],
        batch_shape: tuple[int, ...] = (),
    ) -> None:
        self._draw, self._log_density, self._entry_support = draw, log_density, support
        extra_dims = len(event_shape) - support.event_dim
        self._support = constraints.independent(support, extra_dims) if extra_dims else support
        super().__init__(batch_shape, event_shape, validate_args=False)

    def reshaped(self, event_shape: tuple[int, ...]) -> "Site":
        """For a support that constrains each entry alone."""
        return Site(
            lambda key: self._draw(key).reshape(event_shape),
            lambda value: self._log_density(value.reshape(self.event_shape)),
            self._entry_support,
            event_shape,
        )

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, math.prod(sample_shape))
        return jax.vmap(self._draw)(keys).reshape(self.shape(tuple(sample_shape)))

    def log_prob(self, value: Any) -> Array:
        log_density = self._log_density
        for _ in range(jnp.ndim(value) - len(self.shape())):
            log_density = jax.vmap(log_density)
        return log_density(jnp.asarray(value))


class Rescaled(constraints.Constraint):
    """A support whose bijector ends in ``shift + factor * x``, so that NUTS works on the prior's scale."""

    def __init__(self, base: constraints.Constraint, shift: Any, factor: Any) -> None:
        self.base, self.shift, self.factor = base, shift, factor

    @property
    def event_dim(self) -> int:
        return self.base.event_dim

    def __call__(self, x: Array) -> Array:
        return self.base((x - self.shift) / self.factor)

    def feasible_like(self, prototype: Array) -> Array:
        return self.shift + self.factor * self.base.feasible_like(prototype)

    def tree_flatten(self) -> tuple:
        return (self.base, self.shift, self.factor), (("base", "shift", "factor"), {})


@biject_to.register(Rescaled)
def _to_rescaled(constraint: Rescaled) -> transforms.Transform:
    affine = transforms.AffineTransform(constraint.shift, constraint.factor)
    return transforms.ComposeTransform([biject_to(constraint.base), affine])
