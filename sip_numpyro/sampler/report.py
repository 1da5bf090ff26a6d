"""From the sampler's state to a draw: the public sites, in the units of the prior, and the log joint."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..distributions.gaps import log_power
from ..model.gaussian import Gaussian
from ..model.noise import to_category
from ..model.prior import Prior
from ..model.rows import Rows
from ..model.state import Mixture, where
from .sweep import Outcome, Plan


class Draw(NamedTuple):
    """The leaves are arrays, on the device or the host, or only their shapes."""

    sites: dict[str, Any]
    stats: dict[str, Any]


DENSITIES = ("log_joint", "log_rows")


def label_dtype(capacity: int) -> Any:
    return jnp.int8 if capacity <= 127 else jnp.int16


def _order_slots(uniform: Array, mixture: Mixture, prior: Prior) -> tuple[Array, Array]:
    """Draw which weight does not repel. Returns the swap that puts it last, and the log repulsion."""
    terms = log_power(prior.log_weight_gaps(mixture), 2 * mixture.gamma)
    if prior.symmetric:
        return mixture.slots, terms
    chosen = to_category(uniform, jax.nn.softmax(terms, where=mixture.live))
    last, slots = mixture.size - 1, mixture.slots
    return jnp.where(slots == chosen, last, jnp.where(slots == last, chosen, slots)), terms[chosen]


def _log_prior(mixture: Mixture, prior: Prior) -> Array:
    """All but the weights' repulsion."""
    live, components = mixture.live, mixture.components
    params = jax.vmap(prior.family_at(mixture).log_prior)(components.params)
    weights = (prior.alpha - 1) * components.log_weight
    hyperpriors = sum(value.log_prob(getattr(mixture, name)).sum() for name, value in prior.learned.items())
    sizes = prior.size_terms(mixture.gamma, mixture.zeta)[mixture.size - 1]
    locations = prior.log_location_kernel(mixture)
    return (params + weights).sum(where=live) + locations + sizes + hyperpriors


def parameter_sites(mixture: Mixture, prior: Prior) -> dict[str, Array]:
    family, components, live = prior.family, mixture.components, mixture.live
    padding = jnp.eye(family.groups[1]) if isinstance(family, Gaussian) else 0.0
    weights = jnp.exp(components.log_weight)
    return {
        "weights": jnp.where(live, jnp.maximum(weights, jnp.finfo(weights.dtype).tiny), 0.0),
        "means": where(live, components.location, jnp.zeros_like(components.location)),
        **family.to_sites(where(live, components.params, jnp.zeros_like(components.params) + padding)),
        **{name: getattr(mixture, name) for name in prior.varying},
        **({"num_components": mixture.size} if prior.random_size else {}),
    }


def report(uniform: Array, mixture: Mixture, outcome: Outcome, rows: Rows, prior: Prior, plan: Plan) -> Draw:
    order, log_repulsion = _order_slots(uniform, mixture, prior)
    components, labels, live = mixture.components, rows.flatten(outcome.labels), mixture.live
    if not prior.symmetric:
        # A swap is its own inverse.
        components, labels = jax.tree.map(lambda x: x[order], components), order[labels]
    sites = parameter_sites(mixture._replace(components=components), prior)
    sites["num_clusters"] = (outcome.counts > 0).sum(dtype=jnp.int32)
    if plan.store_allocations:
        sites["allocations"] = labels.astype(label_dtype(mixture.capacity))
    if plan.num_gaps:
        sites["imputed"] = outcome.imputed
    full = {"at_capacity": (mixture.size == mixture.capacity).astype(float)} if prior.random_size else {}
    log_rows = outcome.log_likelihood + (outcome.counts * mixture.components.log_weight).sum(where=live)
    log_joint = log_rows + _log_prior(mixture, prior) + log_repulsion
    return Draw(sites, {**outcome.stats, **full, "log_rows": log_rows, "log_joint": log_joint})
