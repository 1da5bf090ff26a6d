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
from ..distributions.walls import Repelling
from ..numerics.shapes import PerSlot, RandomKey, Scalar
from ..system.arguments import as_count
from ..tables.columns import Columns
from ..tables.known_labels import KnownLabels, known_labels_of
from ..tables.table import Table, as_matrix
from ..tables.units import Units
from . import callers, labelling
from .binding import implied_width, prior_of
from .labelling import LABEL_SHARES, UNLABELLED_WEIGHTS
from .likelihood import Drawn, if_allowed
from .prior import Prior
from .program_rows import observed_rows, simulated_columns
from .reading import columns_of
from .settings import Settings, among_other_sites

# The key in a site's ``infer`` dict by which SIPKernel recognises the mixture inside a larger model.
MARKER = "sip_mixture"
# NumPyro quotes this in its error when a gradient method meets one of our discrete sites.
NEEDS_SIP_KERNEL = (
    "discrete, for SIPKernel only. Run MCMC(sip.SIPKernel(model)); NUTS and SVI need observed rows and a "
    "fixed num_components"
)
NO_EXACT_DENSITY = (
    "With rounded or censored columns a row's density has in general no closed form, so NUTS and SVI cannot "
    'fit the mixture. Use SIPKernel or sip.fit. Under family="skewed" tied values count as rounded, unless '
    "you pass resolution=0."
)
LABEL_FREE = ("num_clusters", "num_components", "gamma", "zeta")
# Of one draw of each site that is not the family's.
SITE_DIMS: dict[str, list[str]] = {
    "weights": ["component"],
    "means": ["component", "column"],
    UNLABELLED_WEIGHTS: ["component"],
    LABEL_SHARES: ["label"],
    "allocations": ["row"],
    "imputed": ["gap"],
    **{name: [] for name in LABEL_FREE},
}


class Mark(NamedTuple):
    call: "Call"
    name: str  # the mixture's own, before any scope


class _WithDims(numpyro.primitives.Messenger):
    """Names the dimensions of a deterministic site for ArviZ."""

    def __init__(self, dims: Sequence[str]) -> None:
        super().__init__()
        self.dims = list(dims)

    def process_message(self, msg: dict[str, Any]) -> None:
        msg["infer"] = {MARKER: None, "event_dims": self.dims}


@dataclasses.dataclass(eq=False)
class Call:
    """One use of a mixture in a program."""

    model: Settings
    covariates: Any
    y: Any  # as the user gave it; None for latent rows
    known_labels: Any
    rows_name: str  # of the site that is the mixture's "y"

    def sample(self, name: str, fn: dist.Distribution, dims: Sequence[str] = (), obs: Any = None) -> Any:
        infer: dict[str, Any] = {MARKER: Mark(self, name), "event_dims": list(dims)}
        if obs is None and fn.support.is_discrete:
            infer["enumerate"] = NEEDS_SIP_KERNEL
        return numpyro.sample(self.rows_name if name == "y" else name, fn, obs=obs, infer=infer)

    def derive(self, name: str, value: Any, dims: Sequence[str] = ()) -> None:
        """A site that follows from the others.

        ``Predictive`` returns every deterministic site, and ArviZ takes those for predictions. It leaves out
        a sample site of which it was given draws, so there this is one.
        """
        if callers.is_predictive():
            point = dist.Delta(value, event_dim=jnp.ndim(value), validate_args=False)
            numpyro.sample(name, point, infer={"event_dims": list(dims)})
        else:
            with _WithDims(dims):
                numpyro.deterministic(name, value)


def _repulsions(call: Call, prior: Prior) -> tuple[Scalar, Scalar]:
    def value(name: str) -> Scalar:
        if name in prior.learned:
            return call.sample(name, prior.learned[name].distribution)
        return jnp.asarray(getattr(prior, name), float)

    gamma = value("gamma")
    if prior.rho is None:
        return gamma, value("zeta")
    zeta = prior.rho * gamma
    if "zeta" in prior.varying:
        call.derive("zeta", zeta)
    return gamma, zeta


def _size(call: Call, prior: Prior, gamma: Scalar) -> Any:
    if not prior.random_size:
        return prior.capacity
    logits = prior.log_size_probs(gamma)
    site = Site(
        lambda key: 1 + jax.random.categorical(key, logits.at[: max(prior.num_known - 1, 0)].set(-jnp.inf)),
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
        kernel = partial(
            selberg_dirichlet.log_kernel, alpha=alpha, gamma=gamma, size=size, symmetric=symmetric
        )
        if symmetric or not prior.num_known:
            return kernel(weights) - log_normalizer
        # The names fix the order of the slots, so any weight may be the one that does not repel.
        slots = jnp.arange(capacity)
        rotated = jnp.where(slots < size, weights[(slots + slots[:, None]) % size], 0.0)
        return (
            jax.nn.logsumexp(jax.vmap(kernel)(rotated), where=slots < size) - jnp.log(size) - log_normalizer
        )

    return Site(draw, log_density, Repelling(constraints.simplex), (capacity,))


def _weight_sites(call: Call, site: Site, known: KnownLabels | None) -> dict[str, Array]:
    if known is None or not known.has_own_rates:
        return {"weights": call.sample("weights", site, SITE_DIMS["weights"])}
    sites = labelling.sites(
        call.sample(UNLABELLED_WEIGHTS, site, SITE_DIMS[UNLABELLED_WEIGHTS]),
        call.sample(LABEL_SHARES, labelling.shares_given(known.counts), SITE_DIMS[LABEL_SHARES]),
    )
    call.derive("weights", sites["weights"], SITE_DIMS["weights"])
    return sites


def _means(capacity: int, zeta: Scalar, size: Any, units: Units) -> Site:
    width = len(units.scale)

    def draw(key: RandomKey) -> Float[Array, "K D"]:
        return units.restore(gaussian_ensemble.draw_padded(key, jnp.full(width, zeta), size, capacity).T)

    def log_density(means: Float[Array, "K D"]) -> Scalar:
        kernel = zeta * gaussian_ensemble.log_kernel(units.standardize(means).T, size).sum()
        log_normalizer = gaussian_ensemble.log_normalizers(zeta, capacity)[size - 1]
        return kernel - width * log_normalizer - size * jnp.log(units.scale).sum()

    support = Rescaled(Repelling(constraints.real_matrix, axis=-2), units.center, units.scale)
    return Site(draw, log_density, support, (capacity, width))


def _allocations(
    call: Call, weights: PerSlot, num_rows: int | None, known: KnownLabels | None
) -> Int[Array, " rows"]:
    """Without ``num_rows``, only substituted draws can say how many rows there are."""
    logits = if_allowed(jnp.log(weights), jnp.arange(len(weights)), known and known.codes[:, None])
    categorical = dist.Categorical(logits=logits, validate_args=False)
    with numpyro.plate("row", num_rows or 1), handlers.trace() as trace:
        labels = call.sample("allocations", categorical)
    are_given = all(site["kwargs"]["rng_key"] is None for site in trace.values())
    if num_rows is None and len(labels) == 1:
        raise ValueError("Give the model data y, or num_rows and num_columns to simulate rows.")
    if num_rows not in (None, len(labels)):
        labels, are_given = categorical.expand([num_rows]).sample(numpyro.prng_key()), False
    (call.derive if are_given else numpyro.deterministic)("num_clusters", _count(labels, len(weights)))
    return labels


def _count(labels: Int[Array, " rows"], capacity: int) -> Array:
    return jnp.zeros(capacity, int).at[labels].set(1).sum()


def _drawn_count(terms: Float[Array, "K rows"], weights: PerSlot, means: Array) -> Array:
    """The number of clusters, drawn from its conditional.

    ``Gibbs`` replays every draw with the same key, so the draw's own bits must seed this one.
    """
    values = jax.lax.stop_gradient(jnp.append(weights, means)).astype(jnp.float32)
    key = jax.random.fold_in(jax.random.key(0), jax.lax.bitcast_convert_type(values, jnp.uint32).sum())
    return _count(jax.random.categorical(key, jax.lax.stop_gradient(terms), 0), len(terms))


@jax.custom_jvp
def _without_gradient(densities: Array) -> Array:
    return densities


@_without_gradient.defjvp
def _refuse_gradient(primals: tuple, tangents: tuple) -> tuple:
    raise ValueError(NO_EXACT_DENSITY)


@dataclasses.dataclass(frozen=True)
class _Likelihood:
    """The rows under one draw of the sites."""

    prior: Prior
    known: KnownLabels | None
    columns: Columns
    units: Units
    sites: dict[str, Any]
    covariates: Any
    has_missing: bool

    @property
    def drawn(self) -> Drawn:
        family = self.prior.family
        return Drawn.from_sites(family, family.sites.standardize(self.sites, self.units))

    def _matrix(self, value: Float[Array, "rows ..."]) -> Array:
        return jnp.hstack([value.reshape(len(self.covariates), -1), self.covariates])

    def _log_densities(self, value: Float[Array, "rows ..."]) -> Float[Array, "K rows"]:
        family = self.prior.family
        matrix = self.units.standardize(self.columns.transformed(self._matrix(value)))
        densities = self.drawn.log_densities(family, matrix, self.has_missing)
        return _without_gradient(densities) if family.censoring else densities

    def log_terms(self, value: Float[Array, "rows ..."]) -> Float[Array, "K rows"]:
        return self.drawn.log_chances(self.known and self.known.codes) + self._log_densities(value)

    def site(self, labels: Any, shape: tuple) -> Site:
        """The rows given their allocations, or with those summed out if ``labels`` is None."""

        def draw(key: RandomKey) -> Float[Array, "rows ..."]:
            drawn, keys = self.drawn, jax.random.split(key, shape[0])
            own = jax.tree.map(lambda x: x[labels], drawn.components.atom)
            rows = jax.vmap(self.prior.family.given(drawn.shared).draw_row)(keys, own, self.covariates)
            return self.columns.recorded(self.units.first(rows.shape[1]).restore(rows)).reshape(shape)

        def log_density(value: Float[Array, "rows ..."]) -> Float[Array, " rows"]:
            log_jacobians = self.columns.log_jacobians(self._matrix(value), self.units.scale)
            if labels is not None:
                return self._log_densities(value)[labels, jnp.arange(shape[0])] + log_jacobians
            found = jax.nn.logsumexp(self.log_terms(value), 0) + log_jacobians
            if not self.known:
                return found
            return found.at[self.known.first_rows].add(
                self.prior.log_namings((self.sites["weights"] > 0).sum())
            )

        return Site(draw, log_density, constraints.real, shape[1:], shape[:1])


def run(
    model: Settings,
    y: Any,
    covariates: Any,
    num_rows: int | None,
    num_columns: int | None,
    known_labels: Any,
    name: str,
) -> Array:
    if y is None:
        callers.refuse_plates()
    model = among_other_sites(model) if y is None or callers.follows_other_sites() else model
    call = Call(model, covariates, y, known_labels, name)
    extra = None if covariates is None else as_matrix(covariates, "covariates")
    num_covariates = 0 if extra is None else extra.shape[1]
    observed: Any = None
    units = known = None
    if y is not None:
        data = observed_rows(model, y, covariates, known_labels)
        observed, units, columns, known = data.y.values, data.units, data.columns, data.known
        num_rows, num_columns = observed.shape
        observed = observed[:, 0] if np.ndim(y) == 1 else observed
    elif extra is not None:
        num_rows = len(extra)
    elif num_rows is not None:
        num_rows = as_count("num_rows", num_rows)
    if y is None and known_labels is not None:
        known = known_labels_of(known_labels, Table(np.zeros((num_rows := num_rows or len(known_labels), 0))))

    if y is None:
        width = as_count("num_columns", implied_width(model) if num_columns is None else num_columns)
        columns = simulated_columns(model) or columns_of(model, width)
    width = columns.width
    prior = prior_of(model, columns, num_covariates, units, known)
    gamma, zeta = _repulsions(call, prior)
    size = _size(call, prior, gamma)
    weight_sites = _weight_sites(call, _weights(prior, gamma, size), known)
    weights = weight_sites.get(UNLABELLED_WEIGHTS, weight_sites["weights"])
    units = units or Units.identity(width + num_covariates)
    site = _means(prior.capacity, zeta, size, prior.family.sites.location_units(units))
    means = call.sample("means", site, SITE_DIMS["means"])
    if num_columns is None and means.shape[1] != prior.family.location_size:
        # Substituted posterior draws have told us the number of columns.
        width, columns = means.shape[1], columns_of(model, means.shape[1])
        prior = prior_of(model, columns, num_covariates, None, known)
        units = Units.identity(width + num_covariates)
    locations = prior.family.sites.location_units(units).standardize(means)
    for derived, value in prior.family.sites.from_locations(locations).items():
        call.derive(derived, value, prior.family.sites.declared[derived].dims)
    others = prior.family.sites.sample(call, jnp.arange(prior.capacity) < size, units)

    # Observed rows are scored with their allocations summed out, except under Predictive.
    labels = _allocations(call, weights, num_rows, known) if y is None or callers.is_predictive() else None
    count = len(observed if labels is None else labels)
    extra = np.zeros((count, 0)) if extra is None else extra
    sites = {**weight_sites, "means": means, **others}
    likelihood = _Likelihood(prior, known, columns, units, sites, extra, model.missing == "impute")
    if labels is None:
        callers.refuse_conditions_on_labels()
        if callers.is_gibbs():
            terms = likelihood.log_terms(observed)
            call.derive("num_clusters", _drawn_count(terms, weights, means))
        elif callers.is_inspection():  # SIPKernel adds this site, whose dimension ArviZ needs to know
            call.derive("allocations", np.zeros(count, int), SITE_DIMS["allocations"])
    with numpyro.plate("row" if count == (num_rows or 1) else "new_row", count):
        site = likelihood.site(labels, (count, width) if observed is None else observed.shape)
        return call.sample("y", site, ["column"][: len(site.event_shape)], observed)
