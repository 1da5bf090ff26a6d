"""Step 2 for Gaussian components: means and covariances, from per-component tallies."""

import jax
import jax.numpy as jnp
from jax import Array

from ..model.gaussian import Gaussian, Tally
from ..model.linalg import matvec
from ..model.noise import Noise
from ..model.rows import Rows
from ..model.state import Mixture, take, where
from .locations import accept_in_turn


def tally_rows(mixture: Mixture, labels: Array, rows: Rows, family: Gaussian) -> Tally:
    centres = mixture.components.location
    num_groups, d = family.groups

    def of_block(block: Array, labels: Array) -> Array:
        def fill(slot: Array, moments: Array) -> Array:
            own = family.moments(take(centres, slot), (labels == slot).astype(float), block)
            return jax.lax.dynamic_update_index_in_dim(moments, own, slot, 0)

        return jax.lax.fori_loop(0, mixture.size, fill, jnp.zeros((len(centres), num_groups, d + 1, d + 1)))

    return family.as_tally(centres, rows.total(of_block, labels))


def update_means(
    noise: Noise, mixture: Mixture, tally: Tally, family: Gaussian, step: Array
) -> tuple[Mixture, Array]:
    """Propose so that the Gaussian part of the full conditional cancels, and accept on the repulsion.

    Half of the proposals are fresh draws. The others keep ``sqrt(1 - step^2)`` of the current deviation
    (Crank-Nicolson), which still moves when a large zeta rejects fresh draws.
    """
    mean, factor = family.location_conditional(mixture.components.params, tally, mixture.zeta)
    step = jnp.where(noise.uniform(mixture.capacity, 1, 1) < 0.5, 1.0, step)
    kept = jnp.sqrt(1 - step**2) * (family.grouped(mixture.components.location) - mean)
    proposed = (mean + kept + step * matvec(factor, noise.normal(*mean.shape))).reshape(mixture.capacity, -1)
    log_ratio = jnp.where(jnp.isfinite(family.grouped(proposed)).all(-1), 0.0, -jnp.inf)
    mixture, accepted = accept_in_turn(mixture, proposed, log_ratio, noise.uniform(*log_ratio.shape))
    return mixture, accepted.sum().astype(float) / (mixture.size * accepted.shape[1])


def update_covariances(
    noise: Noise, mixture: Mixture, tally: Tally, family: Gaussian
) -> tuple[Mixture, Array]:
    """Gibbs, from tallies about the current means. A draw that the precision cannot hold is counted."""
    drawn = family.draw_conditional(noise, tally)
    sound = jnp.isfinite(drawn).all((1, 2, 3)) & jnp.isfinite(family.log_peak(drawn * drawn))
    params = where(sound, drawn, mixture.components.params)
    return mixture.update(params=params), (mixture.live & ~sound).sum().astype(float)
