"""A split or merge that keeps the pair's moments and ignores the data, with the allocations summed out.

It is cheap, and it is the move that merges overlapping pieces of one cluster.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..model.family import ComponentFamily
from ..model.noise import Noise
from ..model.state import Components, Mixture, take, where
from . import pairs
from .metropolis import Proposal


class Try(NamedTuple):
    choice: Array
    fractions: Array  # of the parent's weight; uniform, so their density is 1
    split: Any


def draw_tries(noise: Noise, family: ComponentFamily, count: int) -> Try:
    fraction = noise.uniform(count)
    fractions = jnp.stack([fraction, 1 - fraction], 1)
    return Try(noise.uniform(count, 3), fractions, family.draw_splits(noise, fractions))


def propose(mixture: Mixture, drawn: Try, family: ComponentFamily) -> Proposal:
    choice = pairs.choose(mixture, drawn.choice)
    log_total, first = choice.log_total_weight, take(choice.current, 0)
    fractions = jnp.where(choice.grow, drawn.fractions, jnp.exp(choice.current.log_weight - log_total))
    split = Components(log_total + jnp.log(fractions), *family.split(first, fractions, drawn.split))
    merged = Components(log_total, *family.merge(choice.current, fractions))
    parent, children = where(choice.grow, (first, split), (merged, choice.current))
    return pairs.assemble(
        choice, parent, children, family, -family.log_split_density(parent, children, fractions)
    )
