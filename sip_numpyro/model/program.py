"""``SIPMixture`` as a NumPyro program: its sample sites, in the data's units."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float, Int
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints

from ..distributions import gaussian_ensemble, selberg_dirichlet
from ..distributions.site import Rescaled, Site
from ..families.protocol import ComponentFamily
from ..numerics.shapes import PerSlot, RandomKey, Scalar
from ..system.arguments import as_count
from ..system.optional import optional
from ..tables.columns import Columns
from ..tables.table import as_matrix
from ..tables.units import Units
from .binding import data_of, implied_width, prior_of
from .likelihood import Drawn
from .prior import Prior
from .reading import checked_cells, columns_of, matrix_of, table_of
from .settings import Settings

# The key in a site's ``infer`` dict by which SIPKernel recognises the mixture inside a larger model.
MARKER = "sip_mixture"
# NumPyro quotes this in its error when a gradient method meets one of our discrete sites.
NEEDS_SIP_KERNEL = (
    "discrete, for SIPKernel only. Run MCMC(sip.SIPKernel(model)); NUTS and SVI need observed rows and a "
    "fixed num_components"
)
NO_EXACT_DENSITY = (
    "With rounded or censored columns a row's density has in general no closed form, so NUTS and SVI cannot "
    "fit the mixture. Use SIPKernel or sip.fit."
)
LABEL_FREE = ("num_clusters", "num_components", "gamma", "zeta")
SUMMED_OUT = ("allocations", "num_clusters")
# Of one draw of each site that is not the family's.
SITE_DIMS: dict[str, list[str]] = {
    "weights": ["component"],
    "means": ["component", "column"],
    "allocations": ["row"],
    "imputed": ["gap"],
    **{name: [] for name in LABEL_FREE},
}


class Mark(NamedTuple):
    call: "Call"
    name: str  # the mixture's own, before any scope


@dataclasses.dataclass(eq=False)
class Call:
    """One use of a mixture in a program."""

    model: Settings
    covariates: Any
    y: Any  # as the user gave it; None for latent rows

    def sample(self, name: str, fn: dist.Distribution, dims: Sequence[str] = (), obs: Any = None) -> Any:
        infer: dict[str, Any] = {MARKER: Mark(self, name), "event_dims": list(dims)}
        if obs is None and fn.support.is_discrete:
            infer["enumerate"] = NEEDS_SIP_KERNEL
        return numpyro.sample(name, fn, obs=obs, infer=infer)


def _repulsions(call: Call, prior: Prior) -> tuple[Scalar, Scalar]:
    def value(name: str) -> Scalar:
        if name in prior.learned:
            return call.sample(name, prior.learned[name].distribution)
        return jnp.asarray(getattr(prior, name), float)

    gamma = value("gamma")
    if prior.rho is None:
        return gamma, value("zeta")
    zeta = prior.rho * gamma
    return gamma, numpyro.deterministic("zeta", zeta) if "zeta" in prior.varying else zeta


def _size(call: Call, prior: Prior, gamma: Scalar) -> Any:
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


def _weights(prior: Prior, gamma: Scalar, size: Any) -> Site:
    alpha, capacity, symmetric = jnp.asarray(prior.alpha, float), prior.capacity, prior.symmetric

    def draw(key: RandomKey) -> PerSlot:
        return selberg_dirichlet.draw_padded(key, alpha, gamma, size, capacity, symmetric)

    def log_density(weights: PerSlot) -> Scalar:
        log_normalizer = selberg_dirichlet.log_normalizers(alpha, gamma, capacity, symmetric)[size - 1]
        return selberg_dirichlet.log_kernel(weights, alpha, gamma, size, symmetric) - log_normalizer

    return Site(draw, log_density, constraints.simplex, (capacity,))


def _means(capacity: int, zeta: Scalar, size: Any, units: Units) -> Site:
    width = len(units.scale)

    def draw(key: RandomKey) -> Float[Array, "K D"]:
        return units.restore(gaussian_ensemble.draw_padded(key, jnp.full(width, zeta), size, capacity).T)

    def log_density(means: Float[Array, "K D"]) -> Scalar:
        kernel = zeta * gaussian_ensemble.log_kernel(units.standardize(means).T, size).sum()
        log_normalizer = gaussian_ensemble.log_normalizers(zeta, capacity)[size - 1]
        return kernel - width * log_normalizer - size * jnp.log(units.scale).sum()

    return Site(draw, log_density, Rescaled(constraints.real, units.center, units.scale), (capacity, width))


def _allocations(call: Call, weights: PerSlot, num_rows: int | None) -> Int[Array, " rows"]:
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


def _refuse_conditions_on_labels() -> None:
    """With the allocations summed out they are no site, so a handler that fixes them would have no effect."""
    prefix = ""
    for handler in reversed(optional("numpyro.primitives:_PYRO_STACK") or ()):
        if isinstance(handler, handlers.scope):
            prefix = f"{handler.prefix}{handler.divider}{prefix}"
        elif isinstance(handler, handlers.condition | handlers.do | handlers.substitute) and handler.data:
            fixed = [prefix + name for name in SUMMED_OUT if prefix + name in handler.data]
            # A whole draw, which has them too, is given to evaluate the density.
            if fixed and f"{prefix}weights" not in handler.data:
                raise ValueError(
                    f"{fixed[0]!r} cannot be conditioned on, because the mixture sums over the allocations "
                    "of "
                    'observed rows. To start from known labels, pass init_params={"allocations": labels}.'
                )


@jax.custom_jvp
def _without_gradient(densities: Array) -> Array:
    return densities


@_without_gradient.defjvp
def _refuse_gradient(primals: tuple, tangents: tuple) -> tuple:
    raise ValueError(NO_EXACT_DENSITY)


def _rows(
    family: ComponentFamily,
    columns: Columns,
    sites: dict[str, Any],
    units: Units,
    labels: Any,
    extra: Any,
    shape: tuple,
    gaps: bool,
) -> Site:
    """The rows given their allocations, or with those summed out if ``labels`` is None."""
    drawn = Drawn.from_sites(family, family.standardize_sites(sites, units))

    def draw(key: RandomKey) -> Float[Array, "rows ..."]:
        own = jax.tree.map(lambda x: x[labels], drawn.components.atom)
        rows = jax.vmap(family.given(drawn.shared).draw_row)(jax.random.split(key, shape[0]), own, extra)
        return columns.recorded(units.first(rows.shape[1]).restore(rows)).reshape(shape)

    def log_density(value: Float[Array, "rows ..."]) -> Float[Array, " rows"]:
        matrix = jnp.hstack([value.reshape(shape[0], -1), extra])
        densities = drawn.log_densities(family, units.standardize(columns.transformed(matrix)), gaps)
        if family.is_censored:
            densities = _without_gradient(densities)
        log_jacobians = columns.log_jacobians(matrix, units.scale)
        if labels is None:
            return jax.nn.logsumexp(drawn.components.log_weight[:, None] + densities, 0) + log_jacobians
        return densities[labels, jnp.arange(shape[0])] + log_jacobians

    return Site(draw, log_density, constraints.real, shape[1:], shape[:1])


def run(model: Settings, y: Any, covariates: Any, num_rows: int | None, num_columns: int | None) -> Array:
    call = Call(model, covariates, y)
    extra = None if covariates is None else as_matrix(covariates, "covariates")
    num_covariates = 0 if extra is None else extra.shape[1]
    observed: Any = None
    units = None
    if y is not None:
        observed = matrix_of(model, y)
        if isinstance(observed, np.ndarray):
            checked_cells(model, table_of(model, y))
        (num_rows, num_columns), (_, units, columns, _) = observed.shape, data_of(model, y, covariates)
        observed = observed[:, 0] if np.ndim(y) == 1 else observed
    elif extra is not None:
        num_rows = len(extra)
    elif num_rows is not None:
        num_rows = as_count("num_rows", num_rows)

    width = as_count("num_columns", implied_width(model) if num_columns is None else num_columns)
    columns = columns_of(model, width) if y is None else columns
    prior = prior_of(model, columns, num_covariates, units)
    gamma, zeta = _repulsions(call, prior)
    size = _size(call, prior, gamma)
    weights = call.sample("weights", _weights(prior, gamma, size), SITE_DIMS["weights"])
    units = units or Units.identity(width + num_covariates)
    site = _means(prior.capacity, zeta, size, prior.family.location_units(units))
    means = call.sample("means", site, SITE_DIMS["means"])
    if num_columns is None and means.shape[1] != prior.family.location_size:
        # Substituted posterior draws have told us the number of columns.
        width, columns = means.shape[1], columns_of(model, means.shape[1])
        prior, units = prior_of(model, columns, num_covariates), Units.identity(width + num_covariates)
    for name, value in prior.family.location_sites(
        prior.family.location_units(units).standardize(means)
    ).items():
        numpyro.deterministic(name, value)
    others = prior.family.sample_sites(call, jnp.arange(prior.capacity) < size, units)

    # Observed rows are scored with their allocations summed out, except under Predictive.
    labels = _allocations(call, weights, num_rows) if y is None or numpyro.get_mask() is False else None
    if labels is None:
        _refuse_conditions_on_labels()
    count = len(observed if labels is None else labels)
    sites = {"weights": weights, "means": means, **others}
    rows = partial(
        _rows, prior.family, columns, sites, units, labels, np.zeros((count, 0)) if extra is None else extra
    )
    with numpyro.plate("row" if count == (num_rows or 1) else "new_row", count):
        site = rows((count, width) if observed is None else observed.shape, model.missing == "impute")
        return call.sample("y", site, ["column"][: len(site.event_shape)], observed)
