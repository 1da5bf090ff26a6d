"""The priors as NumPyro distributions."""

from .gaussian_ensemble import GaussianEnsemble
from .generalized_selberg_dirichlet import GeneralizedSelbergDirichlet
from .resolution_log_uniform import ResolutionLogUniform
from .selberg_dirichlet import SelbergDirichlet
from .shifted import ShiftedGeometric, ShiftedPoisson
from .sparse_poisson import SparsePoisson

__all__ = [
    "GaussianEnsemble",
    "GeneralizedSelbergDirichlet",
    "ResolutionLogUniform",
    "SelbergDirichlet",
    "ShiftedGeometric",
    "ShiftedPoisson",
    "SparsePoisson",
]
