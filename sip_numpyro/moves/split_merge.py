"""A split or merge that keeps the pair's moments and ignores the data (Richardson and Green 1997).

It is cheap, and it is the move that merges overlapping pieces of one cluster.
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
    picks: pairs.Picks
    share: Scalar  # the first child's, of the parent's weight; uniform, so its density is 1
    split: Any


class SplitMerge(Jump):
    field = "accept_split_merge"

    def draw(self, noise: Noise, mixture: Mixture, prior: Prior) -> Try:
        share = noise.uniform(self.tries)
        splits = prior.family_at(mixture).draw_splits(noise, jnp.stack([share, 1 - share], 1))
        return Try(pairs.Picks.draw(noise, self.tries), share, splits)

    def propose(self, drawn: Try, state: State, prior: Prior) -> Proposal:
        family, choice = prior.family_at(state.mixture), pairs.choose(state.mixture, drawn.picks)
        born = family.split(choice.first.atom, drawn.share, 1 - drawn.share, drawn.split)
        parent = where(choice.grow, choice.first.atom, family.merge(choice.children))
        children = where(choice.grow, born, choice.children)
        return pairs.assemble(choice, parent, children, family, -family.log_split_density(parent, children))
