"""Step 2 of the paper, for the locations of a conjugate family."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from ..families.abilities import Conjugate
from ..model.prior import Prior
from ..numerics.linalg import matvec
from ..numerics.noise import Noise
from ..numerics.shapes import Scalar
from .move import LogRatio, Move, State, Step
from .repulsion import accept_in_turn


@dataclasses.dataclass(frozen=True)
class Means(Move):
    """The proposal is reversible for the normal part of the full conditional, so only the repulsion is left.

    Half of the proposals are fresh draws. The others keep ``sqrt(1 - step^2)`` of the current deviation
    (Crank-Nicolson; Cotter et al. 2013), which still moves when a large zeta rejects fresh draws.
    """

    step: Scalar

    class Info(NamedTuple):
        accept_means: Scalar

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        mixture = state.mixture
        family: Conjugate = prior.family_at(mixture)
        state, current = state.tallied(family), mixture.components.location
        mean, factor = family.location_conditional(mixture.components.params, state.tally, mixture.zeta)
        step = jnp.where(noise.uniform(mixture.capacity, 1, 1) < 0.5, 1.0, self.step)
        kept = jnp.sqrt(1 - step**2) * (current.reshape(mean.shape) - mean)
        proposed = mean + kept + step * matvec(factor, noise.normal(*mean.shape))
        ratio = LogRatio().only_if(jnp.isfinite(proposed).all(-1))
        visited = accept_in_turn(
            mixture, proposed.reshape(current.shape), ratio, noise.uniform(*mean.shape[:-1])
        )
        rate = visited.accepted.astype(float).mean(1).sum() / mixture.size
        return Step(state._replace(mixture=mixture.update(location=visited.locations)), self.Info(rate))
