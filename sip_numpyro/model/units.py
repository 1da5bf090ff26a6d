"""Between the data's units and the centred, scaled units in which the prior applies."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Units(NamedTuple):
    """NumPy input stays in NumPy and in float64, so a large offset costs no precision."""

    center: Any  # (D,)
    scale: Any  # (D,)

    @classmethod
    def of(cls, matrix: Any) -> "Units":
        xp: Any = np if isinstance(matrix, np.ndarray) else jnp
        center = xp.nanmean(matrix, 0)
        return cls(center, xp.sqrt(xp.nanmean((matrix - center) ** 2, 0)))

    @classmethod
    def identity(cls, size: int) -> "Units":
        return cls(np.zeros(size), np.ones(size))

    def standardize(self, matrix: Any) -> Any:
        return (matrix - self.center) / self.scale

    def restore(self, matrix: Any) -> Any:
        return self.center + self.scale * matrix

    def _spreads(self, sites: Mapping[str, Any], power: int) -> dict[str, Any]:
        scale = self.scale**power
        factors = {"covariances": scale[:, None] * scale, "variances": scale**2}
        return {name: sites[name] * factor for name, factor in factors.items() if name in sites}

    def restore_sites(self, sites: Mapping[str, Any]) -> dict[str, Any]:
        return {**sites, "means": self.restore(sites["means"]), **self._spreads(sites, 1)}

    def standardize_sites(self, sites: Mapping[str, Any]) -> dict[str, Any]:
        means = {"means": self.standardize(sites["means"])} if "means" in sites else {}
        return {**sites, **means, **self._spreads(sites, -1)}
