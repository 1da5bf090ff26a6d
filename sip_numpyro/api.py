"""The public names. The package imports this module, and with it JAX, when one is first used."""

from .advice.suggest import suggest_model
from .distributions import (
    GaussianEnsemble,
    GeneralizedSelbergDirichlet,
    SelbergDirichlet,
    ShiftedGeometric,
    ShiftedPoisson,
    SparsePoisson,
)
from .families.assembly import Family
from .fitting.fit import fit
from .fitting.fit_map import fit_map
from .fitting.sensitivity import sensitivity
from .fitting.sizes import compare_sizes
from .model.mixture import SIPMixture
from .posterior.from_allocations import from_allocations
from .posterior.posterior import Posterior, load
from .prior.calibration import calibrate_gamma, calibrate_rate, calibrate_zeta
from .prior.implied import prior_num_clusters
from .sampler.kernel import SIPKernel
from .system.caution import (
    CapacityWarning,
    ConvergenceWarning,
    DataWarning,
    MisfitWarning,
    RelabellingWarning,
)
from .tables.files.read_table import read_table
