"""Step 3: the weights given the counts. Each proposal is the conditional without repulsion."""

import jax
import jax.numpy as jnp
from jax import Array

from ..model.noise import Noise, to_index
from ..model.prior import Prior
from ..model.state import Mixture, take
from .metropolis import accepts


def update_weights(
    noise: Noise, mixture: Mixture, counts: Array, prior: Prior, num_pairs: int
) -> tuple[Mixture, Array]:
    """The paper's Dirichlet proposal of all weights, then ``num_pairs`` that share out two weights anew.

    Under strong repulsion the first is rarely accepted, and the pairs do the work.
    """
    uniform = noise.uniform(1 + num_pairs)
    first = to_index(noise.uniform(num_pairs), mixture.size)
    second = to_index(noise.uniform(num_pairs), mixture.size - 1)
    pairs = jnp.stack([first, second + (second >= first)], 1)
    # A proposal is a subset of the slots, and a gamma variate for each of them.
    chosen = jnp.concatenate([mixture.live[None], (pairs[..., None] == mixture.slots).any(1) & mixture.live])
    log_gammas = noise.log_gamma(prior.alpha + jnp.concatenate([counts, counts[pairs].ravel()]))
    for_pairs = log_gammas[mixture.capacity :].reshape(num_pairs, 2)
    for_pairs = jnp.where(mixture.slots == pairs[:, :1], for_pairs[:, :1], for_pairs[:, 1:])
    log_gammas = jnp.concatenate([log_gammas[None, : mixture.capacity], for_pairs])
    log_shares = log_gammas - jax.nn.logsumexp(log_gammas, 1, keepdims=True, where=chosen)

    def propose(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        log_w, repulsion, accepted = carry
        subset, shares, u = take((chosen, log_shares, uniform), index)
        log_total = jnp.where(index == 0, 0.0, jax.nn.logsumexp(log_w, where=subset))
        proposed = jnp.where(subset, log_total + shares, log_w)
        new_repulsion = prior.log_weight_repulsion(mixture.update(log_weight=proposed))
        accept = accepts(u, new_repulsion - repulsion)
        return (
            jnp.where(accept, proposed, log_w),
            jnp.where(accept, new_repulsion, repulsion),
            accepted + accept,
        )

    num_proposals = jnp.where(mixture.size > 2, 1 + jnp.minimum(num_pairs, mixture.size), 1)
    start = mixture.components.log_weight, prior.log_weight_repulsion(mixture), jnp.zeros(())
    log_w, _, accepted = jax.lax.fori_loop(0, num_proposals, propose, start)
    return mixture.update(log_weight=log_w).normalized(), accepted / num_proposals
