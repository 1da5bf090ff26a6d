"""Whether an outside variable is related to the clustered columns within the clusters.

The corrections for misclassification assume that it is not. Then its mean given a row is p'mu, for the row's
probabilities p. Any slope on the row's cells beyond that shows a relation.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import gammaln

from ...tables.table import Table, entries_of, listed
from ..partitions.search import thin

# A relation counts if it lies this many standard errors from none, or if chance gives it this seldom.
TELLING_ERRORS, BY_CHANCE = 4.0, 1e-6
# It matters if it moves a cluster's mean by this many standard deviations.
TELLING_SHIFT = 0.02
# A variable is a copy or a sum of columns if they leave less than this share of its variance.
UNEXPLAINED = 0.01
COPY = 0.9999  # a correlation
ROWS_PER_SLOPE, FEW_VALUES, COMPARED_ROWS = 4, 20, 5000


class Explained(NamedTuple):
    """The part of a variable that the cells account for within the clusters."""

    values: Float[np.ndarray, " rows"]
    variances: Float[np.ndarray, " clusters"]  # that the error of the slopes adds to each cluster's mean


def _is_recoded(cells: np.ndarray, values: np.ndarray) -> bool:
    """Whether one of the two is a function of the other: a monotone one, unless that has few values."""
    seen = ~np.isnan(cells)
    coarser, finer = sorted((np.unique_all(x[seen]) for x in (cells, values)), key=lambda x: len(x.values))
    function = coarser.inverse_indices[finer.indices]
    if (function[finer.inverse_indices] != coarser.inverse_indices).any():
        return False
    steps, count = np.diff(function), len(coarser.values)
    if (steps >= 0).all() or (steps <= 0).all():
        log_ways = 0.0
    elif 1 + np.count_nonzero(steps) == count <= FEW_VALUES:  # bands whose names have no order
        log_ways = gammaln(count + 1)
    elif len(function) <= FEW_VALUES:  # groups of levels
        log_ways = len(function) * np.log(count)
    else:
        return False
    return log_ways + gammaln(coarser.counts + 1).sum() - gammaln(seen.sum() + 1) < np.log(BY_CHANCE)


class Dependence:
    """Among the rows that are ``used``."""

    def __init__(
        self, table: Table, membership: Float[np.ndarray, "rows clusters"], used: Bool[np.ndarray, " rows"]
    ) -> None:
        self.table, self.cells, self.membership = table, table.values[used], membership[used]

    @cached_property
    def _entries(self) -> tuple[Float[np.ndarray, "rows entries"], list[int]]:
        """Standardised, with the means of its clusters in place of a row's missing cells."""
        entries, owners = entries_of(Table(self.cells, levels=self.table.levels))
        masked = np.ma.masked_invalid(entries)
        entries, seen = ((masked - masked.mean(0)) / masked.std(0)).filled(0.0), ~np.isnan(entries)
        means = self.membership.T @ entries / np.maximum(self.membership.T @ seen, 1e-9)
        return np.where(seen, entries, self.membership @ means), owners

    @cached_property
    def _regression(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The design, and its inverse. None if the rows are too few for that."""
        entries = self._entries[0]
        design = np.hstack([entries, self.membership])
        if not entries.size or len(design) < ROWS_PER_SLOPE * design.shape[1]:
            return None
        return design, np.linalg.pinv(design.T @ design, 1e-10, hermitian=True) @ design.T

    def _slopes(self, values: np.ndarray, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes on the entries, and the variances of some contrasts of them."""
        assert self._regression is not None
        (design, inverse), count = self._regression, contrasts.shape[1]
        coefficients = inverse @ (centred := values - values.mean())
        squares = (centred - design @ coefficients) ** 2 / (1 - design.shape[1] / len(design))
        influences = (contrasts @ inverse[:count]) ** 2
        # The sandwich alone is too small where a level is rare.
        return coefficients[:count], np.maximum(influences @ squares, influences.sum(1) * squares.mean())

    def original(self, values: Float[np.ndarray, " rows"]) -> str | None:
        """The clustered column that the variable repeats, in any units."""
        rows = thin(len(values), COMPARED_ROWS)
        for name, cells in zip(self.table.columns, self.cells[rows].T, strict=True):
            cells, own = cells[seen := ~np.isnan(cells)], values[rows][seen]
            if (
                seen.sum() > FEW_VALUES
                and np.ptp(cells)
                and np.ptp(own)
                and abs(np.corrcoef(cells, own)[0, 1]) > COPY
            ):
                return name
        return None

    def source(self, values: Float[np.ndarray, " rows"]) -> str | None:
        """In words, the clustered columns of which the variable is a copy, a recoding or a sum."""
        if not np.ptp(values):
            return None
        rows = thin(len(values), COMPARED_ROWS)
        for column, name in enumerate(self.table.columns):
            if _is_recoded(self.cells[rows, column], values[rows]):
                return f"the clustered column {name!r}"
        if self._regression is None:
            return None
        entries, owners = self._entries
        slopes = np.linalg.lstsq(entries.T @ entries, entries.T @ (centred := values - values.mean()))[0]
        if (centred - entries @ slopes).var() > UNEXPLAINED * values.var():
            return None
        columns = np.unique(np.array(owners)[np.abs(slopes) > np.abs(slopes).max() / 10])
        return f"the clustered column(s) {listed(self.table.columns[column] for column in columns)}"

    def explained(self, values: Float[np.ndarray, " rows"]) -> Explained | None:
        """None unless the relation would clearly move a corrected mean (Hausman 1978)."""
        if self._regression is None:
            return None
        entries, p = self._entries[0], self.membership
        totals = p.T @ entries
        contrasts = totals / np.maximum(p.sum(0), 1e-9)[:, None] - np.linalg.pinv(p.T @ p) @ totals
        slopes, variances = self._slopes(values, contrasts)
        least = np.maximum(TELLING_ERRORS * np.sqrt(variances), TELLING_SHIFT * values.std())
        return Explained(entries @ slopes, variances) if (np.abs(contrasts @ slopes) > least).any() else None

    def related_columns(self, values: Float[np.ndarray, " rows"], least: float) -> list[int]:
        """Those on which the variable has a clear slope of over ``least`` for a standard deviation."""
        if self._regression is None:
            return []
        owners = self._entries[1]
        slopes, variances = self._slopes(values, np.eye(len(owners)))
        matters = np.abs(slopes) > np.maximum(TELLING_ERRORS * np.sqrt(variances), least)
        return np.array(owners)[matters].tolist()
