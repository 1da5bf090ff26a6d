"""Step 2 of the paper, for all but the locations of a conjugate family: a Gibbs step."""

from typing import NamedTuple

from ..families.abilities import Conjugate
from ..model.prior import Prior
from ..numerics.noise import Noise
from ..numerics.shapes import Scalar
from .move import Move, State, Step


class Covariances(Move):
    class Info(NamedTuple):
        failed_covariances: Scalar

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        mixture = state.mixture
        family: Conjugate = prior.family_at(mixture)
        state = state.tallied(family)
        drawn = family.draw_conditional(
            noise, mixture.components.atom, mixture.shared, state.tally, mixture.live
        )
        mixture = mixture.update(params=drawn.params)._replace(shared=drawn.shared)
        return Step(state._replace(mixture=mixture), self.Info(drawn.failures))
