"""A random walk on the logarithm of positive values."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics.metropolis import LogRatio
from ..numerics.random_numbers import RandomNumbers
from ..numerics.shapes import Scalar
from .hyperprior import Hyperprior


class Walked(NamedTuple):
    value: Float[Array, "*values"]
    acceptance: Scalar


def log_walk(
    rng: RandomNumbers,
    value: Float[Array, "*values"],
    step: Scalar,
    hyperprior: Hyperprior,
    log_likelihood: Callable[[Array], Array],
) -> Walked:
    """A Metropolis-Hastings step of each entry x, which ``log_likelihood`` must not couple with the others.

    Proposal: x' = x exp(step N(0, 1)).
    Ratio:    p(x') L(x') x' / (p(x) L(x) x).
    """
    log_factor = step * rng.normal(*value.shape)
    proposed = value * jnp.exp(log_factor)
    both = jnp.stack([value, proposed])
    old_prior, new_prior = hyperprior.log_prob(both)
    old_likelihood, new_likelihood = jax.vmap(log_likelihood)(both)
    ratio = LogRatio(
        prior=new_prior - old_prior, likelihood=new_likelihood - old_likelihood, jacobian=log_factor
    )
    accept = ratio.accepts(rng.uniform(*value.shape))
    return Walked(jnp.where(accept, proposed, value), accept.astype(float).mean())
