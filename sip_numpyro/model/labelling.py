"""The weights of the whole population, where some rows have known labels.

A row carries the j-th name with the probability u_j, and is then from component j. With the probability u_0
it has no label, and is from the mixture with the weights v. So component j has the weight u_j + u_0 v_j, of
which any part may be labelled. Given the labels, u is independent of everything else.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro import distributions as dist

from ..numerics.shapes import PerSlot

LABEL_SHARES, UNLABELLED_WEIGHTS = "label_shares", "unlabelled_weights"


def shares_given(counts: Float[Any, " names+1"]) -> dist.Dirichlet:
    """The posterior of u, with u_0 last. Its prior is flat in the logarithm of each name's share."""
    return dist.Dirichlet(jnp.asarray(counts, float).at[-1].add(1), validate_args=False)


def population_weights(unlabelled: PerSlot, shares: Float[Array, " names+1"]) -> PerSlot:
    weights = jnp.maximum(shares[-1] * unlabelled, jnp.finfo(unlabelled.dtype).tiny)
    return jnp.where(unlabelled > 0, weights, 0.0).at[: len(shares) - 1].add(shares[:-1])


def sites(unlabelled: PerSlot, shares: Float[Array, " names+1"]) -> dict[str, Array]:
    weights = population_weights(unlabelled, shares)
    return {"weights": weights, UNLABELLED_WEIGHTS: unlabelled, LABEL_SHARES: shares}
