"""A user's distribution on a positive hyperparameter."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to


def _leaf_paths(node: Any) -> Iterator[tuple[str, ...]]:
    if isinstance(node, Distribution):
        for field, child in zip(node.gather_pytree_data_fields(), node.tree_flatten()[0], strict=True):
            yield from ((field, *path) for path in _leaf_paths(child))
    else:
        yield from ((str(index),) for index in range(len(jax.tree.leaves(node))))


@jax.tree_util.register_pytree_node_class
class Hyperprior:
    """NumPyro orders a distribution's leaves anew in each process, which defeats JAX's compilation cache.

    This wrapper flattens them by name.
    """

    def __init__(self, distribution: Distribution) -> None:
        self.distribution = distribution

    def tree_flatten(self) -> tuple[list[Any], tuple]:
        leaves, structure = jax.tree.flatten(self.distribution)
        paths = list(_leaf_paths(self.distribution))
        order = tuple(sorted(range(len(leaves)), key=paths.__getitem__))
        return [leaves[index] for index in order], (structure, order)

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: list[Any]) -> "Hyperprior":
        structure, order = static
        return cls(jax.tree.unflatten(structure, [leaves[index] for index in np.argsort(order)]))

    def log_prob(self, value: Array) -> Array:
        possible = self.distribution.support(value) & (value > 0)
        return jnp.where(possible, self.distribution.log_prob(value), -jnp.inf)

    def typical_value(self) -> Array:
        """About the mode on the log scale. A draw from a vague prior would make a poor start."""
        shape = self.distribution.batch_shape
        grid = biject_to(self.distribution.support)(jnp.linspace(jnp.full(shape, -9.0), 9.0, 73))
        # The slight pull towards 1 settles priors that are flat on the log scale.
        score = self.log_prob(grid) + jnp.log(grid) - 0.01 * jnp.log(grid) ** 2
        return jnp.take_along_axis(grid, jnp.nan_to_num(score, nan=-jnp.inf).argmax(0)[None], 0)[0]
