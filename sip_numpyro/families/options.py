"""The settings that choose a family, and the families that have a name. Nothing here imports JAX."""

from typing import Any, NamedTuple

# Each entry names a class, as "module:class" within this package.
SHAPES = {
    "student_t": "gaussian.student_t:StudentT",
    "skewed": "gaussian.skewed:Skewed",
}
COVARIANCES = {
    "full": "gaussian.wishart:Full",
    "diagonal": "gaussian.wishart:Diagonal",
    "tied": "gaussian.tied:Tied",
    "spherical": "gaussian.spherical:Spherical",
}
COLUMN_TYPES = {
    "count": "counts:Counts",
    "categorical": "categories:Categories",
}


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


def check_names(options: Options) -> None:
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
