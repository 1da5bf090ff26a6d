"""Step 6 of the paper, corrected: birth or death of an empty component, with all weights redrawn.

The weights come from their Dirichlet conditional without repulsion, a newborn's location from the ensemble's
normal factor, and its parameters from their prior. Each cancels against the target but for its normaliser.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaln

from ..families.components import Components
from ..model.prior import Prior, log_location_gaps
from ..model.state import Mixture
from ..numerics.noise import Noise, to_category, to_index
from ..numerics.shapes import Index, PerSlot, Scalar
from ..numerics.trees import take, where
from .move import LogRatio, Move, State, Step


@dataclasses.dataclass(frozen=True)
class EmptyBirthDeath(Move):
    birth_prob: float

    class Info(NamedTuple):
        accept_birth_death: Scalar

    def log_newborn_odds(self, noise: Noise, own_shape: Scalar, others_shape: Scalar) -> Scalar:
        return jnp.zeros(())

    def reweighted(self, noise: Noise, mixture: Mixture, shapes: PerSlot) -> Mixture:
        return mixture.update(log_weight=noise.log_gamma(shapes))

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        mixture, counts, size = state.mixture, state.counts, state.mixture.size
        family, empty = prior.family_at(mixture), mixture.live & (counts == 0)
        num_empty, position = empty.sum(), noise.uniform()

        def chance_of_birth(size: Index, num_empty: Index) -> Scalar:
            return jnp.where(size >= mixture.capacity, 0.0, jnp.where(num_empty == 0, 1.0, self.birth_prob))

        grow = noise.uniform() < chance_of_birth(size, num_empty)
        slot = jnp.where(grow, to_index(position, size + 1), to_category(position, empty.astype(float)))
        location = noise.normal(family.location_size) / jnp.sqrt(mixture.zeta)
        log_odds = self.log_newborn_odds(noise, prior.alpha, counts.sum() + size * prior.alpha)
        born = Components(log_odds, location, take(family.draw_params(noise, 1), 0))
        proposed = where(grow, mixture.insert(slot, born), mixture.remove(slot))
        # One component changes its slot, and takes its rows along.
        source, target = jnp.where(grow, slot, size - 1), jnp.where(grow, size, slot)
        new_counts = jnp.where(
            source == target, counts, counts.at[target].set(counts[source]).at[source].set(0.0)
        )
        proposed = self.reweighted(noise, proposed, prior.alpha + new_counts).normalized()

        small, small_empty = where(grow, mixture, proposed), jnp.where(grow, num_empty, num_empty - 1)
        changed = where(grow, born, take(mixture.components, slot))
        m, total = small.size.astype(float), counts.sum() + small.size * prior.alpha
        log_dirichlet_normalizers = gammaln(prior.alpha) + gammaln(total) - gammaln(total + prior.alpha)
        log_normal_normalizer = family.location_size / 2 * jnp.log(2 * jnp.pi / mixture.zeta)
        # A birth picks one of m + 1 places, and the death that undoes it one of the empty components.
        way_back = (1 - chance_of_birth(small.size + 1, small_empty + 1)) / (small_empty + 1)
        way_there = chance_of_birth(small.size, small_empty) / (m + 1)
        birth = LogRatio(
            prior=mixture.zeta * log_location_gaps(changed.location, small, small.live).sum(),
            proposal=jnp.log(way_back / way_there) + log_dirichlet_normalizers + log_normal_normalizer,
        )
        size_terms = prior.size_terms(mixture.gamma, mixture.zeta)
        sizes = size_terms[proposed.size - 1] - size_terms[size - 1]
        repulsion = prior.log_weight_repulsion(proposed) - prior.log_weight_repulsion(mixture)
        ratio = birth.toward(grow).plus(LogRatio(prior=sizes + repulsion))
        accept = ratio.only_if(jnp.where(grow, jnp.isfinite(born.params).all(), num_empty > 0)).accepts(
            noise.uniform()
        )
        labels = jnp.where(accept & (state.labels == source), target, state.labels)
        return Step(
            State(where(accept, proposed, mixture), state.rows, labels), self.Info(accept.astype(float))
        )


class GentleBirthDeath(EmptyBirthDeath):
    """Only rescales the other weights, so that their repulsion barely changes.

    A Dirichlet's weight is independent of the proportions among the others, so the ratio is the same.
    """

    def log_newborn_odds(self, noise: Noise, own_shape: Scalar, others_shape: Scalar) -> Scalar:
        own, others = noise.log_gamma(jnp.stack([own_shape, others_shape]))
        return own - others

    def reweighted(self, noise: Noise, mixture: Mixture, shapes: PerSlot) -> Mixture:
        return mixture
