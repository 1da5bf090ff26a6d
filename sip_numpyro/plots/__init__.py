"""Figures in matplotlib. Each function draws on the given axes, or on new ones, and returns them."""

from .data_space import clusters
from .density import density
from .panels import overview, sensitivity_counts, sensitivity_similarity
from .partition_space import num_clusters, similarity
from .prior import dispersion, ternary
from .profiles import profiles
from .sizes import sizes
from .traces import traces
from .tree import tree

__all__ = [
    "clusters",
    "density",
    "dispersion",
    "num_clusters",
    "overview",
    "profiles",
    "sensitivity_counts",
    "sensitivity_similarity",
    "similarity",
    "sizes",
    "ternary",
    "traces",
    "tree",
]
