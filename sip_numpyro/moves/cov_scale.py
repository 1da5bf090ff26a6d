"""The learned scale of the covariances' prior (Richardson and Green 1997), under any hyperprior."""

from typing import NamedTuple

import jax.numpy as jnp

from ..families.abilities import LearnsScale
from ..model.prior import Prior
from ..numerics.noise import Noise
from ..numerics.shapes import Scalar
from .log_walk import log_walk
from .move import Move, State, Step


class CovScale(Move):
    class Info(NamedTuple):
        accept_cov_scale: Scalar

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        mixture = state.mixture
        family: LearnsScale = prior.family
        shape, rate = family.scale_likelihood(mixture.components.params, mixture.shared, mixture.live)
        # The likelihood's own width on the log scale sets the step.
        step, scale = 2.4 / jnp.sqrt(shape + 1), mixture.shared["cov_scale"]
        walked = log_walk(
            noise, scale, step, prior.learned["cov_scale"], lambda x: shape * jnp.log(x) - rate * x
        )
        mixture = mixture._replace(shared={**mixture.shared, "cov_scale": walked.value})
        return Step(state._replace(mixture=mixture), self.Info(walked.acceptance))
