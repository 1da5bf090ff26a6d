"""Steps 4 and 5 of the paper: gamma or zeta, given the size, the weights and the locations."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from ..model.prior import Prior, log_location_kernel
from ..numerics.metropolis import LogRatio
from ..numerics.random_numbers import RandomNumbers
from ..numerics.shapes import Scalar
from ..numerics.trees import where
from .move import Move, State


@dataclasses.dataclass(frozen=True)
class RepulsionStrength(Move):
    """A random walk on the log scale, of s = gamma or s = zeta.

    Target:   g(s) = p(s) p(M | gamma) p(w | M, gamma) p(mu | M, zeta), with all of their normalisers.
    Proposal: s' = s exp(step N(0, 1)).
    Ratio:    g(s') s' / (g(s) s).
    """

    name: str
    step: Scalar
    is_held: Any = False  # the warm-up may hold the value, and still tune the step

    def __call__(self, rng: RandomNumbers, state: State, prior: Prior) -> State:
        old, log_factor = state.mixture, self.step * rng.normal()
        values = old.hyperparameter(self.name) * jnp.stack([1.0, jnp.exp(log_factor)])
        new = prior.with_strength(old, self.name, values[1])
        size_terms = prior.size_terms(new.gamma, new.zeta)
        old_prior, new_prior = prior.learned[self.name].log_prob(values)
        gain = (size_terms - state.size_terms)[old.size - 1]
        if new.gamma is not old.gamma:
            gaps = prior.log_weight_gaps(old)
            gain += prior.log_weight_repulsion(new, gaps) - prior.log_weight_repulsion(old, gaps)
        if new.zeta is not old.zeta:
            gain += (new.zeta - old.zeta) * log_location_kernel(old)
        accept = LogRatio(new_prior - old_prior, gain, jacobian=log_factor).accepts(rng.uniform())
        gamma, zeta, size_terms = where(
            jnp.where(self.is_held, False, accept),
            (new.gamma, new.zeta, size_terms),
            (old.gamma, old.zeta, state.size_terms),
        )
        state = state._replace(mixture=old._replace(gamma=gamma, zeta=zeta), size_terms=size_terms)
        return state.reporting(**{f"accept_{self.name}": accept})
