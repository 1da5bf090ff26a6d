"""The keywords of ``SIPMixture`` that describe columns: their checks, and which columns they name."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from . import transforms
from .table import listed

KINDS = ("continuous", "rounded", "count", "categorical")


def _with_plain_keys(settings: Mapping) -> dict:
    return {int(key) if isinstance(key, Integral) else str(key): value for key, value in settings.items()}


def _checked_words(keyword: str, given: Any, noun: str, words: Sequence[str], example: str) -> Any:
    if given is None:
        return None
    if not isinstance(given, str | Mapping):
        raise TypeError(f"{keyword} must be one word or a dict, such as {example}, got {given!r}.")
    for word in [given] if isinstance(given, str) else given.values():
        if not (isinstance(word, str) and word in words):
            raise ValueError(f"{keyword} has the unknown {noun} {word!r}. Use {listed(words)}.")
    return given if isinstance(given, str) else _with_plain_keys(given)


def checked_types(column_types: Any) -> str | dict[Any, str] | None:
    return _checked_words("column_types", column_types, "type", KINDS, '{"visits": "count"}')


def checked_transforms(given: Any) -> str | dict[Any, str] | None:
    return _checked_words("transforms", given, "transform", transforms.NAMES, '{"bili": "log"}')


def checked_resolution(resolution: Any) -> float | dict[Any, float] | None:
    def width(value: Any) -> float:
        if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) < np.inf):
            raise ValueError(
                "resolution must be the width of a step, or a dict of such widths by column, as in "
                f'{{"agree": 0.2}}, got {value!r}.'
            )
        return float(value)

    if isinstance(resolution, Mapping):
        return _with_plain_keys({column: width(value) for column, value in resolution.items()})
    return None if resolution is None else width(resolution)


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


def by_position(settings: Any, names: Sequence[str] | None, width: int, keyword: str) -> dict[int, Any]:
    """``settings`` holds one value for all columns, or something for some names or positions."""
    if isinstance(settings, str | float):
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
