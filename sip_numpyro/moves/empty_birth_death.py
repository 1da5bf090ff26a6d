"""Step 6 of the paper, corrected: birth or death of an empty component."""

import dataclasses

import jax.numpy as jnp
from jax.scipy.special import gammaln

from ..families.components import Components
from ..model.prior import Prior, log_location_gaps
from ..numerics.metropolis import LogRatio
from ..numerics.random_numbers import RandomNumbers, to_category
from ..numerics.shapes import Index, Scalar
from ..numerics.trees import take, where
from .move import Move, State


@dataclasses.dataclass(frozen=True)
class EmptyBirthDeath(Move):
    """A reversible jump (Richardson and Green 1997) from m components, of which e are empty.

    Proposal: with the probability b a birth, with a location from N(0, 1 / zeta) and parameters from their
              prior; else the death of an empty component. The paper draws all weights again, from
              Dirichlet(alpha + n_k). Otherwise only the newborn's is drawn, from its Beta marginal, and the
              others are rescaled, so that their repulsion barely changes. The ratio is the same.
    Ratio:    of a birth, c(m + 1) / c(m) * R(new) / R(old) * B(alpha, n + m alpha) (2 pi / zeta)^(D / 2)
              * (1 - b) (m + 1) / (b (e + 1)), for ``Prior.size_terms`` c. A death has the reciprocal.
    """

    birth_prob: float
    redraws_weights: bool = False

    def __call__(self, rng: RandomNumbers, state: State, prior: Prior) -> State:
        mixture, counts, size = state.mixture, state.counts, state.mixture.size
        family, empty = prior.family_at(mixture), mixture.live & (counts == 0)
        num_empty, num_rows, position = empty.sum(), (counts - prior.labelled).sum(), rng.uniform()

        def chance_of_birth(size: Index, num_empty: Index) -> Scalar:
            return jnp.where(size >= mixture.capacity, 0.0, jnp.where(num_empty == 0, 1.0, self.birth_prob))

        grow = rng.uniform() < chance_of_birth(size, num_empty)
        slot = jnp.where(
            grow, prior.unnamed_slot(position, size + 1), to_category(position, empty.astype(float))
        )
        location = rng.normal(family.location_size) / jnp.sqrt(mixture.zeta)
        own, others = rng.log_gamma(jnp.stack([prior.alpha, num_rows + size * prior.alpha]))
        born = Components(own - others, location, take(family.draw_params(rng, 1), 0))
        proposed = where(grow, mixture.insert(slot, born), mixture.remove(slot))
        # One component changes its slot, and takes its rows along.
        source, target = jnp.where(grow, slot, size - 1), jnp.where(grow, size, slot)
        new_counts = jnp.where(
            mixture.slots == source, 0.0, jnp.where(mixture.slots == target, take(counts, source), counts)
        )
        if self.redraws_weights:
            proposed = proposed.update(
                log_weight=rng.log_gamma(prior.alpha + jnp.maximum(new_counts - prior.labelled, 0))
            )
        proposed = proposed.normalized()

        small, small_empty = where(grow, mixture, proposed), jnp.where(grow, num_empty, num_empty - 1)
        changed = where(grow, born, take(mixture.components, slot))
        m, total = small.size.astype(float), num_rows + small.size * prior.alpha
        of_newborn, of_others, of_all = gammaln(jnp.stack([prior.alpha, total, total + prior.alpha]))
        log_normal_normalizer = family.location_size / 2 * jnp.log(2 * jnp.pi / mixture.zeta)
        # A birth picks one of m + 1 places, and the death that undoes it one of the empty components.
        way_back = (1 - chance_of_birth(small.size + 1, small_empty + 1)) / (small_empty + 1)
        way_there = chance_of_birth(small.size, small_empty) / (m + 1 - prior.num_known)
        birth = LogRatio(
            prior=mixture.zeta * log_location_gaps(changed.location, small, small.live).sum(),
            proposal=jnp.log(way_back / way_there) + of_newborn + of_others - of_all + log_normal_normalizer,
        )
        sizes = take(state.size_terms, proposed.size - 1) - take(state.size_terms, size - 1)
        repulsion = prior.log_weight_repulsion(proposed) - prior.log_weight_repulsion(mixture)
        ratio = birth.toward(grow).plus(LogRatio(prior=sizes + repulsion))
        accept = ratio.only_if(jnp.where(grow, jnp.isfinite(born.params).all(), num_empty > 0)).accepts(
            rng.uniform()
        )
        labels = jnp.where(accept & (state.labels == source), target, state.labels)
        state = state.moved(where(accept, proposed, mixture), labels, jnp.where(accept, new_counts, counts))
        return state.reporting(accept_birth_death=accept)
