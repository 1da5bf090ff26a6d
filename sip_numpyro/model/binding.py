"""A model's settings, bound to data: its family, its prior, and the rows in the prior's units."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from numpyro import distributions as dist

from ..distributions import ResolutionLogUniform, SparsePoisson
from ..distributions.arguments import as_parameter
from ..distributions.hyperprior import Hyperprior
from ..families.assembly import Family, build_family
from ..families.options import Options
from ..families.protocol import ComponentFamily
from ..tables.checks import check_gaps, check_seen
from ..tables.columns import Columns, at_limits, by_position, check_cells, check_limits_apply, check_variety
from ..tables.levels import has_numbers, levels_of, scores_of
from ..tables.table import Coding, Table, as_matrix, as_table, stays_in_jax
from ..tables.units import Units
from .prior import Prior
from .settings import Settings, log_size_masses

NEEDS_LEVELS = (
    "Categorical columns take their levels from the data, so they need y as a DataFrame or a NumPy array: "
    "not traced, as under jit_model_args=True, and not sharded or latent."
)


class Data(NamedTuple):
    """Rows as the sampler sees them."""

    matrix: Float[Any, "rows columns+covariates"]  # in the units of the prior
    units: Units
    columns: Columns

    @property
    def num_columns(self) -> int:
        return self.columns.width

    @property
    def num_covariates(self) -> int:
        return self.matrix.shape[1] - self.num_columns


def implied_width(model: Settings) -> int:
    """A number of columns that the settings allow, for use before any data is seen."""
    return len(model.cov_scale) if np.ndim(model.cov_scale) == 2 else 1


def table_of(model: Settings, y: Any) -> Table:
    """The rows, with categorical columns as codes."""

    def find_levels(frame: pd.DataFrame, names: tuple[str, ...] | None) -> Coding:
        kinds = by_position(model.column_types, names, frame.shape[1], "column_types")
        columns = dict(enumerate(cells for _, cells in frame.items()))
        by_dtype = [c for c, cells in columns.items() if isinstance(cells.dtype, pd.CategoricalDtype)]
        # Under a Gaussian model and among numbers alone, booleans have always counted as 0 and 1.
        if by_dtype or model.family or model.column_types or model.limits:
            by_dtype += [c for c, cells in columns.items() if pd.api.types.infer_dtype(cells) == "boolean"]
        kinds = {**dict.fromkeys(by_dtype, "categorical"), **kinds}
        words = [c for c in by_dtype if columns[c].dtype == "category" and not has_numbers(columns[c])]
        return Coding(
            levels={c: levels_of(columns[c]) for c in sorted(kinds) if kinds[c] == "categorical"},
            scores={c: scores_of(columns[c]) for c in words if kinds[c] == "rounded"},
        )

    table = as_table(y, "y", None if isinstance(model.family, Family) else find_levels)
    return at_limits(table, by_position(model.limits, table.names, table.values.shape[1], "limits"))


def matrix_of(model: Settings, y: Any) -> Any:
    return as_matrix(y) if stays_in_jax(y) else table_of(model, y).values


def columns_of(model: Settings, y: Any) -> Columns:
    """Before any data is seen, ``y`` is the number of columns."""
    if isinstance(y, int) or stays_in_jax(y):
        table = Table(np.zeros((0, y)) if isinstance(y, int) else as_matrix(y))
    else:
        table = table_of(model, y)
    kinds, limits = (
        by_position(getattr(model, keyword), table.names, table.values.shape[1], keyword)
        for keyword in ("column_types", "limits")
    )
    if "categorical" in kinds.values() and not table.levels:
        raise ValueError(NEEDS_LEVELS)
    check_limits_apply({**kinds, **dict.fromkeys(table.levels, "categorical")}, limits, table.labels)
    return Columns.of(table.values, kinds, limits, table.levels)


def cov_scale_of(model: Settings, columns: Columns, units: Units | None) -> Any:
    """The setting, with the default's lower bound fitted to the resolution of each measured column."""
    measured = np.array(columns.where("continuous", "rounded"), int)
    if not (
        isinstance(model.cov_scale, ResolutionLogUniform) and model.standardize and units and len(measured)
    ):
        return model.cov_scale
    steps = columns.resolutions[measured] / units.scale[measured]
    return model.cov_scale.at_resolution(steps.min() if model.covariance == "spherical" else steps)


def family_of(
    model: Settings, columns: Columns | int, num_covariates: int = 0, units: Units | None = None
) -> ComponentFamily:
    """In the data's units. Without ``units`` its densities are right, but its prior may not be."""
    columns = columns_of(model, columns) if isinstance(columns, int) else columns
    options = Options(**{name: getattr(model, name) for name in Options._fields})
    options = options._replace(cov_scale=cov_scale_of(model, columns, units))
    return build_family(options, columns, num_covariates)


def _number_or_hyperprior(value: Any) -> Any:
    if value is None:
        return None
    return Hyperprior(value) if isinstance(value, dist.Distribution) else as_parameter(value)


def prior_of(
    model: Settings, columns: Columns | int, num_covariates: int = 0, units: Units | None = None
) -> Prior:
    family = family_of(model, columns, num_covariates, units)
    return Prior(
        family=family if units is None else family.in_units(units),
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
    y = y if stays_in_jax(y) else table_of(model, y)
    columns = columns_of(model, y)
    matrix = columns.observed(as_matrix(y))  # how far a cell lies past a limit says nothing
    if covariates is not None:
        extra = as_matrix(covariates, "covariates")
        if len(extra) != len(matrix):
            raise ValueError(f"y has {len(matrix)} rows but covariates has {len(extra)}. They must match.")
        on_host = isinstance(matrix, np.ndarray) and isinstance(extra, np.ndarray)
        matrix = np.hstack([matrix, extra]) if on_host else jnp.hstack([matrix, extra])
    if not model.standardize:
        return Data(matrix, Units.identity(matrix.shape[1]), columns)
    units = family_of(model, columns, matrix.shape[1] - columns.width).choose_units(matrix)
    return Data(units.standardize(matrix), units, columns)


def checked_cells(model: Settings, y: Table) -> Table:
    """The cells as the model reads them, if they suit their columns."""
    check_gaps(y, model.missing == "impute")
    check_seen(y)
    columns = columns_of(model, y)
    check_cells(y, columns)
    check_variety(y, columns)
    return dataclasses.replace(y, values=columns.observed(y.values))


def check_data(model: Settings, y: Table, covariates: Table | None = None) -> None:
    cells = checked_cells(model, y)
    if covariates is not None:
        check_gaps(covariates, False, "covariates")
    family = family_of(model, columns_of(model, y), 0 if covariates is None else len(covariates.columns))
    family.check_data(cells, model.standardize)
