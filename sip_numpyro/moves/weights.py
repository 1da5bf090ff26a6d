"""Step 3 of the paper: the weights given the counts."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..model.prior import Prior
from ..numerics.backend import loop
from ..numerics.metropolis import LogRatio
from ..numerics.random_numbers import RandomNumbers, to_index
from ..numerics.shapes import Index, PerSlot, Scalar
from ..numerics.trees import take, where
from .move import Move, State


class Scored(NamedTuple):
    log_weight: PerSlot
    log_repulsion: Scalar


@dataclasses.dataclass(frozen=True)
class Weights(Move):
    """The paper's Dirichlet proposal of all weights, then ``num_pairs`` that share out two weights anew.

    Target:   Dirichlet(w; alpha + n_k) R(w).
    Proposal: from the Dirichlet alone: all weights, or two of them given their sum.
    Ratio:    R(w') / R(w). Under strong repulsion the first is rarely accepted, and the pairs do the work.
    """

    num_pairs: int

    def __call__(self, rng: RandomNumbers, state: State, prior: Prior) -> State:
        mixture, shapes = state.mixture, prior.alpha + (state.counts - prior.labelled)
        first = to_index(rng.uniform(self.num_pairs, 1), mixture.size)
        second = to_index(rng.uniform(self.num_pairs, 1), mixture.size - 1)
        second += second >= first
        # A proposal is a subset of the slots, and a gamma variate for each of them.
        subsets = jnp.vstack(
            [mixture.live, ((mixture.slots == first) | (mixture.slots == second)) & mixture.live]
        )
        log_gammas = rng.log_gamma(jnp.concatenate([shapes, shapes[first].ravel(), shapes[second].ravel()]))
        for_all, for_first, for_second = jnp.split(log_gammas, [len(shapes), len(shapes) + self.num_pairs])
        log_gammas = jnp.vstack(
            [for_all, jnp.where(mixture.slots == first, for_first[:, None], for_second[:, None])]
        )
        log_shares = log_gammas - jax.nn.logsumexp(log_gammas, 1, keepdims=True, where=subsets)
        uniforms = rng.uniform(len(subsets))

        def scored(log_weight: PerSlot) -> Scored:
            return Scored(log_weight, prior.log_weight_repulsion(mixture.update(log_weight=log_weight)))

        def propose(index: Index, carry: tuple[Scored, Scalar]) -> tuple[Scored, Scalar]:
            old, accepted = carry
            subset, shares, uniform = take((subsets, log_shares, uniforms), index)
            log_total = jnp.where(index == 0, 0.0, jax.nn.logsumexp(old.log_weight, where=subset))
            new = scored(jnp.where(subset, log_total + shares, old.log_weight))
            accept = LogRatio(prior=new.log_repulsion - old.log_repulsion).accepts(uniform)
            return where(accept, new, old), accepted + accept

        count = jnp.where(mixture.size > 2, 1 + jnp.minimum(self.num_pairs, mixture.size), 1)
        last, accepted = loop(
            count, len(subsets), propose, (scored(mixture.components.log_weight), jnp.zeros(()))
        )
        mixture = mixture.update(log_weight=last.log_weight).normalized()
        return state._replace(mixture=mixture).reporting(accept_weights=accepted / count)
