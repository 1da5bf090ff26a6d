"""Step 6 of the paper, corrected: birth or death of an empty component, with all weights redrawn."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from ..model.noise import Noise, to_category, to_index
from ..model.prior import Prior, log_location_gaps
from ..model.state import Components, Mixture, take, where
from .metropolis import accepts, toward


def empty_birth_death(
    noise: Noise, mixture: Mixture, labels: Array, counts: Array, prior: Prior, birth_prob: float
) -> tuple[Mixture, Array, Array]:
    """Returns the mixture, the labels (components change slots), and whether the move was accepted."""
    family, size = prior.family_at(mixture), mixture.size
    choice, position, uniform = noise.uniform(3)
    empty = mixture.live & (counts == 0)
    num_empty = empty.sum()

    def chance_of_birth(size: Array, num_empty: Array) -> Array:
        return jnp.where(size >= mixture.capacity, 0.0, jnp.where(num_empty == 0, 1.0, birth_prob))

    grow = choice < chance_of_birth(size, num_empty)
    slot = jnp.where(grow, to_index(position, size + 1), to_category(position, empty.astype(float)))
    location = noise.normal(family.location_size) / jnp.sqrt(mixture.zeta)
    born = Components(jnp.zeros(()), location, family.draw(noise, 1)[0])
    proposed = where(grow, mixture.insert(slot, born), mixture.remove(slot))
    source, target = jnp.where(grow, slot, size - 1), jnp.where(grow, size, slot)
    new_counts = counts.at[target].set(counts[source]).at[source].set(0.0)
    new_counts = jnp.where(source == target, counts, new_counts)
    proposed = proposed.update(log_weight=noise.log_gamma(prior.alpha + new_counts)).normalized()

    small, small_empty = where(grow, mixture, proposed), jnp.where(grow, num_empty, num_empty - 1)
    changed = where(grow, born, take(mixture.components, slot))
    m, total = small.size.astype(float), counts.sum() + small.size * prior.alpha
    dirichlets = gammaln(prior.alpha) + gammaln(total) - gammaln(total + prior.alpha)
    gaps = mixture.zeta * log_location_gaps(changed.location, small, small.live).sum()
    normal = family.location_size / 2 * jnp.log(2 * jnp.pi / mixture.zeta)
    # A birth picks one of m + 1 places, and the death that undoes it one of the empty components.
    death = (1 - chance_of_birth(small.size + 1, small_empty + 1)) / (small_empty + 1)
    birth = chance_of_birth(small.size, small_empty) / (m + 1)
    log_growth = dirichlets + gaps + normal + jnp.log(death / birth)

    terms = prior.size_terms(mixture.gamma, mixture.zeta)
    log_ratio = toward(grow, log_growth) + terms[proposed.size - 1] - terms[size - 1]
    log_ratio += prior.log_weight_repulsion(proposed) - prior.log_weight_repulsion(mixture)
    possible = jnp.where(grow, jnp.isfinite(born.params).all(), num_empty > 0)
    accept = possible & accepts(uniform, log_ratio)
    labels = jnp.where(accept & (labels == source), target, labels)
    return where(accept, proposed, mixture), labels, accept.astype(float)
