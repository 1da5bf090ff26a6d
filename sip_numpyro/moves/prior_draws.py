"""Step 2 for any family: whole components from the prior, which empty and nearly empty ones accept."""

import jax.numpy as jnp

from ..families.components import Atom
from ..model.likelihood import log_own_density
from ..model.prior import Prior
from ..numerics.noise import Noise
from ..numerics.trees import where
from .move import LogRatio, Move, NoInfo, State, Step
from .repulsion import accept_in_turn


class PriorDraws(Move):
    """An independence sampler. Its proposal cancels the prior but for the repulsion."""

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        mixture, rows, labels = state.mixture, state.rows, state.labels
        family, old = prior.family_at(mixture), mixture.components.atom
        locations = noise.normal(*old.location.shape) / jnp.sqrt(mixture.zeta)
        new = Atom(locations, family.draw_params(noise, mixture.capacity))
        gains = log_own_density(family, new, labels, rows) - log_own_density(family, old, labels, rows)
        ratio = LogRatio(likelihood=rows.sum_by_label(gains, labels, mixture.capacity))
        ratio = ratio.only_if(jnp.isfinite(new.params).all(1))
        visited = accept_in_turn(mixture, new.location, ratio, noise.uniform(mixture.capacity, 1))
        mixture = mixture.update(
            location=visited.locations, params=where(visited.accepted.ravel(), new.params, old.params)
        )
        return Step(state._replace(mixture=mixture), NoInfo())
