"""``SIPMixture`` as a NumPyro program: its sample sites, in the data's units."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import distributions as dist
from numpyro.distributions import constraints

from ..distributions import gaussian_ensemble, selberg_dirichlet
from ..distributions.arguments import as_count
from . import data_checks
from .custom import CustomFamily
from .gaussian import Gaussian
from .noise import with_noise
from .pointwise import components_from_sites, log_row_densities
from .prior import Prior
from .site import Rescaled, Site
from .table import as_matrix, as_table
from .units import Units

if TYPE_CHECKING:
    from .mixture import SIPMixture

# The key in a site's ``infer`` dict by which SIPKernel recognises the mixture inside a larger model.
MARKER = "sip_mixture"
# NumPyro quotes this in its error when a gradient method meets one of our discrete sites.
NEEDS_SIP_KERNEL = (
    "discrete, for SIPKernel only. Run MCMC(sip.SIPKernel(model)); NUTS and SVI need observed rows and a "
    "fixed num_components"
)
EVENT_DIMS = {
    "weights": ["component"],
    "means": ["component", "column"],
    "covariances": ["component", "column", "column_2"],
    "variances": ["component", "column"],
    "cov_scale": ["column"],
}


@dataclasses.dataclass(eq=False)
class Call:
    """One use of a mixture in a program."""

    model: "SIPMixture"
    covariates: Any
    y: Any  # as the user gave it; None for latent rows

    def sample(self, name: str, fn: dist.Distribution, dims: list[str] | None = None, obs: Any = None) -> Any:
        infer = {MARKER: (self, name), "event_dims": EVENT_DIMS.get(name, []) if dims is None else dims}
        if obs is None and fn.support.is_discrete:
            infer["enumerate"] = NEEDS_SIP_KERNEL
        return numpyro.sample(name, fn, obs=obs, infer=infer)


def _repulsions(call: Call, prior: Prior) -> tuple[Array, Array]:
    def value(name: str) -> Array:
        if name in prior.learned:
            return call.sample(name, prior.learned[name].distribution)
        return jnp.asarray(getattr(prior, name), float)

    gamma = value("gamma")
    if prior.rho is None:
        return gamma, value("zeta")
    zeta = prior.rho * gamma
    return gamma, numpyro.deterministic("zeta", zeta) if "zeta" in prior.varying else zeta


def _size(call: Call, prior: Prior, gamma: Array) -> Any:
    if not prior.random_size:
        return prior.capacity
    logits = prior.log_size_probs(gamma)
    site = Site(
        lambda key: 1 + jax.random.categorical(key, logits),
        lambda size: logits[size - 1],
        constraints.integer_interval(1, prior.capacity),
        (),
    )
    return call.sample("num_components", site)


def _weights(prior: Prior, gamma: Array, size: Any) -> Site:
    alpha, capacity, symmetric = jnp.asarray(prior.alpha, float), prior.capacity, prior.symmetric

    def draw(key: Array) -> Array:
        return selberg_dirichlet.draw_padded(key, alpha, gamma, size, capacity, symmetric)

    def log_density(weights: Array) -> Array:
        log_normalizer = selberg_dirichlet.log_normalizers(alpha, gamma, capacity, symmetric)[size - 1]
        return selberg_dirichlet.log_kernel(weights, alpha, gamma, size, symmetric) - log_normalizer

    return Site(draw, log_density, constraints.simplex, (capacity,))


def _means(capacity: int, zeta: Array, size: Any, units: Units) -> Site:
    width = len(units.scale)

    def draw(key: Array) -> Array:
        return units.restore(gaussian_ensemble.draw_padded(key, jnp.full(width, zeta), size, capacity).T)

    def log_density(means: Array) -> Array:
        kernel = zeta * gaussian_ensemble.log_kernel(units.standardize(means).T, size).sum()
        log_normalizer = gaussian_ensemble.log_normalizers(zeta, capacity)[size - 1]
        return kernel - width * log_normalizer - size * jnp.log(units.scale).sum()

    return Site(draw, log_density, Rescaled(constraints.real, units.center, units.scale), (capacity, width))


@partial(jax.jit, static_argnames="count")
def _draw_covariances(key: Array, family: Gaussian, count: int) -> Array:
    return family.to_sites(with_noise(key, lambda noise: family.draw(noise, count)))[family.site_name]


def _covariances(family: Gaussian, live: Array, units: Units) -> Site:
    factor = units.scale**2 if family.diagonal else units.scale[:, None] * units.scale

    def draw(key: Array) -> Array:
        return factor * _draw_covariances(key, family, len(live))

    def log_density(value: Array) -> Array:
        log_priors = jax.vmap(family.log_prior)(family.from_sites({family.site_name: value / factor}))
        return (log_priors - (family.groups[1] + 1) * jnp.log(units.scale).sum()).sum(where=live)

    base = constraints.positive if family.diagonal else constraints.positive_definite
    return Site(draw, log_density, Rescaled(base, 0.0, factor), (len(live), *factor.shape))


def _custom_parameter(family: CustomFamily, name: str, earlier: Mapping[str, Array], live: Array) -> Site:
    def site(key: Array, earlier: Mapping[str, Array]) -> dict[str, Any]:
        return family.trace(key, earlier)[name]

    def draw(key: Array) -> Array:
        return jax.vmap(lambda *given: site(*given)["value"])(jax.random.split(key, len(live)), earlier)

    def log_density(values: Array) -> Array:
        def of_component(value: Array, earlier: Mapping[str, Array]) -> Array:
            return site(jax.random.key(0), earlier)["fn"].log_prob(value).sum()

        return jax.vmap(of_component)(values, earlier).sum(where=live)

    with jax.ensure_compile_time_eval():
        example = site(jax.random.key(0), {})
    return Site(draw, log_density, example["fn"].support, (len(live), *jnp.shape(example["value"])))


def _other_parameters(call: Call, prior: Prior, live: Array, units: Units) -> dict[str, Array]:
    family = prior.family
    if isinstance(family, CustomFamily):
        values: dict[str, Array] = {}
        for name in family.layout():
            site = _custom_parameter(family, name, dict(values), live)
            extra_dims = [f"{name}_dim_{axis}" for axis in range(1, len(site.event_shape))]
            values[name] = call.sample(name, site, ["component", *extra_dims])
        return values
    assert isinstance(family, Gaussian)
    if prior.cov_scale is not None:
        scales = prior.cov_scale.distribution.expand([family.location_size]).to_event(1)
        family = family.scaled(call.sample("cov_scale", scales))
    return {family.site_name: call.sample(family.site_name, _covariances(family, live, units))}


def _allocations(call: Call, weights: Array, num_rows: int | None) -> Array:
    """Without ``num_rows``, only substituted draws can say how many rows there are."""
    categorical = dist.Categorical(logits=jnp.log(weights), validate_args=False)
    with numpyro.plate("row", num_rows or 1):
        labels = call.sample("allocations", categorical)
    if num_rows is None and len(labels) == 1:
        raise ValueError("Give the model data y, or num_rows and num_columns to simulate rows.")
    if num_rows not in (None, len(labels)):
        labels = categorical.sample(numpyro.prng_key(), (num_rows,))
    numpyro.deterministic("num_clusters", jnp.zeros(len(weights), int).at[labels].set(1).sum())
    return labels


def _rows(
    family: Any, sites: dict[str, Any], units: Units, labels: Any, extra: Any, shape: tuple, gaps: bool
) -> Site:
    """The rows given their allocations, or with those summed out if ``labels`` is None."""
    components = components_from_sites(family, units.standardize_sites(sites))
    gaussian = isinstance(family, Gaussian)

    def draw(key: Array) -> Array:
        keys = jax.random.split(key, shape[0])
        rows = jax.vmap(family.draw_row)(keys, components.location[labels], components.params[labels], extra)
        return (units.restore(rows) if gaussian else rows).reshape(shape)

    def log_density(value: Array) -> Array:
        y = value.reshape(shape[0], -1)
        matrix = units.standardize(y) if gaussian else jnp.hstack([y, extra])
        densities = log_row_densities(family, components, matrix, gaps=gaps)
        jacobian = jnp.where(jnp.isnan(y), 0.0, jnp.log(units.scale)).sum(1) if gaussian else 0.0
        if labels is None:
            return jax.nn.logsumexp(components.log_weight[:, None] + densities, 0) - jacobian
        return densities[labels, jnp.arange(shape[0])] - jacobian

    return Site(draw, log_density, constraints.real, shape[1:], shape[:1])


def run(model: "SIPMixture", y: Any, covariates: Any, num_rows: int | None, num_columns: int | None) -> Array:
    call = Call(model, covariates, y)
    extra = None if covariates is None else as_matrix(covariates, "covariates")
    num_covariates = 0 if extra is None else extra.shape[1]
    observed: Any = None
    units = None
    if y is not None:
        observed = as_matrix(y)
        if isinstance(observed, np.ndarray):
            data_checks.check_gaps(as_table(y), model.missing == "impute")
            data_checks.check_spread(as_table(y), model.standardize)
        (num_rows, num_columns), units = observed.shape, model._data(y, covariates).units
        observed = observed[:, 0] if np.ndim(y) == 1 else observed
    elif extra is not None:
        num_rows = len(extra)
    elif num_rows is not None:
        num_rows = as_count("num_rows", num_rows)

    known = np.shape(model.cov_scale)[:1] if not isinstance(model.cov_scale, dist.Distribution) else ()
    width = as_count("num_columns", (*known, 1)[0] if num_columns is None else num_columns)
    prior = model._prior(width, num_covariates)
    gamma, zeta = _repulsions(call, prior)
    size = _size(call, prior, gamma)
    weights = call.sample("weights", _weights(prior, gamma, size))
    units = units or Units.identity(prior.family.location_size)
    means = call.sample("means", _means(prior.capacity, zeta, size, units))
    if num_columns is None and means.shape[1] != len(units.scale):
        # Substituted posterior draws have told us the number of columns.
        width = means.shape[1]
        prior, units = model._prior(width, num_covariates), Units.identity(width)
    others = _other_parameters(call, prior, jnp.arange(prior.capacity) < size, units)

    # Observed rows are scored with their allocations summed out, except under Predictive.
    labels = _allocations(call, weights, num_rows) if y is None or numpyro.get_mask() is False else None
    count = len(observed if labels is None else labels)
    sites = {"weights": weights, "means": means, **others}
    rows = partial(
        _rows, prior.family, sites, units, labels, np.zeros((count, 0)) if extra is None else extra
    )
    with numpyro.plate("row" if count == (num_rows or 1) else "new_row", count):
        site = rows((count, width) if observed is None else observed.shape, model.missing == "impute")
        return call.sample("y", site, ["column"][: len(site.event_shape)], observed)
