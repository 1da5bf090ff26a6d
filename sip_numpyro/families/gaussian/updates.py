"""Step 2 of the paper: the covariances and the means of normal components, given the allocations.

Slot k has n_k rows with the mean m_k, and the scatter S_k about its location. Where the rows have weights,
those multiply their parts of m_k and S_k, and of n_k in the update of the means.
"""

import jax.numpy as jnp

from ...numerics.matrices.linalg import inverse_root, matmul, matvec
from ...numerics.metropolis import LogRatio
from ...numerics.moments import moments_by_label
from ...numerics.random_numbers import RandomNumbers
from ...numerics.shapes import Scalar
from ..updates import Allocated
from .density import NormalDensity


def summarize(state: Allocated, family: NormalDensity) -> Allocated:
    """The state with the moments of each slot's rows, unless it has them."""
    if state.statistics is not None:
        return state
    centres = family.covariance.grouped(state.atoms.location)
    return state._replace(statistics=moments_by_label(centres, state.size, state.labels, state.rows))


def update_covariances(
    rng: RandomNumbers, state: Allocated, family: NormalDensity
) -> tuple[Allocated, Scalar]:
    """A Gibbs step: Sigma_k ~ InverseWishart(V0 + S_k, nu0 + n_k), pooled as the structure requires."""
    state = summarize(state, family)
    moments = state.statistics.about(state.atoms.location)._replace(size=state.counts)
    drawn = family.covariance.draw_covariances(rng, state.atoms.params, moments, state.live)
    return state._replace(
        atoms=state.atoms._replace(params=drawn.params), shared=drawn.shared
    ), drawn.failures


def update_means(rng: RandomNumbers, state: Allocated, family: NormalDensity) -> tuple[Allocated, Scalar]:
    """A preconditioned Crank-Nicolson step (Cotter et al. 2013), for each slot and group of columns.

    Target:   N(mu; b, B) prod_{j, d} |mu_d - mu_jd|^zeta, with B^-1 = n Sigma^-1 + zeta I and
              b = B n Sigma^-1 m.
    Proposal: mu' = b + sqrt(1 - h^2) (mu - b) + h N(0, B). Half of the time h = 1, a fresh draw. A smaller h
              still moves when a large zeta rejects fresh draws.
    Ratio:    that of the repulsion alone, since the proposal is reversible for the normal part.
    """
    state = summarize(state, family)
    moments = state.statistics
    current = state.atoms.location
    whitener = family.covariance.whitener(state.atoms.params)
    per_row, count = matmul(whitener.mT, whitener), moments.size[..., None, None, None]
    factor = inverse_root(count * per_row + state.zeta * jnp.eye(family.covariance.groups[1])).mT
    pull = matvec(per_row, moments.total) - state.zeta * moments.centre
    mean = moments.centre + matvec(factor, matvec(factor.mT, pull))

    step = jnp.where(rng.uniform(state.capacity, 1, 1) < 0.5, 1.0, state.step_size)
    kept = jnp.sqrt(1 - step**2) * (family.covariance.grouped(current) - mean)
    proposed = mean + kept + step * matvec(factor, rng.normal(*mean.shape))
    ratio = LogRatio().only_if(jnp.isfinite(proposed).all(-1))
    accepted = state.accept_in_turn(proposed.reshape(current.shape), ratio, rng.uniform(*mean.shape[:-1]))
    location = jnp.where(accepted[..., None], proposed, family.covariance.grouped(current)).reshape(
        current.shape
    )
    return state._replace(atoms=state.atoms._replace(location=location)), state.share_of(accepted)
