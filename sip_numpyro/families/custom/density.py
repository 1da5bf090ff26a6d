"""A user's ``Family``, and the densities that its functions define."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from ...numerics.backend import in_full_precision
from ...numerics.random_numbers import RandomNumbers
from ...numerics.rows import STATIC
from ...numerics.shapes import Block, InBlock, Matrix, RandomKey, Scalar
from ...system.arguments import as_count
from ...tables.units import Units
from ..components import SHARED_VECTOR, Atom, Params, Row, Shared, part
from ..laplace.family import LaplaceFamily
from ..shared_prior import OneParameter, SharedPrior
from . import rows as user_rows
from .prior import UserPrior


def _no_parameters() -> None:
    """The prior of a component that has nothing but its location."""


@dataclasses.dataclass(frozen=True)
class Family:
    """Your own kind of component, for ``SIPMixture(family=...)``.

    :param likelihood: ``likelihood(location, params)`` returns the distribution of one row. ``location``
        is the component's repelled vector, in your own units, and ``params`` a dict of the sites of
        ``prior`` and ``shared``. When the model is called with ``covariates``, the row's covariates come as a
        third argument.
    :param prior: a function without arguments that calls ``numpyro.sample`` for each other parameter of
        one component. They must be continuous, with fixed supports.
    :param location_size: the length of ``location``. By default the number of covariates if there are
        any, and else the number of columns.
    :param shared: a function like ``prior``, for the parameters that all components have in common, such
        as a fixed effect or a residual variance.

    >>> def prior():
    ...     numpyro.sample("scale", dist.HalfNormal(1.0))
    >>> def shared():
    ...     numpyro.sample("df", dist.Gamma(2.0, 0.1))
    >>> def likelihood(location, params):
    ...     return dist.StudentT(params["df"], location, params["scale"])
    >>> model = sip.SIPMixture(family=sip.Family(likelihood, prior, shared=shared))
    """

    likelihood: Callable[..., Distribution]
    prior: Callable[[], Any] = _no_parameters
    location_size: int | None = None
    shared: Callable[[], Any] | None = None

    def __post_init__(self) -> None:
        if not (callable(self.likelihood) and callable(self.prior)):
            raise TypeError("Family takes two functions: likelihood(location, params) and prior().")
        if not (self.shared is None or callable(self.shared)):
            raise TypeError(f"shared must be a function that calls numpyro.sample, got {self.shared!r}.")
        if self.location_size is not None:
            as_count("location_size", self.location_size)


@dataclasses.dataclass(frozen=True)
class CustomDensity(LaplaceFamily):
    """A ``Family`` at given data sizes."""

    code: Family | None = dataclasses.field(metadata=STATIC)  # a saved file holds none
    width: int = dataclasses.field(metadata=STATIC)
    num_covariates: int = dataclasses.field(metadata=STATIC)
    has_missing: bool = dataclasses.field(metadata=STATIC)
    shared_vector: Any = None
    units: Any = None  # of the locations, unless those are the user's

    @property
    def user(self) -> Family:
        if self.code is None:
            raise ValueError(
                "This needs the family, which is your own code and so is not in the file. Use "
                "sip.load(path, model=model)."
            )
        return self.code

    @functools.cached_property
    def own_prior(self) -> UserPrior:
        return UserPrior(self.user.prior)

    @functools.cached_property
    def common_prior(self) -> UserPrior:
        return UserPrior(self.user.shared or _no_parameters)

    @property
    def num_columns(self) -> int:
        return self.width

    @property
    def location_size(self) -> int:
        return self.user.location_size or self.num_covariates or self.num_columns

    @property
    def blank_params(self) -> Params:
        return jnp.zeros(self.own_prior.size)

    def _likelihood(self, location: Array, values: dict[str, Array], covariates: Array) -> Distribution:
        if self.num_covariates:
            return self.user.likelihood(location, values, covariates)
        return self.user.likelihood(location, values)

    def example_row(self, covariates: Any = None, location: Any = None) -> Distribution:
        with jax.ensure_compile_time_eval():
            values = self.own_prior.draw(jax.random.key(0)) | self.common_prior.draw(jax.random.key(1))
            covariates = jnp.ones(self.num_covariates) if covariates is None else covariates
            location = jnp.ones(self.location_size) if location is None else location
            return self._likelihood(location, values, covariates)

    @property
    def is_correlated(self) -> bool:
        return not user_rows.has_independent_cells(self.example_row())

    @property
    def num_shared(self) -> int:
        return self.common_prior.size

    @part
    def shared_prior(self) -> SharedPrior:
        if not self.num_shared:
            return SharedPrior()
        prior = self.common_prior
        return OneParameter(
            SHARED_VECTOR, lambda: jnp.median(prior.fixed_draws, 0), prior.log_density, may_set_spread=True
        )

    def given(self, shared: Shared) -> Self:
        return self._changed(shared_vector=shared.get(SHARED_VECTOR))

    def in_units(self, units: Units) -> Self:
        return self._changed(units=units.location)

    def _changed(self, **fields: Any) -> Self:
        changed = dataclasses.replace(self, **fields)
        # Without these, each copy would run the user's code again.
        vars(changed).update(own_prior=self.own_prior, common_prior=self.common_prior)
        return changed

    def draw_params(self, rng: RandomNumbers, count: int) -> Float[Array, "count params"]:
        return self.own_prior.draw_vectors(jax.random.split(rng.key(), count))

    @property
    def prior_draws(self) -> Float[Array, "count params"]:
        return self.own_prior.fixed_draws

    def log_prior(self, params: Params) -> Scalar:
        return self.own_prior.log_density(params)

    def distribution(self, atom: Atom, covariates: Array) -> Distribution:
        values = self.own_prior.constrain(atom.params) | self.common_prior.constrain(self.shared_vector)
        covariates = jnp.nan_to_num(covariates, nan=1.0) if self.has_missing else covariates
        location = atom.location if self.units is None else self.units.restore(atom.location)
        return self._likelihood(location, values, covariates)

    @in_full_precision
    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        def of_row(row: Row) -> Scalar:
            y, covariates = jnp.split(row, [self.width])
            varies_by_row = self.has_missing or bool(self.num_covariates)
            return user_rows.log_density(self.distribution(atom, covariates), y, varies_by_row)

        return jax.vmap(of_row, 1)(block)

    @in_full_precision
    def draw_row(self, key: RandomKey, atom: Atom, covariates: Float[Array, " covariates"]) -> Row:
        return self.distribution(atom, covariates).sample(key).ravel()

    @in_full_precision
    def impute(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix:
        def of_row(key: RandomKey, atom: Atom, row: Row) -> Row:
            y, covariates = jnp.split(row, [self.width])
            return jnp.hstack([user_rows.completed(key, self.distribution(atom, covariates), y), covariates])

        return jax.vmap(of_row)(jax.random.split(key, len(matrix)), own, matrix)
