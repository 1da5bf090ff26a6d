"""Repulsive mixture models for NumPyro: the SIP prior, and a sampler that learns the number of clusters."""

import importlib
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from .system.version import __version__ as __version__

if TYPE_CHECKING:
    from . import data, plots
    from .api import *  # noqa: F403


__all__ = [
    "CapacityWarning",
    "ConvergenceWarning",
    "DataWarning",
    "Family",
    "GaussianEnsemble",
    "GeneralizedSelbergDirichlet",
    "MisfitWarning",
    "Posterior",
    "RelabellingWarning",
    "SIPKernel",
    "SIPMixture",
    "SelbergDirichlet",
    "ShiftedGeometric",
    "ShiftedPoisson",
    "SparsePoisson",
    "calibrate_gamma",
    "calibrate_rate",
    "calibrate_zeta",
    "compare_sizes",
    "data",
    "fit",
    "fit_map",
    "from_allocations",
    "load",
    "plots",
    "prior_num_clusters",
    "read_table",
    "sensitivity",
    "suggest_model",
]


def __getattr__(name: str) -> Any:
    """JAX, matplotlib and scikit-learn are slow to import, so each waits until a name needs it."""
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return importlib.import_module(f".{name}", __name__)
    if name in __all__:
        return globals().setdefault(name, getattr(importlib.import_module(".api", __name__), name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
