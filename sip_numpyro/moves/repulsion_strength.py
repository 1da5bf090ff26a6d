"""Steps 4 and 5 of the paper: gamma or zeta, given the size, the weights and the locations."""

import dataclasses
from typing import ClassVar, NamedTuple

from ..model.prior import Prior
from ..numerics.noise import Noise
from ..numerics.shapes import Scalar
from .log_walk import log_walk
from .move import Move, State, Step


@dataclasses.dataclass(frozen=True)
class RepulsionStrength(Move):
    step: Scalar

    name: ClassVar[str]

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        mixture, name = state.mixture, self.name

        def log_likelihood(value: Scalar) -> Scalar:
            return prior.log_repulsions(prior.with_strength(mixture, name, value))

        walked = log_walk(noise, mixture.hyperparameter(name), self.step, prior.learned[name], log_likelihood)
        return Step(
            state._replace(mixture=prior.with_strength(mixture, name, walked.value)),
            self.Info(walked.acceptance),
        )


class Gamma(RepulsionStrength):
    name = "gamma"

    class Info(NamedTuple):
        accept_gamma: Scalar


class Zeta(RepulsionStrength):
    name = "zeta"

    class Info(NamedTuple):
        accept_zeta: Scalar
