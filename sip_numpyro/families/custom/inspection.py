"""What running a user's functions shows about them, and whether they can fit a table."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from ...numerics.backend import in_full_precision
from ...numerics.shapes import Scalar
from ...tables.table import Table, listed
from ..components import Atom, Part, Row
from . import rows as user_rows
from .density import CustomDensity


class Inspection(Part):
    family: CustomDensity

    @property
    def is_available(self) -> bool:
        return self.family.code is not None

    @property
    def num_parameters(self) -> tuple[int, int]:
        return self.family.location_size + self.family.own_prior.size, self.family.num_shared

    @property
    def has_continuous_cells(self) -> bool:
        return self.is_available and not self.family.example_row().support.is_discrete

    @property
    def has_coefficients(self) -> bool:
        """Whether some entry of the location has no effect where the covariate in its place is 0."""
        if not self.is_available:
            return True

        def is_coefficient(place: int) -> bool:
            others = 1.0 * (jnp.arange(self.family.num_covariates) != place)
            first, second = (
                jax.tree.leaves(self.family.example_row(others, x)) for x in (others, 2 - others)
            )
            return all(np.allclose(a, b, equal_nan=True) for a, b in zip(first, second, strict=True))

        with jax.ensure_compile_time_eval():
            return any(map(is_coefficient, reversed(range(self.family.num_covariates))))

    @property
    def bounded_priors(self) -> dict[str, Distribution]:
        return self.family.own_prior.bounded | self.family.common_prior.bounded if self.family.code else {}

    @in_full_precision
    def row_mean(self, atom: Atom, covariates: Float[Array, " covariates"]) -> Row:
        given = self.family.distribution(atom, covariates)
        try:
            return jnp.broadcast_to(given.mean, given.shape()).ravel()
        except NotImplementedError:
            raise ValueError(
                f"NumPyro gives no mean for the family's {type(given).__name__}. Average the rows of "
                "sample_predictive instead."
            ) from None

    def check_data(self, y: Table, covariates: Table | None) -> None:
        if twice := self.family.own_prior.layout.keys() & self.family.common_prior.layout.keys():
            raise ValueError(
                f"The family's prior and shared both sample {listed(sorted(twice))}. Rename one."
            )
        self.family.own_prior.check_supports()
        self.family.common_prior.check_supports()
        rows, missing = self.family.example_row(), np.isnan(y.values)
        if not isinstance(rows, Distribution):
            raise TypeError(f"The family's likelihood must return a NumPyro distribution, got {rows!r}.")
        if (
            rows.shape() not in ((self.family.num_columns,), ())
            or math.prod(rows.shape()) != self.family.num_columns
        ):
            raise ValueError(
                f"The family's likelihood has shape {rows.shape()}, but a row has {self.family.num_columns} "
                "column(s). Check location_size, or use .expand()."
            )
        if missing.any() and not user_rows.allows_missing(rows):
            raise ValueError(
                f"y has missing cells, which cannot be integrated out of a {type(rows).__name__}. Use "
                "independent cells or a MultivariateNormal, or remove the incomplete rows."
            )
        # Bounds that are arrays may move with the parameters, so they rule nothing out.
        if all(isinstance(bound, int | float) for bound in jax.tree.leaves(rows.support)):
            values = np.where(missing, np.nanmax(y.values, 0), y.values).reshape(-1, *rows.shape())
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
            return user_rows.log_density(self.family.example_row(covariates), row, True)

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
