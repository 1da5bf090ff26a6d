"""A split or merge that ignores the data (Richardson and Green 1997).

It is cheap, and it merges overlapping pieces of one cluster.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ..model.prior import Prior
from ..model.state import Mixture
from ..numerics.noise import Noise
from ..numerics.shapes import Scalar
from ..numerics.trees import where
from . import pairs
from .jumps import Jump, Proposal
from .move import State


class Try(NamedTuple):
    uniforms: pairs.Uniforms
    share: Scalar  # the first child's, of the parent's weight
    split: Any


class RandomSplitMerge(Jump):
    """A ``Jump`` by the family's ``random_split``.

    Proposal: a split draws the share u of the parent's weight w uniformly, and the children with the density
              s(x1, x2 | x, u), Jacobian included. A merge is its deterministic inverse.
    Ratio:    of a split, p(new) L(new) / (p(old) L(old)) * w / s, times that of the choices in ``pairs``. A
              merge has its reciprocal.
    """

    field = "accept_split_merge"

    def draw(self, noise: Noise, mixture: Mixture, prior: Prior) -> Try:
        share = noise.uniform(self.tries)
        splits = prior.family.random_split.draw(noise, jnp.stack([share, 1 - share], 1))
        return Try(pairs.Uniforms.draw(noise, self.tries), share, splits)

    def propose(self, drawn: Try, state: State, prior: Prior) -> Proposal:
        family = prior.family_at(state.mixture)
        choice, way = pairs.choose(state.mixture, drawn.uniforms, prior), family.random_split
        born = way.split(choice.first.atom, drawn.share, 1 - drawn.share, drawn.split)
        parent = where(choice.grow, choice.first.atom, way.merge(choice.children))
        children = where(choice.grow, born, choice.children)
        return pairs.assemble(choice, parent, children, family, -way.log_density(parent, children))
