"""Several tries at changing the number of components, each judged with the allocations summed out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.noise import Noise
from ..model.prior import Prior
from ..model.rows import Rows, log_mixture_density
from ..model.state import Mixture, take, where
from . import birth_death, split_merge
from .metropolis import Proposal, accepts


class Scored(NamedTuple):
    mixture: Mixture
    log_prior: Array  # the part that a Proposal's ratio leaves out
    log_rows: Array


def log_shared_prior(mixture: Mixture, prior: Prior, size_terms: Array) -> Array:
    """-inf beyond the capacity and at no components."""
    possible = (mixture.size >= 1) & (mixture.size <= mixture.capacity)
    return jnp.where(
        possible, take(size_terms, mixture.size - 1) + prior.log_weight_kernel(mixture), -jnp.inf
    )


def jump(
    noise: Noise,
    mixture: Mixture,
    rows: Rows,
    prior: Prior,
    size_terms: Array,
    tries: tuple[int, int],
    birth_prob: float,
) -> tuple[Scored, Array]:
    """``tries`` of birth-death, then of split-merge. Returns the state and the two acceptance rates."""
    family = prior.family_at(mixture)
    births = birth_death.draw_tries(noise, mixture, prior, max(tries[0], 1), birth_prob)
    splits = split_merge.draw_tries(noise, family, max(tries[1], 1))
    uniform = noise.uniform(1 + sum(tries))

    def stay(mixture: Mixture, index: Array) -> Proposal:
        return Proposal(mixture, jnp.zeros(()))

    def give_birth(mixture: Mixture, index: Array) -> Proposal:
        return birth_death.propose(mixture, take(births, index - 1), prior, rows.total_count, birth_prob)

    def split(mixture: Mixture, index: Array) -> Proposal:
        return split_merge.propose(mixture, take(splits, index - 1 - tries[0]), family)

    def attempt(index: Array, carry: tuple[Scored, Array]) -> tuple[Scored, Array]:
        current, accepted = carry
        # Try 0 scores the current state, so that the scoring is compiled once.
        kind = (index > 0).astype(jnp.int32) + (index > tries[0])
        proposal = jax.lax.switch(kind, [stay, give_birth, split], current.mixture, index)
        log_prior = log_shared_prior(proposal.mixture, prior, size_terms)
        new = Scored(proposal.mixture, log_prior, log_mixture_density(family, proposal.mixture, rows))
        # Row by row: in float32 the difference of two long sums would be mostly rounding.
        log_ratio = (
            proposal.log_ratio + log_prior - current.log_prior + rows.sum(new.log_rows - current.log_rows)
        )
        accept = (index == 0) | accepts(take(uniform, index), log_ratio)
        return where(accept, new, current), accepted + (accept & (kind == jnp.array([1, 2])))

    start = Scored(mixture, jnp.zeros(()), jnp.zeros(rows.shape)), jnp.zeros(2)
    scored, accepted = jax.lax.fori_loop(0, 1 + sum(tries), attempt, start)
    return scored, accepted / jnp.maximum(jnp.array(tries), 1)
