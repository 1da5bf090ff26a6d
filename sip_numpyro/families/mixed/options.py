"""From the user's settings and the types of the columns to the parts."""

import numpy as np
from jax import numpy as jnp

from ...distributions.simplexes import Segments
from ...tables.columns import Columns
from ..gaussian.wishart import Diagonal, Full, Wishart
from ..parts import Part
from ..protocol import Options
from .categories import Categories
from .counts import Counts
from .measures import Measures
from .skewed import Skewed
from .student_t import StudentT

SHAPES: dict[str | None, type[Measures]] = {None: Measures, "student_t": StudentT, "skewed": Skewed}
CORES: dict[str, type[Wishart]] = {"full": Full, "diagonal": Diagonal}


def core_class(options: Options) -> type[Wishart]:
    if options.covariance not in CORES:
        used = (
            f"family={options.family!r}"
            if options.family
            else "limits"
            if options.limits
            else "rounded, count or categorical columns"
        )
        raise ValueError(
            f'covariance={options.covariance!r} does not work with {used}. Use "full" or "diagonal".'
        )
    return CORES[options.covariance]


def parts_of(options: Options, columns: Columns) -> tuple[Part, ...]:
    parts: list[Part] = []
    if measured := columns.where("continuous", "rounded"):
        core = core_class(options).build(options, Columns.continuous(len(measured)), 0)
        parts.append(SHAPES[options.family].of(core, columns, measured))
    elif options.family:
        raise ValueError(
            f"family={options.family!r} shapes continuous and rounded columns, but there are none. Leave it "
            "out."
        )
    if counted := columns.where("count"):
        means = columns.mean_counts[np.array(counted)] if options.standardize else np.ones(len(counted))
        parts.append(Counts(counted, (np if isinstance(means, np.ndarray) else jnp).log(means)))
    if categorical := columns.where("categorical"):
        parts.append(Categories(categorical, Segments(tuple(columns.num_levels[c] for c in categorical))))
    return tuple(parts)
