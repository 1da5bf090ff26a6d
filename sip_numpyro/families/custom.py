"""Component families written by the user in ordinary NumPyro."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from ..numerics.backend import in_full_precision
from ..numerics.random_numbers import RandomNumbers
from ..numerics.rows import STATIC
from ..numerics.shapes import Block, InBlock, Matrix, RandomKey, Scalar, SlotMask
from ..system.arguments import as_count, is_traced, namespace_of
from ..tables.columns import Columns
from ..tables.resolution import spaced_rows
from ..tables.table import Table, listed
from ..tables.units import Units
from . import user_rows
from .components import SHARED_VECTOR, Atom, Params, Shared
from .laplace import LaplaceFamily
from .location_units import centre_and_scale
from .options import Options
from .protocol import Program, Row, SiteInfo, Sites
from .user_prior import UserPrior

# The rows from which the locations take their centre and their scale.
MOST_FITTED_ROWS = 20_000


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CustomFamily(LaplaceFamily):
    """A ``Family`` at given data sizes."""

    code: Family | None = dataclasses.field(metadata=STATIC)  # a saved file holds none
    width: int = dataclasses.field(metadata=STATIC)
    num_covariates: int = dataclasses.field(metadata=STATIC)
    has_gaps: bool = dataclasses.field(metadata=STATIC)
    shared_vector: Any = None
    units: Any = None  # of the locations, unless those are the user's

    is_built_in = False
    imputes = False

    @classmethod
    def complete(cls, options: Options) -> Options:
        if not isinstance(options.family, Family):
            raise TypeError(f"family must be 'student_t', 'skewed' or a sip.Family, got {options.family!r}.")
        standardize = options.standardize is None or bool(options.standardize)
        options = options._replace(standardize=standardize, cov_factor=options.cov_factor or None)
        built_in = [name for name in Options._fields if name not in ("family", "missing", "standardize")]
        if used := [
            name for name in built_in if str(getattr(options, name)) != str(getattr(Options(), name))
        ]:
            raise ValueError(
                f"{', '.join(used)} apply to Gaussian components and the other built-in ones. Leave out with "
                "a sip.Family."
            )
        return options

    @classmethod
    def build(cls, options: Options, columns: Columns, num_covariates: int = 0) -> Self:
        code = options.family if isinstance(options.family, Family) else None
        return cls(code, columns.width, num_covariates, options.missing == "impute")

    @property
    def user(self) -> Family:
        if self.code is None:
            raise ValueError(
                "This needs the family, which is your own code and so is not in the file. Use "
                "sip.load(path, model=model)."
            )
        return self.code

    @functools.cached_property
    def _own(self) -> UserPrior:
        return UserPrior(self.user.prior)

    @functools.cached_property
    def _common(self) -> UserPrior:
        return UserPrior(self.user.shared or _no_parameters)

    @property
    def num_columns(self) -> int:
        return self.width

    @property
    def location_size(self) -> int:
        return self.user.location_size or self.num_covariates or self.num_columns

    @property
    def blank_params(self) -> Params:
        return jnp.zeros(self._own.size)

    @property
    def has_code(self) -> bool:
        return self.code is not None

    @property
    def has_continuous_cells(self) -> bool:
        return self.has_code and not self._example_row().support.is_discrete

    @property
    def has_predictive(self) -> bool:
        """Whether a single row can say where its location is."""
        is_informative = not (self.num_covariates or self.has_gaps) and self.location_size <= self.width
        return is_informative and self.has_continuous_cells

    @property
    def is_correlated(self) -> bool:
        return not user_rows.has_independent_cells(self._example_row())

    @functools.cached_property
    def has_coefficients(self) -> bool:
        """Whether some entry of the location has no effect where the covariate in its place is 0."""
        if not self.has_code:  # only files of formats 1 and 2 do not say
            return True

        def is_coefficient(place: int) -> bool:
            others = 1.0 * (jnp.arange(self.num_covariates) != place)
            first, second = (jax.tree.leaves(self._example_row(others, x)) for x in (others, 2 - others))
            return all(np.allclose(a, b, equal_nan=True) for a, b in zip(first, second, strict=True))

        with jax.ensure_compile_time_eval():
            return any(map(is_coefficient, reversed(range(self.num_covariates))))

    def bounded_priors(self) -> dict[str, Distribution]:
        return self._own.bounded | self._common.bounded if self.code else {}

    # Checks

    def _example_row(self, covariates: Any = None, location: Any = None) -> Distribution:
        with jax.ensure_compile_time_eval():
            values = self._own.draw(jax.random.key(0)) | self._common.draw(jax.random.key(1))
            given = [jnp.ones(self.num_covariates) if covariates is None else covariates]
            location = jnp.ones(self.location_size) if location is None else location
            return self.user.likelihood(location, values, *given * bool(self.num_covariates))

    def check_data(self, y: Table, covariates: Table | None = None) -> None:
        if twice := self._own.layout.keys() & self._common.layout.keys():
            raise ValueError(
                f"The family's prior and shared both sample {listed(sorted(twice))}. Rename one."
            )
        self._own.check_supports()
        self._common.check_supports()
        rows, gaps = self._example_row(), np.isnan(y.values)
        if not isinstance(rows, Distribution):
            raise TypeError(f"The family's likelihood must return a NumPyro distribution, got {rows!r}.")
        if rows.shape() not in ((self.num_columns,), ()) or math.prod(rows.shape()) != self.num_columns:
            raise ValueError(
                f"The family's likelihood has shape {rows.shape()}, but a row has {self.num_columns} "
                "column(s). Check location_size, or use .expand()."
            )
        if gaps.any() and not user_rows.allows_gaps(rows):
            raise ValueError(
                f"y has missing cells, which cannot be integrated out of a {type(rows).__name__}. Use "
                "independent cells or a MultivariateNormal, or remove the incomplete rows."
            )
        # Bounds that are arrays may move with the parameters, so they rule nothing out.
        if all(isinstance(bound, int | float) for bound in jax.tree.leaves(rows.support)):
            values = np.where(gaps, np.nanmax(y.values, 0), y.values).reshape(-1, *rows.shape())
            with jax.ensure_compile_time_eval():
                possible = np.asarray(rows.support(values)).reshape(len(values), -1).all(1)
            if not possible.all():
                raise ValueError(
                    f"Row {possible.argmin()} of y, {y.values[possible.argmin()]}, is outside the support of "
                    f"the family's likelihood, {rows.support}. Correct the data, or the likelihood."
                )
        if covariates is not None:
            self.check_missing_covariates(y.values, covariates.values)

    def check_missing_covariates(self, y: np.ndarray, covariates: np.ndarray) -> None:
        """A covariate may be missing where only missing cells depend on it, as the time of a missed visit."""
        if not len(incomplete := np.flatnonzero(np.isnan(covariates).any(1))):
            return

        def log_density(row: Any, covariates: Any) -> Scalar:
            return user_rows.log_density(self._example_row(covariates), row, True)

        with jax.ensure_compile_time_eval():
            first, second = (
                jax.vmap(log_density)(y[incomplete], np.nan_to_num(covariates[incomplete], nan=value))
                for value in (1.0, 1.7)
            )
        if (matters := ~np.isclose(first, second, rtol=1e-6, atol=1e-6)).any():
            raise ValueError(
                f"Row {incomplete[matters.argmax()]} lacks a covariate on which its observed cells depend. "
                "Fill it in, or remove such rows."
            )

    # Shared parameters

    @property
    def num_shared(self) -> int:
        return self._common.size

    def start_shared(self, hyperparameters: Shared) -> Shared:
        return {SHARED_VECTOR: jnp.median(self._common.fixed_draws, 0)} if self.num_shared else {}

    def given(self, shared: Shared) -> Self:
        return self._changed(shared_vector=shared.get(SHARED_VECTOR))

    def _changed(self, **fields: Any) -> Self:
        changed = dataclasses.replace(self, **fields)
        vars(changed).update(_own=self._own, _common=self._common)  # or each copy would run the user's code
        return changed

    def log_shared_prior(self, shared: Shared) -> Scalar:
        return self._common.log_density(shared[SHARED_VECTOR]) if self.num_shared else jnp.zeros(())

    def shared_from_sites(self, sites: Sites) -> Shared:
        return {SHARED_VECTOR: self._common.unconstrain(sites)} if self.num_shared else {}

    # Densities and draws

    def draw_params(self, rng: RandomNumbers, count: int) -> Float[Array, "count params"]:
        return self._own.draw_vectors(jax.random.split(rng.key(), count))

    @property
    def _prior_draws(self) -> Float[Array, "count params"]:
        return self._own.fixed_draws

    def log_prior(self, params: Params) -> Scalar:
        return self._own.log_density(params)

    def _distribution(self, atom: Atom, covariates: Array) -> Distribution:
        values = self._own.constrain(atom.params) | self._common.constrain(self.shared_vector)
        given = [jnp.nan_to_num(covariates, nan=1.0) if self.has_gaps else covariates]
        location = atom.location if self.units is None else self.units.restore(atom.location)
        return self.user.likelihood(location, values, *given * bool(self.num_covariates))

    @in_full_precision
    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        def of_row(row: Row) -> Scalar:
            y, covariates = jnp.split(row, [self.width])
            varies_by_row = self.has_gaps or bool(self.num_covariates)
            return user_rows.log_density(self._distribution(atom, covariates), y, varies_by_row)

        return jax.vmap(of_row, 1)(block)

    @in_full_precision
    def draw_row(self, key: RandomKey, atom: Atom, covariates: Float[Array, " covariates"]) -> Row:
        return self._distribution(atom, covariates).sample(key).ravel()

    @in_full_precision
    def row_mean(self, atom: Atom, covariates: Float[Array, " covariates"]) -> Row:
        given = self._distribution(atom, covariates)
        try:
            return jnp.broadcast_to(given.mean, given.shape()).ravel()
        except NotImplementedError:
            raise ValueError(
                f"NumPyro gives no mean for the family's {type(given).__name__}. Average the rows of "
                "sample_predictive instead."
            ) from None

    @in_full_precision
    def impute(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix:
        def of_row(key: RandomKey, atom: Atom, row: Row) -> Row:
            y, covariates = jnp.split(row, [self.width])
            return jnp.hstack([user_rows.completed(key, self._distribution(atom, covariates), y), covariates])

        return jax.vmap(of_row)(jax.random.split(key, len(matrix)), own, matrix)

    # Units: the rows stay in the user's, and only the locations are standardised

    @in_full_precision
    def choose_units(self, matrix: Matrix) -> Units:
        rows = spaced_rows(matrix, MOST_FITTED_ROWS)
        # Known rows and a known likelihood give known units, even while a model is traced.
        with contextlib.nullcontext() if is_traced(rows, self._example_row()) else jax.core.eval_context():
            starts = (jnp.median(prior.fixed_draws, 0) for prior in (self._own, self._common))
            found = centre_and_scale(self, jax.lax.stop_gradient(jnp.asarray(rows, float)), *starts)
        found = found if is_traced(found) else (np.asarray(x, float) for x in found)
        return Units.identity(matrix.shape[1])._replace(location=Units(*found))

    def in_units(self, units: Units) -> Self:
        return self._changed(units=units.location)

    def location_units(self, units: Units) -> Units:
        return units.location or Units.identity(self.location_size)

    def log_unit_jacobian(self, units: Units, size: Any) -> Any:
        scale = self.location_units(units).scale
        return size * namespace_of(scale).log(scale).sum()

    # Sites

    @property
    def sites(self) -> dict[str, SiteInfo]:
        def dims(name: str, first: int, shape: tuple[int, ...]) -> list[str]:
            return [f"{name}_dim_{first + axis}" for axis in range(len(shape))]

        own = {n: SiteInfo(("component", *dims(n, 1, entry.shape))) for n, entry in self._own.layout.items()}
        return own | {
            n: SiteInfo((*dims(n, 0, e.shape),), diagnosed=True) for n, e in self._common.layout.items()
        }

    @property
    def diagnosed_sites(self) -> list[str]:
        return self.shared_sites

    @property
    def shared_sites(self) -> list[str]:
        return list(self._common.layout) if self.code else []

    def to_sites(self, params: Float[Array, "K params"], shared: Shared) -> dict[str, Array]:
        return jax.vmap(self._own.constrain)(params) | self._common.constrain(
            shared.get(SHARED_VECTOR, jnp.zeros(0))
        )

    def params_from_sites(self, sites: Sites) -> Float[Array, "K params"]:
        values = {name: sites[name] for name in self._own.layout}
        return jax.vmap(self._own.unconstrain, axis_size=len(sites["means"]))(values)

    def site_dims(self, name: str, ndim: int) -> list[str]:
        if name in self.shared_sites:
            return super().site_dims(name, ndim)
        return ["component", *(f"{name}_dim_{axis}" for axis in range(1, ndim))]

    def sample_sites(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for prior, slots in ((self._own, live), (self._common, None)):
            values: dict[str, Array] = {}
            for name in prior.layout:
                values[name] = program.sample(
                    name, prior.site(name, dict(values), slots), self.sites[name].dims
                )
            found |= values
        return found
