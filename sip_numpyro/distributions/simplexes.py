"""Several simplexes of different lengths, side by side in one vector."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro.distributions import biject_to, constraints, transforms


@dataclasses.dataclass(frozen=True)
class Segments:
    lengths: tuple[int, ...]

    @property
    def size(self) -> int:
        return sum(self.lengths)

    @property
    def owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @property
    def positions(self) -> np.ndarray:
        return np.concatenate([np.arange(length) for length in self.lengths])

    @property
    def members(self) -> Bool[np.ndarray, "segments size"]:
        return self.owners == np.arange(len(self.lengths))[:, None]

    def sum(self, x: Float[Array, "... size"]) -> Float[Array, "... segments"]:
        return jnp.where(self.members, x[..., None, :], 0.0).sum(-1)

    def log_softmax(self, x: Float[Array, "... size"]) -> Float[Array, "... size"]:
        x = x - jnp.where(self.members, x[..., None, :], -jnp.inf).max(-1)[..., self.owners]
        return x - jnp.log(self.sum(jnp.exp(x)))[..., self.owners]

    def logits(self, logs: Float[Array, "... size"]) -> Float[Array, "... free"]:
        """Against each segment's first entry."""
        firsts = np.arange(self.size) - self.positions
        return (logs - logs[..., firsts])[..., np.flatnonzero(self.positions)]

    def from_logits(self, logits: Float[Array, "... free"]) -> Float[Array, "... size"]:
        sources = np.where(self.positions, np.cumsum(self.positions > 0), 0)
        return self.log_softmax(
            jnp.concatenate([jnp.zeros((*logits.shape[:-1], 1)), logits], -1)[..., sources]
        )


class Simplexes(constraints.Constraint):
    event_dim = 1

    def __init__(self, segments: Segments) -> None:
        self.segments = segments

    def __call__(self, x: Array) -> Array:
        return (x >= 0).all(-1) & (jnp.abs(self.segments.sum(x) - 1) < 1e-4).all(-1)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.exp(self.segments.log_softmax(jnp.zeros_like(prototype)))

    def tree_flatten(self) -> tuple:
        return (), ((), {"segments": self.segments})


class _FromLogits(transforms.Transform):
    domain = constraints.real_vector

    def __init__(self, segments: Segments) -> None:
        self.segments = segments

    @property
    def codomain(self) -> Simplexes:
        return Simplexes(self.segments)

    def __call__(self, x: Array) -> Array:
        return jnp.exp(self.segments.from_logits(x))

    def _inverse(self, y: Array) -> Array:
        return self.segments.logits(jnp.log(y))

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return self.segments.from_logits(x).sum(-1)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], self.segments.size)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], self.segments.size - len(self.segments.lengths))

    def tree_flatten(self) -> tuple:
        return (), ((), {"segments": self.segments})


jax.tree_util.register_static(Segments)
biject_to.register(Simplexes, lambda constraint: _FromLogits(constraint.segments))
