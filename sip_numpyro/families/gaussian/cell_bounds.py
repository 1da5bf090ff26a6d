"""Rounded cells and cells at a limit, which say only that a value lies in an interval."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...numerics.rows import STATIC
from ...system.arguments import namespace_of
from ...tables.columns import Columns
from ...tables.transforms import by_column, ranges
from ...tables.units import Units


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CellBounds:
    at_limits: Float[Any, "2 D"]  # what the cells at the floors and at the ceilings hold
    thresholds: Float[Any, "2 D"]  # the values behind those cells lie beyond these
    steps: Float[Any, " D"]  # in the data's units, or 0
    units: Units
    columns: tuple[int, ...] = dataclasses.field(metadata=STATIC)  # those that are censored
    transforms: tuple[str | None, ...] = dataclasses.field(metadata=STATIC)  # of those that have steps

    @classmethod
    def of(cls, columns: Columns) -> "CellBounds | None":
        if not any(columns.is_censored):
            return None
        xp = namespace_of(columns.floors, columns.ceilings, columns.lowest, columns.highest)
        half = columns.steps / 2
        limits = xp.stack([columns.floors, columns.ceilings])
        at_limits, thresholds = (
            xp.where(xp.isfinite(limits), columns.transformed(ends), limits)
            for ends in (limits, limits + np.stack([half, -half]))
        )
        transforms = tuple(
            name if step else None for name, step in zip(columns.transforms, half, strict=True)
        )
        censored = tuple(np.flatnonzero(columns.is_censored).tolist())
        return cls(at_limits, thresholds, columns.steps, Units.identity(columns.width), censored, transforms)

    def in_units(self, units: Units) -> "CellBounds":
        at_limits, thresholds = units.standardize(self.at_limits), units.standardize(self.thresholds)
        return dataclasses.replace(self, at_limits=at_limits, thresholds=thresholds, units=units)

    def _intervals(self, cells: Float[Array, "... D"]) -> tuple[Array, Array]:
        half = jnp.asarray(self.steps / 2, float)
        ends = cells - half / self.units.scale, cells + half / self.units.scale
        if not any(self.transforms):
            return ends
        recorded = by_column("inverse", self.transforms, self.units.restore(cells))
        lower, upper = (
            self.units.standardize(
                by_column("forward", self.transforms, jnp.clip(end, *ranges(self.transforms)))
            )
            for end in (recorded - half, recorded + half)
        )
        is_transformed = np.array([name is not None for name in self.transforms])
        return jnp.where(is_transformed, lower, ends[0]), jnp.where(is_transformed, upper, ends[1])

    def ends(self, block: Float[Array, "... D length"]) -> tuple[Array, Array]:
        """The ends of the values behind observed cells: equal for an exact cell, infinite for a NaN."""
        lower, upper = (end.mT for end in self._intervals(block.mT))
        (floors, ceilings), (below, above) = (
            jnp.asarray(x, float)[..., None] for x in (self.at_limits, self.thresholds)
        )
        # A cell at a limit may have been standardised in another order of operations than the limit.
        slack = (
            4 * jnp.finfo(block.dtype).eps * jnp.abs(block) + jnp.minimum(upper - block, block - lower) / 100
        )
        is_low, is_high = block - slack <= floors, block + slack >= ceilings
        lower, upper = jnp.where(is_high, above, lower), jnp.where(is_low, below, upper)
        is_missing = jnp.isnan(block)
        return jnp.where(is_low | is_missing, -jnp.inf, lower), jnp.where(
            is_high | is_missing, jnp.inf, upper
        )
