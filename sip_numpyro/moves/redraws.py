"""Step 2 for a part whose parameters have an exact full conditional: a Gibbs step."""

from ..families.parts import Redraws
from ..model.prior import Prior
from ..numerics.noise import Noise
from .move import Move, NoInfo, State, Step


class Redraw(Move):
    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        part: Redraws = prior.family
        params = part.draw_conditional(noise, state.labels, state.rows, state.mixture.capacity)
        return Step(state._replace(mixture=state.mixture.update(params=params)), NoInfo())
