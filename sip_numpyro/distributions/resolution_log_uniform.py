"""The default prior on the scale of the covariances."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import LogUniform

# Single precision cannot hold a standardised cluster that is narrower than the root of this.
LOWEST = 1e-10


class ResolutionLogUniform(LogUniform):
    """A log-uniform prior whose lower bound a mixture lowers to the squared resolution of each column.

    The bound keeps tied values from collapsing a cluster to a point, which finer data does not need.
    """

    def at_resolution(self, resolution: Any) -> LogUniform:
        xp: Any = np if isinstance(resolution, np.ndarray | np.generic) else jnp
        return LogUniform(xp.clip(resolution**2, LOWEST, self.low), self.high, validate_args=False)
