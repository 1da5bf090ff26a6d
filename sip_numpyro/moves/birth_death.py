"""Birth or death of any component (Stephens 2000), as a reversible jump (Green 1995)."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from ..distributions.gaussian_ensemble import second_moment
from ..families.components import Components, Params
from ..model.prior import Prior, log_location_factor
from ..model.state import Mixture
from ..numerics.metropolis import LogRatio
from ..numerics.noise import Noise, to_index
from ..numerics.shapes import Flag, Index, Location, Scalar
from ..numerics.trees import take, where
from .jumps import Jump, Proposal
from .move import State

# A newborn's odds are Gamma(alpha) over one of this many rates, from a full-sized cluster to one row.
NUM_RATES = 3


class Try(NamedTuple):
    grow: Flag
    position: Scalar
    rate: Index
    log_gamma: Scalar
    normals: Location
    params: Params


@dataclasses.dataclass(frozen=True)
class BirthDeath(Jump):
    """A ``Jump`` that only rescales the other m weights, so that their repulsion barely changes.

    Proposal: with the probability b a birth: a weight v from q(v), a location from a centred normal q(mu),
              and parameters from their prior, which cancels. Else the death of any component.
    Ratio:    of a birth, p(new) L(new) / (p(old) L(old)) * (1 - b) / (b q(v) q(mu)) * (1 - v)^(m - 1). Its
              choice among m + 1 places cancels that of the death. A death has the reciprocal.
    """

    birth_prob: float

    field = "accept_birth_death"

    def draw(self, noise: Noise, mixture: Mixture, prior: Prior) -> Try:
        return Try(
            grow=noise.uniform(self.tries) < self.birth_prob,
            position=noise.uniform(self.tries),
            rate=to_index(noise.uniform(self.tries), NUM_RATES),
            log_gamma=noise.log_gamma(jnp.full(self.tries, prior.alpha, float)),
            normals=noise.normal(self.tries, prior.family.location_size),
            params=prior.family_at(mixture).draw_params(noise, self.tries),
        )

    def propose(self, drawn: Try, state: State, prior: Prior) -> Proposal:
        mixture, grow, alpha = state.mixture, drawn.grow, prior.alpha
        slot = prior.unnamed_slot(drawn.position, mixture.size + grow)
        victim, survivors = take(mixture.components, slot), mixture.remove(slot)
        log_surviving = jax.nn.logsumexp(survivors.components.log_weight, where=survivors.live)
        small = where(grow, mixture, survivors.shift_weights(-log_surviving))
        m = small.size.astype(float)

        # The component that comes or goes has the weight w, and the odds w / (1 - w).
        spacing = jnp.log1p(state.rows.total_count / (m * alpha)) / (NUM_RATES - 1)
        log_rates = jnp.log(m * alpha) + spacing * jnp.arange(NUM_RATES)
        log_odds = jnp.where(
            grow, drawn.log_gamma - take(log_rates, drawn.rate), victim.log_weight - log_surviving
        )
        log_rest = -jax.nn.softplus(log_odds)  # log(1 - w)
        spread = jnp.sqrt(second_moment(mixture.zeta, m + 1))
        born = Components(log_odds + log_rest, spread * drawn.normals, drawn.params)
        location = jnp.where(grow, born.location, victim.location)

        log_gammas = log_odds + log_rates
        log_q_odds = jax.nn.logmeanexp(alpha * log_gammas - jnp.exp(log_gammas)) - gammaln(alpha) - log_odds
        log_q_weight = log_q_odds - 2 * log_rest
        log_q_location = jax.scipy.stats.norm.logpdf(location, scale=spread).sum()
        birth = LogRatio(
            prior=log_location_factor(location, small, small.live),
            proposal=jnp.log((1 - self.birth_prob) / self.birth_prob) - log_q_weight - log_q_location,
            jacobian=(m - 1) * log_rest,  # of rescaling the other weights
        )
        proposed = where(grow, mixture.shift_weights(log_rest).insert(slot, born), small)
        return Proposal(proposed, birth.toward(grow).only_if(~grow | jnp.isfinite(drawn.params).all()))
