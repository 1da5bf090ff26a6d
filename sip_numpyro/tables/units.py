"""Between the data's units and the centred, scaled units in which the prior applies."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..system.arguments import namespace_of


class Units(NamedTuple):
    """NumPy input stays in NumPy and in float64, so a large offset costs no precision."""

    center: Float[Any, " columns"]
    scale: Float[Any, " columns"]
    location: Any = None  # the Units of the locations, where those do not follow from the columns'

    @classmethod
    def of(cls, matrix: Float[Any, "rows columns"]) -> "Units":
        xp = namespace_of(matrix)
        center = xp.nanmean(matrix, 0)
        return cls(center, xp.sqrt(xp.nanmean((matrix - center) ** 2, 0)))

    @classmethod
    def identity(cls, size: int) -> "Units":
        return cls(np.zeros(size), np.ones(size))

    def usable(self) -> "Units":
        """For scoring rows, which works in any units, even if a column is constant or was never seen."""
        xp = namespace_of(self.scale)
        return self._replace(
            center=xp.nan_to_num(self.center), scale=xp.where(self.scale > 0, self.scale, 1.0)
        )

    def select(self, columns: tuple[int, ...]) -> "Units":
        chosen = np.array(columns, int)
        return Units(self.center[chosen], self.scale[chosen])

    def first(self, count: int) -> "Units":
        return Units(self.center[:count], self.scale[:count])

    def standardize(self, matrix: Float[Any, "... columns"]) -> Float[Any, "... columns"]:
        return (matrix - self.center) / self.scale

    def restore(self, matrix: Float[Any, "... columns"]) -> Float[Any, "... columns"]:
        return self.center + self.scale * matrix
