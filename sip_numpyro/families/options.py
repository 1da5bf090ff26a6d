"""The settings that choose a family, and the families that have a name. Nothing here imports JAX."""

from typing import Any, NamedTuple

from ..system.arguments import check_setting, is_traced

# Each entry names a class, as "module:class" within this package. It has ``build(options, columns)``.
SHAPES = {
    "student_t": "gaussian.student_t:StudentT",
    "skewed": "gaussian.skew.skewed:Skewed",
}
COVARIANCES = ("full", "diagonal", "tied", "spherical")
CORRELATED = ("full", "tied")  # the covariances that join the measured columns in one group
COLUMN_TYPES = {
    "count": "counts:Counts",
    "categorical": "categories:Categories",
}
BY_COLUMN = ("column_types", "limits", "resolution", "transforms")


class Options(NamedTuple):
    """The keywords of ``SIPMixture`` that concern its components."""

    family: Any = None
    covariance: str = "full"
    cov_scale: Any = None
    cov_df: Any = None
    cov_factor: bool | None = None
    standardize: bool | None = None
    missing: str = "error"
    column_types: Any = None
    limits: Any = None
    resolution: Any = None
    transforms: Any = None


def is_users_own(family: Any) -> bool:
    return not isinstance(family, str | None)


def degrees_of_freedom(cov_df: Any, group_size: int) -> Any:
    df = max(3 * group_size - 3, 3) if cov_df is None else cov_df
    if not is_traced(df) and df <= group_size - 1:
        raise ValueError(
            f"cov_df must exceed D - 1 = {group_size - 1} for {group_size} columns, got {df}. Raise it."
        )
    return df


def check_options(options: Options) -> None:
    if not (isinstance(options.missing, str) and options.missing in ("error", "impute")):
        raise ValueError(f"missing must be 'error' or 'impute', got {options.missing!r}.")
    if options.cov_df is not None:
        check_setting("cov_df", options.cov_df)
    if not (isinstance(options.covariance, str) and options.covariance in COVARIANCES):
        raise ValueError(
            f"covariance must be {' or '.join(map(repr, COVARIANCES))}, got {options.covariance!r}."
        )
    if not isinstance(options.family, str):
        return
    if options.family not in SHAPES:
        raise ValueError(
            f"family must be {', '.join(map(repr, SHAPES))} or a sip.Family, got {options.family!r}. Leave "
            "it out for Gaussian clusters."
        )
    # A skew moves with its column's scale, which each cluster must therefore have for itself.
    if options.family == "skewed" and options.covariance not in ("full", "diagonal"):
        raise ValueError(
            f"covariance={options.covariance!r} does not work with family='skewed'. Use \"full\" or "
            '"diagonal".'
        )
