"""The settings of a mixture: their defaults and their checks. ``SIPMixture`` documents them."""

import copy
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self, TypeAlias, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike
from numpyro import distributions as dist

from ..distributions import SparsePoisson
from ..distributions.hyperprior import Hyperprior
from ..families.assembly import Family, complete
from ..families.options import BY_COLUMN, Options
from ..system.arguments import is_traced
from ..tables.keywords import checked_limits, checked_resolution, checked_transforms, checked_types
from . import size_prior
from .checks import capacity_of, check_repulsions

DEFAULT_ZETA = 0.1
DEFAULT_MEAN_GAMMA = 0.25

T = TypeVar("T")
Number: TypeAlias = float | jax.Array  # within a larger model, another site's value
ByColumn: TypeAlias = Mapping[str, T] | Mapping[int, T] | Mapping[str | int, T]  # by name or position
ColumnType: TypeAlias = Literal["continuous", "rounded", "count", "categorical"]
Transform: TypeAlias = Literal["log", "log1p", "sqrt", "logit"]


def describe(value: Any) -> str:
    """A setting as one would type it."""
    if isinstance(value, dist.Distribution):
        arguments = {"rate": value.rate} if isinstance(value, SparsePoisson) else value.get_args()
        return f"{type(value).__name__}({', '.join(map(describe, arguments.values()))})"
    if isinstance(value, str | bool | dict):
        return repr(value)
    if isinstance(value, Family):
        return "Family(...)"
    if is_traced(value):
        return "..."
    return f"{float(value):g}" if np.ndim(value) == 0 else str(np.asarray(value).tolist())


class Settings:
    def __init__(
        self,
        *,
        alpha: Number = 1.0,
        gamma: Number | dist.Distribution | None = None,
        zeta: Number | dist.Distribution | None = None,
        rho: Number | None = None,
        num_components: int | dist.Distribution | None = None,
        max_components: int | None = None,
        symmetric: bool = True,
        cov_scale: ArrayLike | Sequence[Sequence[float]] | dist.Distribution | None = None,
        cov_df: Number | None = None,
        cov_factor: bool | None = None,
        covariance: Literal["full", "diagonal", "tied", "spherical"] = "full",
        standardize: bool | None = None,
        missing: Literal["error", "impute"] = "error",
        family: Literal["student_t", "skewed"] | Family | None = None,
        column_types: ColumnType | ByColumn[str] | None = None,
        limits: ByColumn[tuple[float | None, float | None]] | None = None,
        resolution: float | ByColumn[float] | None = None,
        transforms: Transform | ByColumn[str] | None = None,
    ) -> None:
        self._given = {name: value for name, value in locals().items() if name != "self"}
        self.fitted_tables: dict[bytes, Any] = {}  # see ``fitted``
        self.alpha, self.rho, self.symmetric = alpha, rho, bool(symmetric)
        self.gamma = dist.Gamma(2.0, 2 / DEFAULT_MEAN_GAMMA) if gamma is None else gamma
        self.zeta = DEFAULT_ZETA if zeta is None and rho is None else zeta
        check_repulsions(alpha, gamma, zeta, rho)

        self.column_types, self.limits = checked_types(column_types), checked_limits(limits)
        self.resolution, self.transforms = checked_resolution(resolution), checked_transforms(transforms)
        self._given |= {name: getattr(self, name) for name in BY_COLUMN}
        options = Options(**{name: self._given[name] for name in Options._fields})
        options = complete(options)
        self.cov_factor = options.cov_factor
        self.family, self.covariance, self.missing = options.family, options.covariance, options.missing
        self.cov_scale = options.cov_scale
        self.cov_df = options.cov_df
        self.standardize = bool(options.standardize)

        self.num_components = SparsePoisson(3.0) if num_components is None else num_components
        self.max_components = capacity_of(num_components, max_components)
        log_size_masses(self)  # refuses a prior that the sampler cannot use

    def _replace(self, **values: Any) -> Self:
        """For values that need no check. Unlike a new model, the copy remembers the same fitted tables."""
        changed = copy.copy(self)
        vars(changed).update(values, _given=self._given | values)
        return changed


def options_of(model: Settings) -> Options:
    return Options(**{name: getattr(model, name) for name in Options._fields})


def typed_settings(model: Settings) -> dict[str, Any] | None:
    """The keywords that differ from their defaults, or None if one is more than words and numbers."""
    defaults, given = inspect.signature(Settings).parameters, model._given  # noqa: SLF001
    if not all(isinstance(value, str | int | float | dict | None) for value in given.values()):
        return None
    return {name: value for name, value in given.items() if value != defaults[name].default}


def left_to_default(model: Settings) -> set[str]:
    return {name for name, value in model._given.items() if value is None}  # noqa: SLF001


def among_other_sites(model: Settings) -> Settings:
    """By default a ``Family`` is then not standardised: its rows or its likelihood may depend on them."""
    if not (isinstance(model.family, Family) and "standardize" in left_to_default(model)):
        return model
    changed = copy.copy(model)
    changed.standardize = False
    return changed


def unheeded_gamma(model: Settings) -> list[str]:
    """A note, if gamma was raised under a prior on the number of components that does not respond to it."""
    prior, gamma = model.num_components, model.gamma
    if not isinstance(prior, dist.Distribution) or isinstance(prior, SparsePoisson):
        return []
    typical = Hyperprior(gamma).typical_value() if isinstance(gamma, dist.Distribution) else gamma
    if "gamma" in left_to_default(model) or not typical > 1.2 * DEFAULT_MEAN_GAMMA:
        return []
    return [
        f"Under num_components={describe(prior)}, a larger gamma makes the weights unequal but does not "
        "lower the number of clusters, and may raise it. For the paper's sparsity use SparsePoisson, the "
        "default."
    ]


def log_size_masses(model: Settings) -> Any:
    """For 1, ..., K components, unnormalised; None if their number is fixed."""
    random = isinstance(model.num_components, dist.Distribution)
    return size_prior.tabulate(model.num_components, model.max_components) if random else None
