"""Where chains begin: a k-means partition into one cluster, a few or many, or what the user supplies."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..distributions.hyperprior import Hyperprior
from ..families.components import Components
from ..model.prior import Prior
from ..model.state import Mixture
from ..moves.known_labels import agreeing
from ..moves.move import NO_ROW, State
from ..numerics.kmeans import completed, kmeans
from ..numerics.random_numbers import RandomNumbers
from ..numerics.rows import Rows
from ..numerics.shapes import Index, Scalar

MOST_STARTING_CLUSTERS = 12
# With M fixed no jump can repair a poor start, so the best of several is taken.
FIXED_SIZE_RESTARTS = 8


def start_mixture(
    rng: RandomNumbers, rows: Rows, prior: Prior, given: dict[str, Any], breadth: Scalar
) -> Mixture:
    """``given`` holds sites in the units of the prior: a whole mixture, allocations, or hyperparameters.

    Otherwise ``breadth`` runs from 0, for the fewest clusters, to 1 for the most.
    """
    values = {name: _start_value(rng, setting, given.get(name)) for name, setting in prior.learned.items()}
    others = {name: jnp.asarray(given[name], float) for name in prior.hyperparameter_sites if name in given}
    blank = blank_mixture(prior, {**others, **values})
    mixture = (
        _from_sites(blank, prior, given)
        if "means" in given
        else _from_rows(rng, blank, rows, prior, given, breadth)
    )
    # A zeta far too large for the data would crush the means into one cluster in the first sweep.
    name = prior.setter_of_zeta
    if name not in prior.learned or name in given:
        return mixture
    spread = prior.family.proposal.features(rows.blocks)
    mean_square = rows.sum(jnp.nan_to_num(spread**2).mean(1)) / rows.total_count
    return _at_conditional_mode(name, mixture, prior, mean_square)


def blank_mixture(prior: Prior, learned: dict[str, Array]) -> Mixture:
    """A mixture with the right shapes, at the given values of what is learned."""
    family, capacity = prior.family, prior.capacity
    params = jnp.broadcast_to(family.blank_params, (capacity, *family.blank_params.shape))
    components = Components(jnp.zeros(capacity), jnp.zeros((capacity, family.location_size)), params)
    gamma, zeta = (learned.get(name, jnp.ones(())) for name in ("gamma", "zeta"))
    return prior.with_fixed_values(
        Mixture(jnp.int32(capacity), components, gamma, zeta, family.shared_prior.start(learned))
    )


def _start_value(rng: RandomNumbers, hyperprior: Hyperprior, given: Any) -> Array:
    if given is not None:
        return jnp.asarray(given, float)
    typical = hyperprior.typical_value()
    lower = typical * (0.5 + rng.uniform() / 2)
    return jnp.where(jnp.isfinite(hyperprior.log_prob(lower)), lower, typical)


def _at_conditional_mode(name: str, mixture: Mixture, prior: Prior, mean_square: Scalar) -> Mixture:
    """Gamma or zeta at about its mode on the log scale, given the rest."""

    def log_conditional(value: Scalar) -> Scalar:
        log_likelihood = prior.log_repulsions(prior.with_strength(mixture, name, value))
        return prior.learned[name].log_prob(value) + log_likelihood + jnp.log(value)

    current = mixture.hyperparameter(name)
    grid = current * jnp.exp(jnp.arange(-56, 13) / 4)
    score = jax.vmap(log_conditional)(grid)
    # One or two locations say nothing about their spread, so there the ensemble must reach all the rows.
    zetas = jax.vmap(lambda value: prior.with_strength(mixture, name, value).zeta)(grid)
    reaching = jnp.where((zetas * mean_square <= 1) | (mixture.size > 2), score, -jnp.inf)
    score = jnp.where(jnp.isfinite(reaching).any(), reaching, score)
    best = grid[jnp.argmax(jnp.nan_to_num(score, nan=-jnp.inf))]
    return prior.with_strength(mixture, name, jnp.where(jnp.isfinite(score).any(), best, current))


def _allowed_size(size: Index, prior: Prior) -> Index:
    if not prior.random_size:
        return jnp.asarray(prior.fixed_size, jnp.int32)
    possible = jnp.isfinite(prior.log_size_base[: prior.capacity])
    return jnp.clip(
        jnp.maximum(size, prior.num_known),
        jnp.argmax(possible) + 1,
        prior.capacity - jnp.argmax(possible[::-1]),
    ).astype(jnp.int32)


def _from_sites(blank: Mixture, prior: Prior, given: dict[str, Any]) -> Mixture:
    family, weights = prior.family, jnp.asarray(given["weights"], float)
    log_weight = jnp.log(jnp.maximum(weights, jnp.finfo(weights.dtype).tiny))
    components = Components(log_weight, jnp.asarray(given["means"], float), family.sites.to_params(given))
    shared = {
        **family.sites.to_shared(given),
        **{name: blank.shared[name] for name in family.shared_prior.hyperparameters},
    }
    return blank._replace(
        size=_allowed_size((weights > 0).sum(), prior), components=components, shared=shared
    ).normalized()


def _from_rows(
    rng: RandomNumbers, blank: Mixture, rows: Rows, prior: Prior, given: dict[str, Any], breadth: Scalar
) -> Mixture:
    family, capacity = prior.family_at(blank), prior.capacity
    complete = completed(rows, standardize=False)
    if "allocations" in given:
        labels = rows.unflatten(given["allocations"].astype(jnp.int32))
        size = _allowed_size(rows.max(labels) + 1, prior)
    else:
        most = jnp.clip(
            rows.total_count // family.proposal.rows_needed, 1, min(MOST_STARTING_CLUSTERS, capacity)
        )
        # A split gains nothing while a shared spread stays wide, and only a conjugate one can narrow it at
        # the same time. Any other such family would stay with too few clusters, so it must not start there.
        fewest = jnp.ceil(most / 2) if family.shared_prior.sets_spread and not family.conjugacy else 1
        size = _allowed_size(jnp.round(fewest * (most / fewest) ** breadth), prior)
        features = complete.with_blocks(family.proposal.features(complete.blocks))
        features = features if family.user_code is None else completed(features, standardize=True)
        labels = kmeans(rng.key(), features, size, capacity, 1 if prior.random_size else FIXED_SIZE_RESTARTS)
    if prior.num_known:
        labels = agreeing(labels, rows, size, prior)

    state = State.of(blank._replace(size=size), complete, prior, jnp.where(rows.valid, labels, NO_ROW))
    normals = rng.normal(capacity, family.location_size)
    log_weight = jnp.log(state.counts - prior.labelled + prior.alpha * (0.5 + rng.uniform(capacity)))
    mixture = state.mixture.update(log_weight=log_weight, location=normals).normalized()
    fitted = family.proposal.estimate(rng, state._replace(mixture=mixture).allocated)
    # Equal coordinates have no density, and rounded data produces them.
    atoms = fitted.atoms._replace(location=fitted.atoms.location + 1e-3 * normals)
    return mixture.with_atoms(atoms)._replace(shared=fitted.shared)
