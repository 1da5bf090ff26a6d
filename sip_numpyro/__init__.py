"""Repulsive mixture models for NumPyro: the SIP prior, and a sampler that learns the number of clusters."""

import importlib
from typing import Any

from . import data
from .distributions import (
    GaussianEnsemble,
    GeneralizedSelbergDirichlet,
    SelbergDirichlet,
    ShiftedGeometric,
    ShiftedPoisson,
    SparsePoisson,
)
from .families import Family
from .fitting.fit import fit
from .fitting.fit_map import fit_map
from .fitting.sensitivity import sensitivity
from .model.mixture import SIPMixture
from .posterior.posterior import Posterior, load
from .prior.calibration import calibrate_gamma, calibrate_rate, calibrate_zeta
from .prior.implied import prior_num_clusters
from .sampler.kernel import SIPKernel
from .tables.files.read_table import read_table

__version__ = "0.1.0"

__all__ = [
    "Family",
    "GaussianEnsemble",
    "GeneralizedSelbergDirichlet",
    "Posterior",
    "SIPKernel",
    "SIPMixture",
    "SelbergDirichlet",
    "ShiftedGeometric",
    "ShiftedPoisson",
    "SparsePoisson",
    "calibrate_gamma",
    "calibrate_rate",
    "calibrate_zeta",
    "data",
    "fit",
    "fit_map",
    "load",
    "plots",
    "prior_num_clusters",
    "read_table",
    "sensitivity",
]


def __getattr__(name: str) -> Any:
    """``sip.plots`` imports matplotlib, and ``sip.sklearn`` scikit-learn, only when it is first used."""
    if name in ("plots", "sklearn"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
