"""The settings of the covariances' prior: their defaults and their checks."""

from typing import Any

import numpy as np
from jaxtyping import Float
from numpyro import distributions as dist

from ....distributions import ResolutionLogUniform
from ....system.arguments import as_parameter, check_setting, is_traced
from ...options import Options


def _check_scale_matrix(matrix: Any) -> None:
    if is_traced(matrix):
        return
    matrix = np.asarray(matrix, float)
    square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] and np.isfinite(matrix).all()
    if not (square and np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0):
        raise ValueError("cov_scale must be a positive number or a symmetric, positive definite matrix.")


def complete(options: Options, correlated: bool) -> Options:
    cov_scale = ResolutionLogUniform(0.05, 100.0) if options.cov_scale is None else options.cov_scale
    if isinstance(cov_scale, dist.Distribution) or np.ndim(cov_scale) == 0:
        check_setting("cov_scale", cov_scale, learnable=True)
    else:
        _check_scale_matrix(cov_scale)
    cov_factor = (
        correlated and options.cov_scale is None if options.cov_factor is None else bool(options.cov_factor)
    )
    if cov_factor and not (correlated and isinstance(cov_scale, dist.Distribution)):
        raise ValueError("cov_factor needs full or tied covariances and a learned cov_scale. Leave it out.")
    return options._replace(
        cov_factor=cov_factor,
        cov_scale=cov_scale,
        standardize=options.standardize is None or bool(options.standardize),
    )


def scale_matrix(cov_scale: Any, num_columns: int) -> Float[Any, "D D"]:
    """A learned scale multiplies the identity."""
    scale = as_parameter(1.0 if isinstance(cov_scale, dist.Distribution) else cov_scale)
    if scale.ndim and scale.shape != (num_columns, num_columns):
        raise ValueError(f"cov_scale has shape {scale.shape}, but the data has {num_columns} column(s).")
    return scale if scale.ndim else scale * np.eye(num_columns)
