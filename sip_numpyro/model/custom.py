"""Component families written by the user in ordinary NumPyro."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution, biject_to
from numpyro.infer.util import log_density

from ..distributions.arguments import as_count
from .noise import Noise, to_index
from .state import Components

RESERVED_SITES = frozenset(
    {"weights", "means", "allocations", "num_clusters", "num_components", "gamma", "zeta", "y"}
    | {"covariances", "variances", "cov_scale", "imputed", "_other_sites"}
)
# Standard deviations of the gap between the children of a split; each split draws one.
SPLIT_SCALES = (0.1, 0.4, 1.6)


def _no_parameters() -> None:
    """The prior of a component that has nothing but its location."""


@dataclasses.dataclass(frozen=True)
class Family:
    """Your own kind of component, for ``SIPMixture(family=...)``.

    :param likelihood: ``likelihood(location, params)`` returns the distribution of one row. ``location``
        is the component's repelled vector and ``params`` a dict of the prior's sites. When the model is
        called with ``covariates``, the row's covariates come as a third argument.
    :param prior: a function without arguments that calls ``numpyro.sample`` for each other parameter of
        one component. They must be continuous, with fixed supports.
    :param location_size: the length of ``location``. By default the number of covariates if there are
        any, and else the number of columns.

    >>> def prior():
    ...     numpyro.sample("scale", dist.HalfNormal(1.0))
    >>> def likelihood(location, params):
    ...     return dist.StudentT(4.0, location, params["scale"])
    >>> model = sip.SIPMixture(family=sip.Family(likelihood, prior))
    """

    likelihood: Callable[..., Distribution]
    prior: Callable[[], Any] = _no_parameters
    location_size: int | None = None

    def __post_init__(self) -> None:
        if not (callable(self.likelihood) and callable(self.prior)):
            raise TypeError("Family takes two functions: likelihood(location, params) and prior().")
        if self.location_size is not None:
            as_count("location_size", self.location_size)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class CustomFamily:
    """A ``Family`` at given data sizes. Parameters are one flat, unconstrained vector."""

    user: Family
    num_columns: int
    num_covariates: int

    @property
    def location_size(self) -> int:
        return self.user.location_size or self.num_covariates or self.num_columns

    @property
    def params_shape(self) -> tuple[int, ...]:
        return (sum(math.prod(shape) for _, shape in self.layout().values()),)

    def trace(self, key: Array, values: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The prior's sample sites, hidden from any enclosing model."""
        with handlers.block():
            prior = handlers.substitute(handlers.seed(self.user.prior, key), dict(values or {}))
            trace = handlers.trace(prior).get_trace()
        return {name: site for name, site in trace.items() if site["type"] == "sample"}

    def layout(self) -> dict[str, tuple[Any, tuple[int, ...]]]:
        """For each site, its bijector and its unconstrained shape."""
        with jax.ensure_compile_time_eval():
            sites = self.trace(jax.random.key(0))
        layout = {}
        for name, site in sites.items():
            if not isinstance(name, str):
                raise ValueError(f"The name of the family's site {name!r} is not a string. Rename it.")
            if name in RESERVED_SITES:
                raise ValueError(f"The family's site {name!r} has a name that the mixture uses. Rename it.")
            if site["is_observed"] or site["fn"].support.is_discrete:
                raise ValueError(
                    f"The family's site {name!r} must be latent and continuous. Fix it as a constant, or "
                    "sum it out in the likelihood."
                )
            transform = biject_to(site["fn"].support)
            layout[name] = transform, tuple(transform.inverse_shape(jnp.shape(site["value"])))
        return layout

    def check(self, y: np.ndarray) -> None:
        """Refuse a family that the sampler would get wrong, or that cannot have produced ``y``."""
        self.layout()

        def bounds(values: dict[str, Array]) -> list[Any]:
            return jax.tree.leaves([s["fn"].support for s in self.trace(jax.random.key(0), values).values()])

        with jax.ensure_compile_time_eval():
            first, second = (self._draw_values(jax.random.key(seed)) for seed in (0, 1))
            fixed = all(map(np.array_equal, bounds(first), bounds(second)))
            rows = self.row_distribution(jnp.ones(self.location_size), first, jnp.ones(self.num_covariates))
        if not fixed:
            raise ValueError(
                "The support of a site in the family's prior depends on another site. Sample it on a fixed "
                "support, and rescale it in the likelihood."
            )
        if not isinstance(rows, Distribution):
            raise TypeError(f"The family's likelihood must return a NumPyro distribution, got {rows!r}.")
        if rows.shape() not in ((self.num_columns,), ()) or math.prod(rows.shape()) != self.num_columns:
            raise ValueError(
                f"The family's likelihood has shape {rows.shape()}, but a row has {self.num_columns} "
                "column(s). Check location_size, or use .expand()."
            )
        # Bounds that are arrays may move with the parameters, so they rule nothing out.
        if all(isinstance(bound, int | float) for bound in jax.tree.leaves(rows.support)):
            with jax.ensure_compile_time_eval():
                possible = np.asarray(rows.support(y.reshape(-1, *rows.shape()))).reshape(len(y), -1).all(1)
            if not possible.all():
                raise ValueError(
                    f"Row {possible.argmin()} of y, {y[possible.argmin()]}, is outside the support of the "
                    f"family's likelihood, {rows.support}. Correct the data, or choose another likelihood."
                )

    def _draw_values(self, key: Array) -> dict[str, Array]:
        return {name: site["value"] for name, site in self.trace(key).items()}

    def _constrain(self, params: Array) -> tuple[dict[str, Array], Array]:
        values, log_jacobian, start = {}, jnp.zeros(()), 0
        for name, (transform, shape) in self.layout().items():
            free = params[start : start + math.prod(shape)].reshape(shape)
            start += free.size
            values[name] = transform(free)
            log_jacobian += transform.log_abs_det_jacobian(free, values[name]).sum()
        return values, log_jacobian

    def _unconstrain(self, values: Mapping[str, Any]) -> Array:
        parts = [transform.inv(values[name]).ravel() for name, (transform, _) in self.layout().items()]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def scaled(self, cov_scale: Array) -> Self:
        return self

    def draw(self, noise: Noise, count: int) -> Array:
        keys = jax.random.split(noise.key(), count)
        return jax.vmap(lambda key: self._unconstrain(self._draw_values(key)))(keys)

    def log_prior(self, params: Array) -> Array:
        values, log_jacobian = self._constrain(params)
        with handlers.block():
            return log_density(self.user.prior, (), {}, values)[0] + log_jacobian

    def row_distribution(self, location: Array, values: dict[str, Array], covariates: Array) -> Distribution:
        return self.user.likelihood(location, values, *([covariates] if self.num_covariates else []))

    def log_likelihood(self, location: Array, params: Array, block: Array) -> Array:
        values = self._constrain(params)[0]

        def of_row(row: Array) -> Array:
            distribution = self.row_distribution(location, values, row[self.num_columns :])
            y = row[: self.num_columns].reshape(distribution.shape())
            possible = distribution.support(y).all()
            log_prob = distribution.log_prob(y.astype(int) if distribution.support.is_discrete else y).sum()
            return jnp.where(possible & ~jnp.isnan(log_prob), log_prob, -jnp.inf)

        return jax.vmap(of_row, 1)(block)

    def draw_row(self, key: Array, location: Array, params: Array, covariates: Array) -> Array:
        return self.row_distribution(location, self._constrain(params)[0], covariates).sample(key).ravel()

    def draw_splits(self, noise: Noise, fractions: Array) -> Array:
        size = self.location_size + self.params_shape[0]
        scales = jnp.array(SPLIT_SCALES)[to_index(noise.uniform(len(fractions), 1), len(SPLIT_SCALES))]
        return scales * noise.normal(len(fractions), size)

    def split(self, parent: Components, fractions: Array, drawn: Array) -> tuple[Array, Array]:
        offsets = jnp.stack([fractions[1] * drawn, -fractions[0] * drawn])
        size = self.location_size
        return parent.location + offsets[:, :size], parent.params + offsets[:, size:]

    def merge(self, children: Components, fractions: Array) -> tuple[Array, Array]:
        return (fractions[:, None] * children.location).sum(0), (fractions[:, None] * children.params).sum(0)

    def log_split_density(self, parent: Components, children: Components, fractions: Array) -> Array:
        pair = jnp.concatenate([children.location, children.params], 1)
        densities = jax.scipy.stats.norm.logpdf(pair[0] - pair[1], scale=jnp.array(SPLIT_SCALES)[:, None])
        return jax.nn.logmeanexp(densities.sum(1))

    def to_sites(self, params: Array) -> dict[str, Array]:
        return jax.vmap(lambda params: self._constrain(params)[0])(params)

    def from_sites(self, sites: Mapping[str, Any]) -> Array:
        values = {name: jnp.asarray(sites[name], float) for name in self.layout()}
        return jax.vmap(self._unconstrain, axis_size=len(sites["means"]))(values)
