"""How each column is modelled: its type and its limits, from the user's settings and the data."""

import dataclasses
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .resolution import resolutions
from .table import Table, listed

KINDS = ("continuous", "rounded", "count", "categorical")
# A categorical column may have this many levels, or half as many as it has cells.
FEW_LEVELS = 20


def checked_types(column_types: Any) -> str | dict[Any, str] | None:
    if column_types is None:
        return None
    if not isinstance(column_types, str | Mapping):
        raise TypeError(
            f'column_types must be one word or a dict, such as {{"visits": "count"}}, got {column_types!r}.'
        )
    for kind in [column_types] if isinstance(column_types, str) else column_types.values():
        if not (isinstance(kind, str) and kind in KINDS):
            raise ValueError(f"column_types has the unknown type {kind!r}. Use {listed(KINDS)}.")
    return column_types if isinstance(column_types, str) else _with_plain_keys(column_types)


def checked_limits(limits: Any) -> dict[Any, tuple[float | None, float | None]] | None:
    if limits is None:
        return None
    example = 'such as {"cd4": (None, 7.5)}'
    if not isinstance(limits, Mapping):
        raise TypeError(f"limits must be a dict of (floor, ceiling) by column, {example}, got {limits!r}.")
    pairs = {}
    for column, pair in limits.items():
        is_pair = isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
        if not (is_pair and all(end is None or (isinstance(end, Real) and end == end) for end in pair)):
            raise ValueError(
                f"The limits of {column!r} must be two numbers or None, {example}, got {pair!r}."
            )
        floor, ceiling = (-np.inf if pair[0] is None else pair[0], np.inf if pair[1] is None else pair[1])
        if floor >= ceiling:
            raise ValueError(
                f"The limits of {column!r}, {tuple(pair)}, are in the wrong order. Give (floor, ceiling), "
                "with the floor below the ceiling."
            )
        pairs[column] = tuple(float(end) if np.isfinite(end) else None for end in (floor, ceiling))
    return _with_plain_keys(pairs)


def _with_plain_keys(settings: Mapping) -> dict:
    return {int(key) if isinstance(key, Integral) else str(key): value for key, value in settings.items()}


def by_position(settings: Any, names: Sequence[str] | None, width: int, keyword: str) -> dict[int, Any]:
    """``settings`` holds one word for all columns, or something for some names or positions."""
    if isinstance(settings, str):
        return dict.fromkeys(range(width), settings)
    found: dict[int, Any] = {}
    for key, value in (settings or {}).items():
        # A DataFrame's columns may be named by numbers, which then count as names.
        position = names.index(str(key)) if names and str(key) in names else key
        if not (isinstance(position, int) and -width <= position < width):
            known = f"The columns are {listed(names, 30)}" if names else "The columns have no names"
            raise ValueError(
                f"{keyword} names {key!r}, which is not a column. {known}; positions run from 0 to "
                f"{width - 1}."
            )
        if position % width in found:
            raise ValueError(f"{keyword} names the column {key!r} twice, by name and by position. Drop one.")
        found[position % width] = value
    return found


class Columns(NamedTuple):
    """In the data's units. NumPy stays NumPy."""

    kinds: tuple[str, ...]
    num_levels: tuple[int, ...]  # 0 unless categorical
    is_censored: tuple[bool, ...]  # rounded or censored
    floors: Float[Any, " columns"]  # the limits, or the ends of a rounded column's scale
    ceilings: Float[Any, " columns"]
    mean_counts: Float[Any, " columns"]  # 1 unless a count
    resolutions: Float[Any, " columns"]  # infinite before any data is seen

    @classmethod
    def continuous(cls, width: int) -> "Columns":
        return cls.of(np.zeros((0, width)), {}, {}, {})

    @classmethod
    def of(
        cls,
        matrix: Float[Any, "rows columns"],
        kinds: Mapping[int, str],
        limits: Mapping[int, tuple],
        levels: Mapping[int, Sequence],
    ) -> "Columns":
        positions, xp = range(matrix.shape[1]), np if isinstance(matrix, np.ndarray) else jnp
        types = tuple("categorical" if c in levels else kinds.get(c, "continuous") for c in positions)
        pairs = [limits.get(column, (None, None)) for column in positions]

        def end(column: int, side: int) -> Any:
            if pairs[column][side] is not None:
                return pairs[column][side]
            if types[column] == "rounded" and len(matrix):
                return (xp.nanmin, xp.nanmax)[side](matrix[:, column])
            return (-np.inf, np.inf)[side]

        def mean_count(column: int) -> Any:
            counted = types[column] == "count" and len(matrix)
            return xp.nanmean(matrix[:, column]) + 1 / len(matrix) if counted else 1.0

        floors, ceilings = (xp.array([end(column, side) for column in positions], float) for side in (0, 1))
        return cls(
            kinds=types,
            num_levels=tuple(len(levels.get(column, ())) for column in positions),
            is_censored=tuple(types[c] == "rounded" or pairs[c] != (None, None) for c in positions),
            floors=floors,
            ceilings=ceilings,
            mean_counts=xp.array([mean_count(column) for column in positions], float),
            resolutions=resolutions(matrix, floors, ceilings),
        )

    @property
    def width(self) -> int:
        return len(self.kinds)

    @property
    def is_plain(self) -> bool:
        return set(self.kinds) <= {"continuous"} and not any(self.is_censored)

    def select(self, chosen: tuple[int, ...]) -> "Columns":
        words = (tuple(field[column] for column in chosen) for field in self[:3])
        return Columns(*words, *(field[np.array(chosen)] for field in self[3:]))  # type: ignore[arg-type]

    def where(self, *kinds: str) -> tuple[int, ...]:
        return tuple(position for position, kind in enumerate(self.kinds) if kind in kinds)

    def have_density(self, matrix: Float[Any, "rows columns+covariates"]) -> Any:
        """Whether each cell has a density, which depends on its unit, and not a probability."""
        xp: Any = np if isinstance(matrix, np.ndarray) and isinstance(self.floors, np.ndarray) else jnp
        if self.is_plain:
            return ~xp.isnan(matrix)
        return (
            np.array([k == "continuous" for k in self.kinds])
            & (matrix > self.floors)
            & (matrix < self.ceilings)
        )

    def observed(
        self, values: Float[Any, "... cells"], columns: Any = slice(None)
    ) -> Float[Any, "... cells"]:
        """Exact values as they would be recorded: rounded, and held at the limits."""
        if not any(self.is_censored):
            return values
        xp: Any = np if isinstance(values, np.ndarray) and isinstance(self.floors, np.ndarray) else jnp
        is_rounded = xp.array([kind == "rounded" for kind in self.kinds])[columns]
        floors, ceilings = xp.asarray(self.floors)[columns], xp.asarray(self.ceilings)[columns]
        return xp.clip(xp.where(is_rounded, xp.round(values), values), floors, ceilings)


def check_limits_apply(kinds: Mapping[int, str], limits: Mapping[int, tuple], names: Sequence[Any]) -> None:
    for column, pair in limits.items():
        kind = kinds.get(column)
        if kind in ("count", "categorical"):
            remedy = 'Make it "rounded", or leave them out.' if kind == "count" else "Leave them out."
            raise ValueError(f"limits do not work on the {kind} column {names[column]!r}. {remedy}")
        if kind == "rounded" and any(end is not None and end % 1 for end in pair):
            raise ValueError(
                f"The limits of the rounded column {names[column]!r} are the ends of its scale, so they must "
                f"be whole numbers, got {pair}."
            )


def check_cells(table: Table, columns: Columns) -> None:
    """Of the rows that are fitted, and of new ones."""
    for column in columns.where("rounded", "count"):
        values, kind, name = table.values[:, column], columns.kinds[column], table.labels[column]
        if kind == "count" and (values < 0).any():
            raise ValueError(
                f"The count column {name!r} is negative in row {(values < 0).argmax()}: "
                f"{np.nanmin(values):g}. "
                'Make a code for a missing value NaN, or use the type "rounded".'
            )
        if (broken := values % 1 > 0).any():
            raise ValueError(
                f"The {kind} column {name!r} holds {values[broken.argmax()]:g} in row {broken.argmax()}, "
                "which "
                "is not a whole number. Correct it, rescale the column to whole steps, or make it "
                '"continuous".'
            )


def at_limits(table: Table, limits: Mapping[int, tuple]) -> Table:
    """A cell that is a limit in single precision, as 2.7000000477 is 2.7, becomes that limit."""
    values = table.values
    for column, pair in limits.items():
        for limit in (end for end in pair if end is not None and abs(end) < np.finfo(np.float32).max):
            if (single := float(np.float32(limit))) != limit and (hits := values[:, column] == single).any():
                values = values.copy()
                values[hits, column] = limit
    return dataclasses.replace(table, values=values)


def check_variety(table: Table, columns: Columns) -> None:
    """Of the rows that are fitted."""
    for column, name in enumerate(table.labels):
        values = table.values[:, column]
        values = values[~np.isnan(values)]
        levels = len(np.unique(values)) if columns.num_levels[column] else 0
        if levels > 2 and (levels == len(values) or levels > max(FEW_LEVELS, len(values) / 2)):
            raise ValueError(
                f"The categorical column {name!r} has {levels} levels in {len(values)} rows, so it tells "
                "rows apart and not groups. Leave it out if it is an identifier, or group its levels."
            )
        floor, ceiling = columns.floors[column], columns.ceilings[column]
        if len(values) > 1 and np.ptp(values) and (values.max() <= floor or values.min() >= ceiling):
            raise ValueError(
                f"Every cell of {name!r} is at or past the same limit, of {floor:g} and {ceiling:g}. Correct "
                "the limits, which are in the data's units, or leave the column out."
            )
