"""A model's settings, bound to data: its family, its prior, and the rows in the prior's units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpyro import distributions as dist

from ..distributions import SparsePoisson
from ..distributions.arguments import as_parameter
from ..distributions.hyperprior import Hyperprior
from ..families import ComponentFamily, Options, family_class
from ..tables.checks import check_gaps
from ..tables.table import Table, as_matrix
from ..tables.units import Units
from .prior import Prior
from .settings import Settings, log_size_masses


class Data(NamedTuple):
    """Rows as the sampler sees them."""

    matrix: Float[Any, "rows columns+covariates"]  # in the units of the prior
    units: Units
    num_columns: int

    @property
    def num_covariates(self) -> int:
        return self.matrix.shape[1] - self.num_columns


def implied_width(model: Settings) -> int:
    """A number of columns that the settings allow, for use before any data is seen."""
    return len(model.cov_scale) if np.ndim(model.cov_scale) == 2 else 1


def family_of(model: Settings, num_columns: int, num_covariates: int = 0) -> ComponentFamily:
    options = Options(**{name: getattr(model, name) for name in Options._fields})
    return family_class(options).build(options, num_columns, num_covariates)


def _number_or_hyperprior(value: Any) -> Any:
    if value is None:
        return None
    return Hyperprior(value) if isinstance(value, dist.Distribution) else as_parameter(value)


def prior_of(model: Settings, num_columns: int, num_covariates: int = 0) -> Prior:
    return Prior(
        family=family_of(model, num_columns, num_covariates),
        alpha=as_parameter(model.alpha),
        gamma=_number_or_hyperprior(model.gamma),
        zeta=_number_or_hyperprior(model.zeta),
        rho=_number_or_hyperprior(model.rho),
        log_size_base=log_size_masses(model),
        capacity=model.max_components,
        sparse=isinstance(model.num_components, SparsePoisson),
        symmetric=model.symmetric,
    )


def data_of(model: Settings, y: Any, covariates: Any = None) -> Data:
    matrix = as_matrix(y)
    width = matrix.shape[1]
    if covariates is not None:
        extra = as_matrix(covariates, "covariates")
        if len(extra) != len(matrix):
            raise ValueError(f"y has {len(matrix)} rows but covariates has {len(extra)}. They must match.")
        on_host = isinstance(matrix, np.ndarray) and isinstance(extra, np.ndarray)
        matrix = np.hstack([matrix, extra]) if on_host else jnp.hstack([matrix, extra])
    if not model.standardize:
        return Data(matrix, Units.identity(matrix.shape[1]), width)
    units = family_of(model, width, matrix.shape[1] - width).choose_units(matrix)
    return Data(units.standardize(matrix), units, width)


def check_data(model: Settings, y: Table, covariates: Table | None = None) -> None:
    check_gaps(y, model.missing == "impute")
    if covariates is not None:
        check_gaps(covariates, False, "covariates")
    family = family_of(model, len(y.columns), 0 if covariates is None else len(covariates.columns))
    family.check_data(y, model.standardize)
