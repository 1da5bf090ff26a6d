"""The default prior on the scale of the covariances."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import LogUniform

# Single precision cannot hold a standardised cluster that is narrower than the root of this.
LOWEST = 1e-10
# Half the resolution of a normal column.
FINE = 0.15


class ResolutionLogUniform(LogUniform):
    """A log-uniform prior whose lower bound a mixture lowers for each column of fine resolution.

    The bound keeps a cluster from collapsing onto tied values, or onto a relation between columns. Where a
    column's values lie in narrow groups, it must be below their variance.
    """

    def at_resolution(self, resolution: Any) -> LogUniform:
        xp: Any = np if isinstance(resolution, np.ndarray | np.generic) else jnp
        lowered = xp.clip((resolution / 4) ** 2, LOWEST, self.low)
        return LogUniform(xp.where(resolution < FINE, lowered, self.low), self.high, validate_args=False)
