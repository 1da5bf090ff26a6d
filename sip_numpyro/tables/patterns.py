"""A table of patterns with their frequencies, which stands for the table in which each is repeated."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..system.memory import available_memory
from .alignment import aligned
from .frames import as_pandas
from .table import Table

# A fit holds about this many bytes for each cell of the expanded table.
BYTES_PER_CELL = 200


def numbers_by_row(values: Any, table: Table, label: str) -> Float[np.ndarray, " rows"]:
    """One finite number of at least 0 for each row, such as a frequency or a weight."""
    values = as_pandas(aligned(values, table, label))
    if np.shape(values) != (len(table.values),):
        raise ValueError(
            f"{label} has the shape {np.shape(values)}, but needs one number for each of the "
            f"{len(table.values)} rows."
        )
    numbers = pd.to_numeric(pd.Series(np.asarray(values, object)), errors="coerce").to_numpy(
        float, na_value=np.nan
    )
    if (is_bad := ~(np.isfinite(numbers) & (numbers >= 0))).any():
        raise ValueError(
            f"{label} must be numbers of at least 0, but row {is_bad.argmax()} has "
            f"{np.asarray(values, object)[is_bad.argmax()]!r}. Correct it, or give that row a 0."
        )
    if not numbers.any():
        raise ValueError(f"{label} are all 0. At least one row must count.")
    if np.ptp(numbers) and any(np.array_equal(numbers, cells) for cells in table.values.T):
        raise ValueError(f"{label} are also a clustered column. Fit the data without that column.")
    return numbers


class Patterns(NamedTuple):
    y: Table
    covariates: Table | None
    counts: Int[np.ndarray, " patterns"]

    @classmethod
    def of(cls, y: Table, covariates: Table | None, frequencies: Any) -> "Patterns":
        counts = numbers_by_row(frequencies, y, "frequencies")
        if (is_broken := counts % 1 != 0).any():
            raise ValueError(
                f"frequencies must be whole numbers, but row {is_broken.argmax()} has "
                f"{counts[is_broken.argmax()]:g}. For survey weights, fit without them and use weighted()."
            )
        if counts.sum() * y.values.shape[1] * BYTES_PER_CELL > available_memory():
            raise MemoryError(
                f"The frequencies add up to {counts.sum():,.0f} rows, more than fit into memory. Fit a "
                "random sample of them."
            )
        if covariates and len(covariates.values) != len(counts):
            raise ValueError(
                f"y has {len(counts)} rows but covariates has {len(covariates.values)}. They must match."
            )
        return cls(y, covariates, counts.astype(int))

    @property
    def of_row(self) -> Int[np.ndarray, " rows"]:
        """The pattern of each row of the expanded table."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @property
    def first_rows(self) -> Int[np.ndarray, " patterns"]:
        """Each pattern's first row in the expanded table. It is arbitrary for one that was never seen."""
        return np.minimum(self.counts.cumsum() - self.counts, self.counts.sum() - 1)

    @property
    def unseen(self) -> Float[np.ndarray, "unseen columns+covariates"]:
        return np.hstack([table.values for table in (self.y, self.covariates) if table])[self.counts == 0]

    def expand(self, table: Table) -> Table:
        return dataclasses.replace(table, values=table.values[self.of_row], index=None)
