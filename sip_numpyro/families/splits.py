"""Splits of a component that ignore the data."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics.noise import Noise, to_index
from ..numerics.shapes import Scalar
from .components import Atom, Children

# Standard deviations of the distance between the children; each split draws one.
SHIFT_SCALES = (0.1, 0.4, 1.6)


class RandomSplit(ABC):
    """A bijection between two children, and a parent with some random variables."""

    @abstractmethod
    def draw(self, noise: Noise, shares: Float[Array, "count 2"]) -> Any:
        """The random variables of one split for each pair of shares."""

    @abstractmethod
    def split(self, parent: Atom, first_share: Scalar, second_share: Scalar, drawn: Any) -> Children: ...

    @abstractmethod
    def merge(self, children: Children) -> Atom: ...

    @abstractmethod
    def log_density(self, parent: Atom, children: Children) -> Scalar:
        """The density with which ``split`` reaches the children, its Jacobian included."""


@dataclasses.dataclass(frozen=True)
class ShiftSplit(RandomSplit):
    """For components that are points x of a vector space, and weight shares u1 and u2.

    The children are x + u2 v and x - u1 v, for a shift v from a scale mixture of normals. The Jacobian is 1.
    """

    location_size: int
    num_params: int

    def draw(self, noise: Noise, shares: Float[Array, "count 2"]) -> Atom:
        scales = jnp.array(SHIFT_SCALES)[to_index(noise.uniform(len(shares), 1), len(SHIFT_SCALES))]
        shifts = scales * noise.normal(len(shares), self.location_size + self.num_params)
        return Atom(*jnp.split(shifts, [self.location_size], 1))

    def split(self, parent: Atom, first_share: Scalar, second_share: Scalar, drawn: Atom) -> Children:
        first = jax.tree.map(lambda centre, shift: centre + second_share * shift, parent, drawn)
        second = jax.tree.map(lambda centre, shift: centre - first_share * shift, parent, drawn)
        return Children(first, second, first_share, second_share)

    def merge(self, children: Children) -> Atom:
        first, second, first_share, second_share = children
        return jax.tree.map(lambda a, b: first_share * a + second_share * b, first, second)

    def log_density(self, parent: Atom, children: Children) -> Scalar:
        shift = jnp.concatenate(jax.tree.map(jnp.subtract, children.first, children.second))
        log_densities = jax.scipy.stats.norm.logpdf(shift, scale=jnp.array(SHIFT_SCALES)[:, None])
        return jax.nn.logmeanexp(log_densities.sum(1))
