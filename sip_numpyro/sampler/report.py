"""From the sampler's state to a draw: the public sites, in the units of the prior, and the extra fields."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..distributions.gaps import log_power
from ..model import labelling
from ..model.prior import Prior, log_location_kernel
from ..model.state import Mixture
from ..numerics.random_numbers import to_category
from ..numerics.rows import Rows
from ..numerics.shapes import PerSlot, Scalar
from ..numerics.trees import where
from .chain import Plan
from .recipe import move_fields
from .sweep import Outcome

# NumPyro prints the keys of z that are also sites, so the rest of a draw waits under this one.
HIDDEN = "_other_sites"


class Draw(NamedTuple):
    """The leaves are arrays, on the device or the host, or only their shapes."""

    sites: dict[str, Any]
    stats: dict[str, Any]


def folded(sites: Mapping[str, Any], shown: Collection[str]) -> dict[str, Any]:
    """A draw as the ``z`` of a kernel's state, of which ``print_summary`` shows only these sites."""
    hidden = {name: value for name, value in sites.items() if name not in shown}
    return {name: value for name, value in sites.items() if name in shown} | {HIDDEN: hidden}


class Densities(NamedTuple):
    log_joint: Scalar
    log_rows: Scalar


class Ordering(NamedTuple):
    slots: Int[Array, " K"]  # a swap, and so its own inverse
    log_repulsion: Scalar


def extra_fields(prior: Prior, plan: Plan) -> list[str]:
    fields = [*Densities._fields, *move_fields(prior, plan)]
    return [*fields, "at_capacity"] if prior.random_size else fields


def label_dtype(capacity: int) -> Any:
    return jnp.int8 if capacity <= 127 else jnp.int16


def _unrepelled_last(uniform: Scalar, mixture: Mixture, prior: Prior) -> Ordering:
    """Draw which weight does not repel."""
    terms = log_power(prior.log_weight_gaps(mixture), 2 * mixture.gamma)
    if prior.symmetric:
        return Ordering(mixture.slots, terms)
    if prior.num_known:  # their slots are taken, so any weight may be that one
        return Ordering(mixture.slots, prior.log_weight_repulsion(mixture))
    chosen = to_category(uniform, jax.nn.softmax(terms, where=mixture.live))
    last, slots = mixture.size - 1, mixture.slots
    return Ordering(jnp.where(slots == chosen, last, jnp.where(slots == last, chosen, slots)), terms[chosen])


def _log_prior(mixture: Mixture, size_terms: PerSlot, prior: Prior) -> Scalar:
    """The log prior density, but for the weights' repulsion."""
    live, components = mixture.live, mixture.components
    params = jax.vmap(prior.family_at(mixture).log_prior)(components.params)
    weights = (prior.alpha - 1) * components.log_weight
    strengths = sum(
        value.log_prob(mixture.hyperparameter(name)) for name, value in prior.learned_strengths.items()
    )
    sizes = size_terms[mixture.size - 1]
    shared = prior.family.shared_prior.log_prob(mixture.shared)
    return (
        (params + weights).sum(where=live)
        + mixture.zeta * log_location_kernel(mixture)
        + sizes
        + strengths
        + shared
    )


def parameter_sites(mixture: Mixture, prior: Prior) -> dict[str, Array]:
    family, components, live = prior.family, mixture.components, mixture.live
    weights = jnp.exp(components.log_weight)
    return {
        "weights": jnp.where(live, jnp.maximum(weights, jnp.finfo(weights.dtype).tiny), 0.0),
        "means": where(~live, 0.0, components.location),
        **family.sites.from_params(where(~live, family.blank_params, components.params), mixture.shared),
        **family.sites.from_locations(where(~live, 0.0, components.location)),
        **{name: mixture.hyperparameter(name) for name in prior.varying},
        **({"num_components": mixture.size} if prior.random_size else {}),
    }


def report(mixture: Mixture, outcome: Outcome, rows: Rows, prior: Prior, plan: Plan) -> Draw:
    order, log_repulsion = _unrepelled_last(outcome.uniform, mixture, prior)
    components, labels = mixture.components, rows.flatten(outcome.labels)
    if not prior.symmetric:
        components, labels = jax.tree.map(lambda x: x[order], components), order[labels]
    sites = parameter_sites(mixture._replace(components=components), prior)
    sites["num_clusters"] = (outcome.counts > 0).sum(dtype=jnp.int32)
    if plan.store_allocations:
        sites["allocations"] = labels.astype(label_dtype(mixture.capacity))
    if plan.num_missing:
        sites["imputed"] = outcome.imputed
    of_allocations = (outcome.counts - prior.labelled) * mixture.components.log_weight
    log_rows = outcome.log_likelihood + of_allocations.sum(where=mixture.live)
    log_joint = log_rows + _log_prior(mixture, outcome.size_terms, prior) + log_repulsion
    if prior.has_own_rates:
        sites |= labelling.sites(sites["weights"], outcome.label_shares)
        log_joint += labelling.shares_given(prior.label_counts(rows)).log_prob(outcome.label_shares)
    densities = Densities(log_joint, log_rows)
    full = {"at_capacity": (mixture.size == mixture.capacity).astype(float)} if prior.random_size else {}
    return Draw(sites, {**densities._asdict(), **outcome.fields, **full})
