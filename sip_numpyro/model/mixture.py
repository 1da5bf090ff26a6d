"""``SIPMixture``: the settings of the model."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from ..distributions import ShiftedGeometric, SparsePoisson
from ..distributions.arguments import as_count, as_parameter, check_positive, is_traced
from . import data_checks, program, size_prior
from .custom import CustomFamily, Family
from .family import ComponentFamily
from .gaussian import Gaussian
from .hyperprior import Hyperprior, check_hyperprior
from .prior import Prior
from .table import Table, as_matrix
from .units import Units

DEFAULT_CAPACITY = 20
DEFAULT_ZETA = 0.1


class Data(NamedTuple):
    """Rows as the sampler sees them."""

    matrix: Any  # (rows, columns + covariates), in the units of the prior
    units: Units
    num_columns: int

    @property
    def num_covariates(self) -> int:
        return self.matrix.shape[1] - self.num_columns


def _check_choice(name: str, value: Any, *choices: Any) -> None:
    if not any(value is choice or (isinstance(value, str) and value == choice) for choice in choices):
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, got {value!r}.")


def _check_scalar(name: str, value: Any, *, or_zero: bool = False, learnable: bool = False) -> None:
    if learnable and isinstance(value, dist.Distribution):
        check_hyperprior(name, value)
    elif isinstance(value, dist.Distribution) or np.ndim(value) != 0:
        raise ValueError(f"{name} must be a single number{' or a distribution' * learnable}, got {value!r}.")
    else:
        check_positive(name, value, or_zero=or_zero)


def _check_scale_matrix(matrix: Any) -> None:
    if is_traced(matrix):
        return
    matrix = np.asarray(matrix, float)
    square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] and np.isfinite(matrix).all()
    if not (square and np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0):
        raise ValueError("cov_scale must be a positive number or a symmetric, positive definite matrix.")


def _number_or_hyperprior(value: Any) -> Any:
    if value is None:
        return None
    return Hyperprior(value) if isinstance(value, dist.Distribution) else as_parameter(value)


def describe(value: Any) -> str:
    """A setting as one would type it."""
    if isinstance(value, dist.Distribution):
        arguments = {"rate": value.rate} if isinstance(value, SparsePoisson) else value.get_args()
        return f"{type(value).__name__}({', '.join(map(describe, arguments.values()))})"
    if isinstance(value, Family | str | bool):
        return "Family(...)" if isinstance(value, Family) else repr(value)
    return (
        "..."
        if is_traced(value)
        else f"{float(value):g}"
        if np.ndim(value) == 0
        else str(np.asarray(value).tolist())
    )


class SIPMixture:
    """A mixture with repelling weights and repelling locations. An instance is a NumPyro model.

    :param alpha: concentration of the weights.
    :param gamma: repulsion of the weights: a number, or a distribution to learn it. Default Gamma(2, 8).
    :param zeta: repulsion of the locations: a number or a distribution. Default 0.1.
    :param rho: in place of ``zeta``, ties it to ``rho * gamma``.
    :param num_components: an integer fixes M; a distribution on 1, 2, ... makes it random. Default
        ``ShiftedGeometric(3)``.
    :param max_components: the padded capacity K, where the prior on M is truncated. Default 20. With
        fixed M there is no padding.
    :param symmetric: all M weights repel. ``False`` is the paper's definition, where the last does not.
    :param cov_scale: the inverse-Wishart's V0: a number times the identity, a matrix, or a distribution
        to learn one diagonal entry for each column. Default LogUniform(0.05, 100).
    :param cov_df: its degrees of freedom. Default 3 D - 3 for D columns, and at least 3.
    :param covariance: ``"full"``, or ``"diagonal"`` for many columns.
    :param standardize: the prior applies to centred, scaled columns; draws stay in the data's units.
        Default ``True``, except with a ``family``.
    :param missing: ``"impute"`` samples NaN cells; ``"error"`` refuses them.
    :param family: a ``Family`` of your own in place of the Gaussian components.

    >>> model = sip.SIPMixture(gamma=1.0, num_components=sip.ShiftedPoisson(3.0), max_components=8)
    >>> simulate = numpyro.infer.Predictive(model, num_samples=4)
    >>> simulate(jax.random.key(0), num_rows=50, num_columns=2)["y"].shape
    (4, 50, 2)
    """

    def __init__(
        self,
        *,
        alpha: Any = 1.0,
        gamma: Any = None,
        zeta: Any = None,
        rho: Any = None,
        num_components: Any = None,
        max_components: int | None = None,
        symmetric: bool = True,
        cov_scale: Any = None,
        cov_df: Any = None,
        covariance: Literal["full", "diagonal"] = "full",
        standardize: bool | None = None,
        missing: Literal["error", "impute"] = "error",
        family: Family | None = None,
    ) -> None:
        self._given = {name: value for name, value in locals().items() if name != "self"}
        self.alpha, self.rho, self.cov_df, self.family = alpha, rho, cov_df, family
        self.symmetric, self.covariance, self.missing = bool(symmetric), covariance, missing
        self.gamma = dist.Gamma(2.0, 8.0) if gamma is None else gamma
        self.zeta = DEFAULT_ZETA if zeta is None and rho is None else zeta
        self.num_components = ShiftedGeometric(3.0) if num_components is None else num_components
        self.cov_scale = dist.LogUniform(0.05, 100.0) if cov_scale is None and family is None else cov_scale
        self.standardize = family is None if standardize is None else bool(standardize)
        self._check_repulsions()
        self._check_components()
        self.max_components = self._capacity(max_components)
        random_size = isinstance(self.num_components, dist.Distribution)
        self._log_sizes = (
            size_prior.tabulate(self.num_components, self.max_components) if random_size else None
        )

    def _check_repulsions(self) -> None:
        _check_scalar("alpha", self.alpha)
        if self.rho is not None and self.zeta is not None:
            raise ValueError("Give rho or zeta, not both: rho sets zeta = rho * gamma.")
        _check_scalar("gamma", self.gamma, or_zero=True, learnable=True)
        if self.rho is None:
            _check_scalar("zeta", self.zeta, learnable=True)
            return
        _check_scalar("rho", self.rho)
        if not isinstance(self.gamma, dist.Distribution) and not is_traced(self.gamma) and self.gamma == 0:
            raise ValueError("With gamma=0, rho gives zeta=0, but zeta must be positive. Set zeta instead.")

    def _check_components(self) -> None:
        _check_choice("covariance", self.covariance, "full", "diagonal")
        _check_choice("missing", self.missing, "error", "impute")
        if self.family is not None:
            if not isinstance(self.family, Family):
                raise TypeError(f"family must be a sip.Family, got {self.family!r}.")
            unset = {"cov_scale": None, "cov_df": None, "covariance": "full", "missing": "error"}
            used = [name for name, default in unset.items() if str(getattr(self, name)) != str(default)]
            if used := used + ["standardize"] * self.standardize:
                raise ValueError(f"{', '.join(used)} apply to Gaussian components. Leave out with a family.")
            return
        if self.cov_df is not None:
            _check_scalar("cov_df", self.cov_df)
        if isinstance(self.cov_scale, dist.Distribution) or np.ndim(self.cov_scale) == 0:
            _check_scalar("cov_scale", self.cov_scale, learnable=True)
        else:
            _check_scale_matrix(self.cov_scale)

    def _capacity(self, requested: int | None) -> int:
        capacity = DEFAULT_CAPACITY if requested is None else as_count("max_components", requested)
        if isinstance(self.num_components, dist.Distribution):
            return capacity
        size = as_count("num_components", self.num_components)
        if requested is not None and capacity < size:
            raise ValueError(f"num_components={size} exceeds max_components={capacity}. Raise or omit it.")
        return size

    def replace(self, **changes: Any) -> "SIPMixture":
        """A copy with some settings changed. A new ``zeta`` drops ``rho``, and the reverse.

        >>> sip.SIPMixture(rho=2.0).replace(gamma=1.0, zeta=0.5).rho is None
        True
        """
        dropped = {"zeta": None, "rho": None} if changes.keys() & {"zeta", "rho"} else {}
        return SIPMixture(**{**self._given, **dropped, **changes})

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that build this model, with the defaults filled in."""
        return {name: getattr(self, name) for name in self._given}

    def __repr__(self) -> str:
        shown = (f"{name}={describe(value)}" for name, value in self.settings.items() if value is not None)
        return f"SIPMixture({', '.join(shown)})"

    def __call__(
        self,
        y: Any = None,
        covariates: Any = None,
        *,
        num_rows: int | None = None,
        num_columns: int | None = None,
    ) -> Array:
        """Run as a NumPyro model, and return the rows: observed ``y``, or latent ones of the given size."""
        return program.run(self, y, covariates, num_rows, num_columns)

    def _family(self, num_columns: int, num_covariates: int) -> ComponentFamily:
        if self.family is not None:
            return CustomFamily(self.family, num_columns, num_covariates)
        if num_covariates:
            raise ValueError("Gaussian components ignore covariates. Write a sip.Family that uses them.")
        diagonal = self.covariance == "diagonal"
        group = 1 if diagonal else num_columns
        df = max(3 * group - 3, 3) if self.cov_df is None else self.cov_df
        if not is_traced(df) and df <= group - 1:
            raise ValueError(
                f"cov_df must exceed D - 1 = {group - 1} for {group} columns, got {df}. Raise it."
            )
        scale = as_parameter(1.0 if isinstance(self.cov_scale, dist.Distribution) else self.cov_scale)
        if scale.ndim == 0:
            scale = scale * np.eye(num_columns)
        elif scale.shape != (num_columns, num_columns):
            raise ValueError(f"cov_scale has shape {scale.shape}, but the data has {num_columns} column(s).")
        return Gaussian(
            scale.diagonal()[:, None, None] if diagonal else scale[None], as_parameter(df), diagonal
        )

    def _prior(self, num_columns: int, num_covariates: int = 0) -> Prior:
        return Prior(
            family=self._family(num_columns, num_covariates),
            alpha=as_parameter(self.alpha),
            gamma=_number_or_hyperprior(self.gamma),
            zeta=_number_or_hyperprior(self.zeta),
            rho=_number_or_hyperprior(self.rho),
            cov_scale=Hyperprior(self.cov_scale) if isinstance(self.cov_scale, dist.Distribution) else None,
            log_size_base=self._log_sizes,
            capacity=self.max_components,
            sparse=isinstance(self.num_components, SparsePoisson),
            symmetric=self.symmetric,
        )

    def _data(self, y: Any, covariates: Any = None) -> Data:
        matrix = as_matrix(y)
        width = matrix.shape[1]
        if covariates is None and self.standardize:
            units = Units.of(matrix)
            return Data(units.standardize(matrix), units, width)
        if covariates is not None:
            extra = as_matrix(covariates, "covariates")
            if len(extra) != len(matrix):
                raise ValueError(
                    f"y has {len(matrix)} rows but covariates has {len(extra)}. They must match."
                )
            on_host = isinstance(matrix, np.ndarray) and isinstance(extra, np.ndarray)
            matrix = np.hstack([matrix, extra]) if on_host else jnp.hstack([matrix, extra])
        return Data(matrix, Units.identity(self._family(width, matrix.shape[1] - width).location_size), width)

    def _check_data(self, y: Table, covariates: Table | None = None) -> None:
        data_checks.check_gaps(y, self.missing == "impute")
        if covariates is not None:
            data_checks.check_gaps(covariates, False, "covariates")
        if self.family is None:
            data_checks.check_orientation(y, self.covariance == "full")
        data_checks.check_spread(y, self.standardize)
        family = self._family(y.values.shape[1], 0 if covariates is None else covariates.values.shape[1])
        if isinstance(family, CustomFamily):
            family.check(y.values)
        else:
            data_checks.warn_of_awkward_columns(y, self.standardize)
