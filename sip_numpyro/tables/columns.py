"""How each column is modelled: its type, its limits, its resolution and its transform.

A cell is *recorded* in the data's units. Behind it is an *exact* value on the transformed scale, which is the
one that the components describe.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..system.arguments import namespace_of
from .resolution import finest_scales, spaced_rows
from .transforms import TRANSFORMS, by_column

MEASURED = ("continuous", "rounded")
NUM_STATIC_FIELDS = 4


def _limit(cells: Any, side: int, given: float | None, kind: str, step: float, transform: str | None) -> Any:
    """A column's floor for the side 0, and its ceiling for the side 1."""
    xp, edge = namespace_of(cells), (TRANSFORMS[transform].low, TRANSFORMS[transform].high)[side]
    if given is not None:
        return (max, min)[side](given, edge)
    if kind == "rounded" and len(cells):
        return (xp.maximum, xp.minimum)[side]((xp.nanmin, xp.nanmax)[side](cells), edge)
    # Where a transform's range ends, a cell can only be censored. Under a square root, that is a 0.
    if xp is np and (cells < edge if side == 0 else cells > edge).any():
        return (-np.inf, np.inf)[side]  # such cells are refused
    is_reached = step > 0 or (transform == "sqrt" and xp is np and (cells == edge).any())
    return edge if is_reached else (-np.inf, np.inf)[side]


def _last_inside(cells: Any, side: int, limit: Any, step: float, transform: str | None) -> Any:
    """The limit, unless the transform takes it to infinity. Then it is half a step further in."""
    if transform in (None, "sqrt"):
        return limit
    xp, sign = namespace_of(cells, limit), (1, -1)[side]
    edge = (TRANSFORMS[transform].low, TRANSFORMS[transform].high)[side]
    if np.isinf(edge):
        return limit
    distances = sign * (cells - edge)
    nearest = step or xp.min(xp.where(distances > 0, distances, np.inf), initial=np.inf if len(cells) else 0)
    return xp.where(limit == edge, edge + sign * nearest / 2, limit)


class Columns(NamedTuple):
    """In the data's units. NumPy stays NumPy."""

    kinds: tuple[str, ...]
    num_levels: tuple[int, ...]  # 0 unless categorical
    is_censored: tuple[bool, ...]  # whether some cells stand for intervals
    transforms: tuple[str | None, ...]
    floors: Float[Any, " columns"]  # the limits, or the ends of a rounded column's scale
    ceilings: Float[Any, " columns"]
    lowest: Float[Any, " columns"]  # a cell at or past these is censored; mostly they are the limits
    highest: Float[Any, " columns"]
    steps: Float[np.ndarray, " columns"]  # the width of a cell's interval; 0 if it is exact
    origins: Float[Any, " columns"]  # of the grid to which predictions are rounded
    mean_counts: Float[Any, " columns"]  # 1 unless a count
    finest_scales: Float[Any, " columns"]  # after the transform; infinite before any data is seen

    @classmethod
    def continuous(cls, width: int, transforms: Sequence[str | None] = ()) -> "Columns":
        return cls.of(np.zeros((0, width)), {}, {}, {}, transforms=dict(enumerate(transforms)))

    @classmethod
    def of(
        cls,
        matrix: Float[Any, "rows columns"],
        kinds: Mapping[int, str],
        limits: Mapping[int, tuple],
        levels: Mapping[int, Sequence],
        steps: Mapping[int, float] = {},
        transforms: Mapping[int, str | None] = {},
    ) -> "Columns":
        def describe(column: int) -> tuple:
            cells = matrix[:, column]
            pair = limits.get(column, (None, None))
            transform = transforms.get(column)
            kind = "categorical" if column in levels else kinds.get(column, "continuous")
            step = steps.get(column) or float(kind == "rounded")
            ends = [_limit(cells, side, pair[side], kind, step, transform) for side in (0, 1)]
            inside = [_last_inside(cells, side, ends[side], step, transform) for side in (0, 1)]
            is_censored = step > 0 or bool(np.isfinite(ends).any())
            top = xp.nanmax(cells) if steps.get(column) and len(cells) else 0.0
            origin = step and top - xp.round(top / step) * step
            mean_count = xp.nanmean(cells) + 1 / len(cells) if kind == "count" and len(cells) else 1.0
            num_levels = len(levels.get(column, ()))
            return kind, num_levels, is_censored, transform, *ends, *inside, step, origin, mean_count

        xp = namespace_of(matrix)
        fields = list(zip(*map(describe, range(matrix.shape[1])), strict=True))
        numbers = (namespace_of(*field).array(field, float) for field in fields[NUM_STATIC_FIELDS:])
        columns = cls(*fields[:NUM_STATIC_FIELDS], *numbers, None)  # type: ignore[arg-type, call-arg]
        inside = xp.where(columns.within_limits(rows := spaced_rows(matrix)), rows, np.nan)
        return columns._replace(finest_scales=finest_scales(by_column("forward", columns.transforms, inside)))

    @property
    def width(self) -> int:
        return len(self.kinds)

    @property
    def is_plain(self) -> bool:
        """Whether every cell is an exact measurement."""
        return set(self.kinds) <= {"continuous"} and not any(self.is_censored)

    @property
    def is_transformed(self) -> bool:
        return any(self.transforms)

    def select(self, chosen: tuple[int, ...]) -> "Columns":
        words = (tuple(field[column] for column in chosen) for field in self[:NUM_STATIC_FIELDS])
        arrays: tuple[Any, ...] = self[NUM_STATIC_FIELDS:]
        numbers = (field[np.array(chosen)] for field in arrays)
        return Columns(*words, *numbers)  # type: ignore[arg-type]

    def where(self, *kinds: str) -> tuple[int, ...]:
        return tuple(position for position, kind in enumerate(self.kinds) if kind in kinds)

    def within_limits(self, matrix: Float[Any, "rows columns"]) -> Bool[Any, "rows columns"]:
        return (matrix > self.lowest) & (matrix < self.highest)

    def clipped(self, matrix: Float[Any, "rows columns"]) -> Float[Any, "rows columns"]:
        """Recorded cells held at the limits, since how far one lies past them says nothing."""
        if not any(self.is_censored):
            return matrix
        return namespace_of(matrix, self.floors).clip(matrix, self.floors, self.ceilings)

    def transformed(self, matrix: Float[Any, "rows columns"]) -> Float[Any, "rows columns"]:
        """Recorded cells on the scale of the exact values."""
        if any(self.is_censored):
            matrix = namespace_of(matrix, self.lowest).clip(matrix, self.lowest, self.highest)
        return by_column("forward", self.transforms, matrix)

    def recorded(self, exact: Float[Any, "... cells"], columns: Any = slice(None)) -> Float[Any, "... cells"]:
        """Exact values as they would be recorded: in the data's units, rounded, and held at the limits."""
        values = by_column("inverse", self.transforms, exact, columns)
        if not any(self.is_censored):
            return values
        xp = namespace_of(values, self.floors, self.lowest, self.origins, columns)
        floors, ceilings, lowest, highest, steps, origins = (
            xp.asarray(field)[columns]
            for field in (self.floors, self.ceilings, self.lowest, self.highest, self.steps, self.origins)
        )
        rounded = origins + xp.round((values - origins) / xp.where(steps > 0, steps, 1)) * steps
        values = xp.where(steps > 0, rounded, values)
        slack = steps / 1000  # for the grid's own rounding error
        return xp.where(
            values <= lowest + slack, floors, xp.where(values >= highest - slack, ceilings, values)
        )

    def log_slopes(self, matrix: Float[Any, "rows columns"]) -> Float[Any, "rows columns"]:
        """Of each cell's transform, and 0 where the cell is missing or at a limit."""
        xp, inside = namespace_of(matrix, self.lowest), self.within_limits(matrix)
        return xp.where(inside, by_column("log_slope", self.transforms, xp.where(inside, matrix, 0.5)), 0.0)

    def log_jacobians(self, matrix: Float[Any, "rows columns"], scales: Float[Any, " columns"]) -> Any:
        """What takes each row's log density to the data's units, from exact values divided by ``scales``.

        An interval's probability is divided by its width, so that it compares with a density. A cell at a
        limit keeps its probability, and so do counts and levels.
        """
        xp = namespace_of(matrix, scales, self.lowest)
        if self.is_plain and not self.is_transformed:  # the matrix may then have covariates too
            return xp.where(xp.isnan(matrix), 0.0, -xp.log(scales)).sum(1)
        counted = np.isin(self.kinds, MEASURED) & self.within_limits(matrix)
        of_exact = self.log_slopes(matrix) - xp.log(scales)
        of_cells = xp.where(self.steps > 0, -np.log(np.where(self.steps > 0, self.steps, 1)), of_exact)
        return xp.where(counted, of_cells, 0.0).sum(1)
