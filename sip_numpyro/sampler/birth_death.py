"""Birth or death of any component with the allocations summed out (Stephens 2000).

The other weights are only rescaled, so their repulsion barely changes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from ..distributions.gaussian_ensemble import second_moment
from ..model.noise import Noise, to_index
from ..model.prior import Prior, log_location_factor
from ..model.state import Components, Mixture, take, where
from .metropolis import Proposal, toward

# A newborn's odds are Gamma(alpha) over one of this many rates, from a full-sized cluster to one row.
NUM_RATES = 3


class Try(NamedTuple):
    grow: Array
    position: Array
    rate: Array
    log_gamma: Array
    location: Array
    params: Array


def draw_tries(noise: Noise, mixture: Mixture, prior: Prior, count: int, birth_prob: float) -> Try:
    """What does not depend on the components, drawn for all tries at once."""
    return Try(
        grow=noise.uniform(count) < birth_prob,
        position=noise.uniform(count),
        rate=to_index(noise.uniform(count), NUM_RATES),
        log_gamma=noise.log_gamma(jnp.full(count, prior.alpha, float)),
        location=noise.normal(count, prior.family.location_size),
        params=prior.family_at(mixture).draw(noise, count),
    )


def propose(mixture: Mixture, drawn: Try, prior: Prior, num_rows: int, birth_prob: float) -> Proposal:
    grow = drawn.grow
    slot = to_index(drawn.position, mixture.size + grow)
    victim, survivors = take(mixture.components, slot), mixture.remove(slot)
    log_rest = jax.nn.logsumexp(survivors.components.log_weight, where=survivors.live)
    small = where(grow, mixture, survivors.shift_weights(-log_rest))
    m = small.size.astype(float)

    spacing = jnp.log1p(num_rows / (m * prior.alpha)) / (NUM_RATES - 1)
    log_rates = jnp.log(m * prior.alpha) + spacing * jnp.arange(NUM_RATES)
    variance = second_moment(mixture.zeta, m + 1)
    log_odds = jnp.where(grow, drawn.log_gamma - take(log_rates, drawn.rate), victim.log_weight - log_rest)
    log_rest = -jax.nn.softplus(log_odds)
    born = Components(log_odds + log_rest, jnp.sqrt(variance) * drawn.location, drawn.params)
    location = jnp.where(grow, born.location, victim.location)

    log_scaled = log_odds + log_rates
    log_q_odds = jax.nn.logmeanexp(prior.alpha * log_scaled - jnp.exp(log_scaled)) - gammaln(prior.alpha)
    log_q_weight = log_q_odds - log_odds - 2 * log_rest
    log_q_location = jax.scipy.stats.norm.logpdf(location, scale=jnp.sqrt(variance)).sum()
    log_growth = (
        log_location_factor(location, small, small.live)
        + (m - 1) * log_rest  # the Jacobian of rescaling the other weights
        + jnp.log((1 - birth_prob) / birth_prob)
        - log_q_weight
        - log_q_location
    )
    proposed = where(grow, mixture.shift_weights(log_rest).insert(slot, born), small)
    sound = ~grow | jnp.isfinite(drawn.params).all()
    return Proposal(proposed, jnp.where(sound, toward(grow, log_growth), -jnp.inf))
