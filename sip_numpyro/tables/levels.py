"""Categorical columns as codes 0, 1, ..., with the user's levels beside them."""

import unicodedata
from collections.abc import Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

Level: TypeAlias = str | int | float | bool


def plain(level: Any) -> Level:
    """As a saved file can hold it."""
    if isinstance(level, bool | np.bool_):
        return bool(level)
    if isinstance(level, Real) and np.isfinite(float(level)):
        return int(level) if float(level).is_integer() else float(level)  # type: ignore[call-overload]
    return str(level)


def normalized(level: str) -> str:
    """Without the differences that a reader cannot see: of white space, and of how accents are encoded."""
    return " ".join(unicodedata.normalize("NFC", level).replace("\u200b", "").split())


def levels_of(column: pd.Series) -> tuple[Level, ...]:
    """All of a categorical's own levels, used or not. Of any other column those that occur, sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return tuple(dict.fromkeys(map(plain, column.cat.categories)))
    found = set(map(plain, column.dropna().unique()))
    return tuple(sorted(found, key=lambda level: (isinstance(level, str), level)))


def has_numbers(column: pd.Series) -> bool:
    """Whether it is a pandas categorical whose levels are numbers."""
    return isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind in "iuf"


def scores_of(column: pd.Series) -> tuple[Level, ...]:
    """The levels that count as 1, 2, ..."""
    if not column.cat.ordered:
        raise ValueError(
            f'The levels of {column.name!r} have no order, so it cannot be "rounded". Convert it to numbers, '
            "or use "
            ".cat.reorder_categories(..., ordered=True)."
        )
    return tuple(map(plain, column.cat.categories))


def encode(column: pd.Series, levels: Sequence[Level], label: str) -> Float[np.ndarray, " rows"]:
    positions, found = pd.factorize(column)
    codes = {level: code for code, level in enumerate(levels)}
    if unseen := [level for level in map(plain, found) if level not in codes]:
        shown = ", ".join(map(repr, levels[:12])) + (", ..." if len(levels) > 12 else "")
        raise ValueError(
            f"Column {column.name!r} of {label} has the level {unseen[0]!r}, which the fit has not seen. Its "
            f'levels are {shown}. Recode that cell, or make it a missing value under missing="impute".'
        )
    return np.array([*(codes[plain(level)] for level in found), np.nan], float)[positions]


def decode(codes: Float[np.ndarray, " rows"], levels: Sequence[Level]) -> pd.Categorical:
    return pd.Categorical.from_codes(np.nan_to_num(codes, nan=-1).astype(int), list(levels))
