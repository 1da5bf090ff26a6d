"""Component families written by the user in ordinary NumPyro."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    LogUniform,
    Uniform,
    biject_to,
    truncated,
)
from numpyro.distributions.transforms import Transform
from numpyro.infer.util import log_density

from ..distributions.site import Site
from ..numerics.noise import Noise
from ..numerics.shapes import Block, InBlock, Location, RandomKey, Scalar, SlotMask
from ..system.arguments import as_count
from ..tables.columns import Columns
from ..tables.table import Table
from ..tables.units import Units
from .components import Atom, Params, Shared
from .langevin import LangevinFamily
from .options import Options
from .protocol import Program, SiteInfo, Sites

RESERVED_SITES = frozenset(
    {"weights", "means", "allocations", "num_clusters", "num_components", "gamma", "zeta", "y"}
    | {"covariances", "variances", "cov_scale", "imputed", "merged_into", "_other_sites"}
)
# Priors whose bounds are the user's choice, and not those of the parameter itself.
BOUNDED = (
    Uniform,
    LogUniform,
    truncated.LeftTruncatedDistribution,
    truncated.RightTruncatedDistribution,
    truncated.TwoSidedTruncatedDistribution,
)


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


def _unwrapped(prior: Distribution) -> Distribution:
    return _unwrapped(prior.base_dist) if isinstance(prior, Independent | ExpandedDistribution) else prior


class Entry(NamedTuple):
    """One of the user's sites within the vector of parameters."""

    to_support: Transform
    free_shape: tuple[int, ...]


class Constrained(NamedTuple):
    values: dict[str, Array]
    log_jacobian: Scalar


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class CustomFamily(LangevinFamily):
    """A ``Family`` at given data sizes. Parameters are one flat, unconstrained vector."""

    code: Family | None  # a saved file holds none
    width: int
    num_covariates: int

    is_built_in = False

    @classmethod
    def complete(cls, options: Options) -> Options:
        if not isinstance(options.family, Family):
            raise TypeError(f"family must be 'student_t', 'skewed' or a sip.Family, got {options.family!r}.")
        options, unset = (
            options._replace(standardize=bool(options.standardize), cov_factor=options.cov_factor or None),
            Options(standardize=False),
        )
        built_in = [name for name in Options._fields if name != "family"]
        if used := [name for name in built_in if str(getattr(options, name)) != str(getattr(unset, name))]:
            raise ValueError(
                f"{', '.join(used)} apply to Gaussian components and the other built-in ones. Leave out with "
                "a sip.Family."
            )
        return options

    @classmethod
    def build(cls, options: Options, columns: Columns, num_covariates: int = 0) -> Self:
        return cls(
            options.family if isinstance(options.family, Family) else None, columns.width, num_covariates
        )

    @property
    def user(self) -> Family:
        if self.code is None:
            raise ValueError(
                "This needs the family, which is your own code and so is not in the file. Use "
                "sip.load(path, model=model)."
            )
        return self.code

    @property
    def num_columns(self) -> int:
        return self.width

    @property
    def location_size(self) -> int:
        return self.user.location_size or self.num_covariates or self.num_columns

    @property
    def blank_params(self) -> Params:
        return jnp.zeros(sum(math.prod(entry.free_shape) for entry in self._layout().values()))

    def _trace(self, key: RandomKey, values: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The prior's sample sites, hidden from any enclosing model."""
        with handlers.block():
            prior = handlers.substitute(handlers.seed(self.user.prior, key), dict(values or {}))
            trace = handlers.trace(prior).get_trace()
        return {name: site for name, site in trace.items() if site["type"] == "sample"}

    @property
    def has_code(self) -> bool:
        return self.code is not None

    @property
    def has_continuous_cells(self) -> bool:
        return self.has_code and not self._example_row().support.is_discrete

    def _example_row(self) -> Distribution:
        with jax.ensure_compile_time_eval():
            values = self._draw_values(jax.random.key(0))
            return self._row_distribution(jnp.ones(self.location_size), values, jnp.ones(self.num_covariates))

    def bounded_priors(self) -> dict[str, Distribution]:
        sites = self._trace(jax.random.key(0)) if self.code else {}
        return {
            name: site["fn"] for name, site in sites.items() if isinstance(_unwrapped(site["fn"]), BOUNDED)
        }

    def _layout(self) -> dict[str, Entry]:
        with jax.ensure_compile_time_eval():
            sites = self._trace(jax.random.key(0))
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
            layout[name] = Entry(transform, tuple(transform.inverse_shape(jnp.shape(site["value"]))))
        return layout

    def check_data(self, table: Table) -> None:
        self._layout()
        y = table.values

        def bounds(values: dict[str, Array]) -> list[Any]:
            return jax.tree.leaves([s["fn"].support for s in self._trace(jax.random.key(0), values).values()])

        with jax.ensure_compile_time_eval():
            first, second = (self._draw_values(jax.random.key(seed)) for seed in (0, 1))
            fixed = all(map(np.array_equal, bounds(first), bounds(second)))
        rows = self._example_row()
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

    def _draw_values(self, key: RandomKey) -> dict[str, Array]:
        return {name: site["value"] for name, site in self._trace(key).items()}

    def _constrain(self, params: Params) -> Constrained:
        values, log_jacobian, start = {}, jnp.zeros(()), 0
        for name, entry in self._layout().items():
            free = params[start : start + math.prod(entry.free_shape)].reshape(entry.free_shape)
            start += free.size
            values[name] = entry.to_support(free)
            log_jacobian += entry.to_support.log_abs_det_jacobian(free, values[name]).sum()
        return Constrained(values, log_jacobian)

    def _unconstrain(self, values: Mapping[str, Any]) -> Params:
        parts = [entry.to_support.inv(values[name]).ravel() for name, entry in self._layout().items()]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def draw_params(self, noise: Noise, count: int) -> Float[Array, "count params"]:
        keys = jax.random.split(noise.key(), count)
        return jax.vmap(lambda key: self._unconstrain(self._draw_values(key)))(keys)

    def log_prior(self, params: Params) -> Scalar:
        values, log_jacobian = self._constrain(params)
        with handlers.block():
            return log_density(self.user.prior, (), {}, values)[0] + log_jacobian

    def _row_distribution(
        self, location: Location, values: dict[str, Array], covariates: Array
    ) -> Distribution:
        return self.user.likelihood(location, values, *([covariates] if self.num_covariates else []))

    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        values = self._constrain(atom.params).values

        def of_row(row: Float[Array, " columns"]) -> Scalar:
            distribution = self._row_distribution(atom.location, values, row[self.num_columns :])
            y = row[: self.num_columns].reshape(distribution.shape())
            possible = distribution.support(y).all()
            log_prob = distribution.log_prob(y.astype(int) if distribution.support.is_discrete else y).sum()
            return jnp.where(possible & ~jnp.isnan(log_prob), log_prob, -jnp.inf)

        return jax.vmap(of_row, 1)(block)

    def draw_row(
        self, key: RandomKey, atom: Atom, covariates: Float[Array, " covariates"]
    ) -> Float[Array, " columns"]:
        values = self._constrain(atom.params).values
        return self._row_distribution(atom.location, values, covariates).sample(key).ravel()

    @property
    def sites(self) -> dict[str, SiteInfo]:
        return dict.fromkeys(self._layout(), SiteInfo(("component",)))

    @property
    def diagnosed_sites(self) -> list[str]:
        return []  # known without the user's code

    def to_sites(self, params: Float[Array, "K params"], shared: Shared) -> dict[str, Array]:
        return jax.vmap(lambda params: self._constrain(params).values)(params)

    def params_from_sites(self, sites: Sites) -> Float[Array, "K params"]:
        values = {name: jnp.asarray(sites[name], float) for name in self._layout()}
        return jax.vmap(self._unconstrain, axis_size=len(sites["means"]))(values)

    def site_dims(self, name: str, ndim: int) -> list[str]:
        return ["component", *(f"{name}_dim_{axis}" for axis in range(1, ndim))]

    def _site(self, name: str, earlier: Mapping[str, Array], live: SlotMask) -> Site:
        """One of the user's sites for all slots, given those before it."""

        def own(key: RandomKey, earlier: Mapping[str, Array]) -> dict[str, Any]:
            return self._trace(key, earlier)[name]

        def draw(key: RandomKey) -> Array:
            return jax.vmap(lambda *given: own(*given)["value"])(jax.random.split(key, len(live)), earlier)

        def log_prob(values: Array) -> Scalar:
            def of_component(value: Array, earlier: Mapping[str, Array]) -> Scalar:
                return own(jax.random.key(0), earlier)["fn"].log_prob(value).sum()

            return jax.vmap(of_component)(values, earlier).sum(where=live)

        with jax.ensure_compile_time_eval():
            example = own(jax.random.key(0), {})
        return Site(draw, log_prob, example["fn"].support, (len(live), *jnp.shape(example["value"])))

    def sample_sites(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        values: dict[str, Array] = {}
        for name in self._layout():
            site = self._site(name, dict(values), live)
            values[name] = program.sample(name, site, self.site_dims(name, len(site.event_shape)))
        return values
