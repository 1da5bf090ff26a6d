"""NUTS, followed by Metropolis steps through the walls on which a repulsive prior vanishes.

A step takes two entries that are neighbours in value, and reflects both about a point between them. About the
midpoint that is a swap. About one of the two it moves only the other, which suits entries of very different
precision. Some swaps are with any higher entry, for two that cannot lie on the same side of a third. Each
step is its own inverse and keeps volume, for weights in their logarithms.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro import distributions as dist
from numpyro.infer import NUTS
from numpyro.infer.gibbs import latent_sample_sites
from numpyro.infer.hmc import HMCState

from ...distributions import GaussianEnsemble, GeneralizedSelbergDirichlet, SelbergDirichlet
from ...distributions.selberg_dirichlet import num_repelled
from ...distributions.walls import Repelling
from ...numerics.shapes import Flag, Index, RandomKey, Scalar
from ...numerics.trees import where

TRIES_PER_WALL = 3

Position = dict[str, Array]  # unconstrained, as NUTS holds it


class RepulsiveSite(NamedTuple):
    name: str
    support: Repelling
    num_repelled: int


def repulsive_sites(trace: Mapping[str, Any]) -> list[RepulsiveSite]:
    """The latent sites that have walls inside their support. An ordered one has them at its edge."""
    found = []
    for name in latent_sample_sites(trace):
        prior = trace[name]["fn"]
        while isinstance(prior, dist.Independent | dist.ExpandedDistribution | dist.MaskedDistribution):
            prior = prior.base_dist
        if isinstance(prior, SelbergDirichlet | GeneralizedSelbergDirichlet | GaussianEnsemble):
            count = num_repelled(prior.event_shape[0], isinstance(prior, GaussianEnsemble) or prior.symmetric)
            if isinstance(prior.support, Repelling) and count > 1:
                found.append(RepulsiveSite(name, prior.support, count))
    return found


def _reflected(key: RandomKey, entries: Float[Array, " M"], count: int, rank: Index) -> tuple[Array, Flag]:
    """The entry at this rank among the first ``count``, and a higher one, after a random kind of step.

    The reverse step exists only if the two have exchanged their ranks, which the flag says.
    """
    kind_key, rank_key = jax.random.split(key)
    kind = jax.random.randint(kind_key, (), 0, 4)
    share_of_lower = jnp.array([0.0, 1.0, 0.5, 0.5])[kind]
    higher = jnp.where(kind == 3, jax.random.randint(rank_key, (), rank + 1, count), rank + 1)
    ranks = jnp.stack([rank, higher])
    pair = jnp.argsort(entries[:count])[ranks]
    centre = share_of_lower * entries[pair[0]] + (1 - share_of_lower) * entries[pair[1]]
    moved = entries.at[pair].set(2 * centre - entries[pair])
    return moved, (jnp.argsort(moved[:count])[ranks] == pair[::-1]).all()


def cross_walls(
    key: RandomKey, site: RepulsiveSite, potential: Callable[[Position], Scalar], z: Position, energy: Scalar
) -> tuple[Position, Scalar]:
    """Try every wall of every vector of the site in turn. ``energy`` is the potential at ``z``."""
    transform, is_simplex = dist.biject_to(site.support), site.support.is_simplex
    shape, num_walls = z[site.name].shape, site.num_repelled - 1
    num_vectors = math.prod(shape[:-1])

    def log_volume(free: Array) -> Scalar:
        """Of the map from NUTS's coordinates to those in which the entries are reflected."""
        value = transform(free)
        return transform.log_abs_det_jacobian(free, value) - (jnp.log(value).sum() if is_simplex else 0.0)

    def step(turn: Index, current: tuple[Position, Scalar]) -> tuple[Position, Scalar]:
        z, energy = current
        vector, rank = jnp.divmod(turn % (num_vectors * num_walls), num_walls)
        step_key, accept_key = jax.random.split(jax.random.fold_in(key, turn))
        vectors = z[site.name].reshape(num_vectors, -1)
        old = transform(vectors[vector])
        new, is_reversible = _reflected(
            step_key, jnp.log(old) if is_simplex else old, site.num_repelled, rank
        )
        free = transform.inv(jax.nn.softmax(new) if is_simplex else new)
        proposal = {**z, site.name: vectors.at[vector].set(free).reshape(shape)}
        new_energy = potential(proposal)
        log_ratio = energy - new_energy + log_volume(vectors[vector]) - log_volume(free)
        is_accepted = is_reversible & (jnp.log(jax.random.uniform(accept_key)) < log_ratio)
        return where(is_accepted & jnp.isfinite(new_energy), (proposal, new_energy), current)

    return jax.lax.fori_loop(0, TRIES_PER_WALL * num_vectors * num_walls, step, (z, energy))


class NUTSAcrossWalls(NUTS):
    def __init__(self, model: Callable, sites: list[RepulsiveSite], **options: Any) -> None:
        super().__init__(model, **options)
        self.repulsive_sites = sites

    def sample(self, state: HMCState, model_args: tuple, model_kwargs: dict) -> HMCState:
        state = super().sample(state, model_args, model_kwargs)
        if not self.repulsive_sites:
            return state
        potential = self.get_potential_fn(model_args, model_kwargs)
        next_key, *keys = jax.random.split(state.rng_key, 1 + len(self.repulsive_sites))
        z, energy = state.z, state.potential_energy
        for key, site in zip(keys, self.repulsive_sites, strict=True):
            z, energy = cross_walls(key, site, potential, z, energy)
        return self.refresh(state._replace(z=z, rng_key=next_key), model_args, model_kwargs)
