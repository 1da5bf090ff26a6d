"""Outside variables as columns of numbers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...tables.levels import encode, levels_of

MOST_LEVELS = 50


def _has_numbers(values: pd.Series) -> bool:
    kinds = "integer", "floating", "mixed-integer-float", "decimal", "boolean"
    return pd.api.types.infer_dtype(values) in kinds


def as_columns(name: Any, values: pd.Series) -> Iterator[tuple[Any, Float[np.ndarray, " known"], bool]]:
    """Each with its name, and whether its mean is a proportion."""
    if _has_numbers(values):
        numbers = values.to_numpy(float)
        if not np.isfinite(numbers).all():
            raise ValueError(f"{name!r} has infinite values. Replace them, or make them NaN.")
        yield name, numbers, bool(np.isin(numbers, [0, 1]).all())
        return
    if pd.api.types.infer_dtype(values).startswith(("date", "time", "period")):
        raise ValueError(f"{name!r} holds dates or durations. Convert them to numbers, such as days.")
    values = values.cat.remove_unused_categories() if values.dtype == "category" else values
    if len(levels := levels_of(values)) > min(MOST_LEVELS, max(len(values) / 2, 5)):
        raise ValueError(
            f"{name!r} has {len(levels)} levels in {len(values)} rows, too many for proportions. Leave it "
            "out if it is an identifier, or group its levels."
        )
    codes = encode(values, levels, "the variables")
    for code, level in enumerate(levels):
        yield f"{name}={level}", (codes == code).astype(float), True


def as_numbers(name: Any, values: pd.Series) -> Float[np.ndarray, " known"]:
    """One column for the whole variable: its numbers, or the codes of its levels."""
    columns = [numbers for _, numbers, _ in as_columns(name, values)]
    return columns[0] if len(columns) == 1 else np.arange(len(columns)) @ np.array(columns)


def taken_as(variables: pd.DataFrame) -> dict[Any, str]:
    """For each variable, "number" or "levels"."""
    return {
        name: "number" if _has_numbers(column.dropna()) else "levels" for name, column in variables.items()
    }


def check_variables(variables: pd.DataFrame) -> None:
    for name, column in variables.items():
        if column.isna().all():
            raise ValueError(f"{name!r} has no value in any of the clustered rows. Leave it out.")
        next(as_columns(name, column.dropna()))
