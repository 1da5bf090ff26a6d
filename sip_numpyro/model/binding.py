"""A model's settings, bound to data: its family, its prior, and the rows in the prior's units."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpyro import distributions as dist

from ..distributions import ResolutionLogUniform, SparsePoisson
from ..distributions.hyperprior import Hyperprior
from ..families.assembly import build_family
from ..families.options import BY_COLUMN
from ..families.protocol import ComponentFamily
from ..system.arguments import as_parameter, is_jax_array, is_traced, namespace_of
from ..tables.checks import check_digits, check_missing
from ..tables.columns import MEASURED, Columns
from ..tables.known_labels import KnownLabels, check_room_for_names, judged, known_labels_of
from ..tables.table import Table, as_matrix, as_table, stays_in_jax
from ..tables.units import Units
from .prior import Prior
from .reading import Described, check_table, columns_of
from .settings import Settings, log_size_masses, options_of


class Data(NamedTuple):
    """A table as it was recorded, and as the sampler sees it."""

    model: Any  # the SIPMixture, with the settings that the table supplies
    y: Table
    covariates: Table | None
    columns: Columns
    known: KnownLabels | None
    family: ComponentFamily  # in the data's units
    units: Units
    matrix: Float[Any, "rows columns+covariates"]  # in the units of the prior
    log_slope: Any  # of the transforms, over all recorded cells

    @property
    def table(self) -> Float[Any, "rows columns+covariates+1"]:
        """The matrix, with any known labels as a last column."""
        if self.known is None:
            return self.matrix
        return namespace_of(self.matrix).hstack([self.matrix, self.known.codes[:, None]])

    @property
    def num_columns(self) -> int:
        return self.columns.width

    @property
    def num_covariates(self) -> int:
        return self.matrix.shape[1] - self.num_columns


def implied_width(model: Settings) -> int:
    """A number of columns that the settings allow, for use before any data is seen."""
    if np.ndim(model.cov_scale) == 2:
        return len(model.cov_scale)
    return max([1, *(key + 1 for key in keys_of_columns(model) if isinstance(key, int))])


def keys_of_columns(model: Settings) -> list[str | int]:
    settings = (getattr(model, name) for name in BY_COLUMN)
    return [key for setting in settings if isinstance(setting, dict) for key in setting]


def cov_scale_of(model: Settings, columns: Columns, units: Units | None) -> Any:
    """The setting, with the default's lower bound fitted to the resolution of each measured column."""
    measured = np.array(columns.where(*MEASURED), int)
    if not (
        isinstance(model.cov_scale, ResolutionLogUniform) and model.standardize and units and len(measured)
    ):
        return model.cov_scale
    steps = columns.finest_scales[measured] / units.scale[measured]
    return model.cov_scale.at_resolution(steps.min() if model.covariance == "spherical" else steps)


def family_of(
    model: Settings, columns: Columns | int, num_covariates: int = 0, units: Units | None = None
) -> ComponentFamily:
    """In the data's units. Without ``units`` its densities are right, but its prior may not be."""
    columns = columns_of(model, columns) if isinstance(columns, int) else columns
    options = options_of(model)._replace(cov_scale=cov_scale_of(model, columns, units))
    return build_family(options, columns, num_covariates)


def _number_or_hyperprior(value: Any) -> Any:
    if value is None:
        return None
    return Hyperprior(value) if isinstance(value, dist.Distribution) else as_parameter(value)


def _most_components(capacity: int, log_masses: Any) -> int:
    if log_masses is None or is_traced(log_masses):
        return capacity
    return int(np.flatnonzero(np.isfinite(log_masses[:capacity]))[-1]) + 1


def prior_of(
    model: Settings,
    columns: Columns | int,
    num_covariates: int = 0,
    units: Units | None = None,
    known: KnownLabels | None = None,
) -> Prior:
    family, masses = family_of(model, columns, num_covariates, units), log_size_masses(model)
    if known:
        check_room_for_names(known, _most_components(model.max_components, masses))
    return Prior(
        family=family if units is None else family.in_units(units),
        alpha=as_parameter(model.alpha),
        gamma=_number_or_hyperprior(model.gamma),
        zeta=_number_or_hyperprior(model.zeta),
        rho=_number_or_hyperprior(model.rho),
        log_size_base=masses,
        fixed_size=np.int32(model.max_components) if masses is None else None,
        capacity=model.max_components,
        sparse=isinstance(model.num_components, SparsePoisson),
        symmetric=model.symmetric,
        num_known=len(known.names) if known else 0,
        has_own_rates=known is not None and known.has_own_rates,
    )


def labels_of(y: Any, table: Table, known_labels: Any) -> KnownLabels | None:
    """``y`` is the table as given. A JAX array may be traced in the next call, so it is not looked at."""
    if known_labels is None:
        return None
    table = Table(np.zeros((len(y), 0))) if is_jax_array(y) else table
    return judged(known_labels_of(known_labels, table), table)


def covariates_of(covariates: Any, y: Table) -> Table | None:
    if covariates is None:
        return None
    table = (
        Table(as_matrix(covariates, "covariates"))
        if stays_in_jax(covariates)
        else as_table(covariates, "covariates")
    )
    if len(table.values) != len(y.values):
        raise ValueError(
            f"y has {len(y.values)} rows but covariates has {len(table.values)}. They must match."
        )
    return table


def data_of(
    described: Described, covariates: Any = None, known: KnownLabels | None = None, *, check: bool = False
) -> Data:
    """With ``check``, it first refuses a table that the model cannot fit."""
    (model, y, columns), extra = described, covariates_of(covariates, described.y)
    seen = extra if extra and isinstance(extra.values, np.ndarray) else None
    if check:
        check_table(described)
    if check and seen:
        check_missing(seen, model.missing == "impute", "covariates")
        check_digits(seen)
    family = family_of(model, columns, extra.values.shape[1] if extra else 0)
    if check and family.user_code:
        family.user_code.check_data(y, seen)

    matrix = columns.transformed(y.values)
    log_slope = columns.log_slopes(y.values).sum() if columns.is_transformed else 0.0
    if extra:
        matrix = namespace_of(matrix, extra.values).hstack([matrix, extra.values])
    units = Units.identity(matrix.shape[1])
    if model.standardize:
        # Among rows that are only scored, a column may have no recorded cell.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            units = family.sites.choose_units(matrix).usable()
        matrix = units.standardize(matrix)
    return Data(model, y, extra, columns, known, family, units, matrix, log_slope)
