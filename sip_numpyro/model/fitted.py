"""What a model has read off the tables that it was fitted to: their columns' order, scales and levels.

NumPyro scores and simulates other rows by running the model on those, with draws that say nothing of this. So
the model remembers it. Fitting never looks at that memory.
"""

import dataclasses
import hashlib
from typing import Any, NamedTuple

import numpy as np

from ..tables.columns import Columns
from ..tables.table import Table, listed
from .reading import columns_of

# Those of every table that any model was fitted to. Such rows describe themselves.
_FINGERPRINTS: set[bytes] = set()


class Fitted(NamedTuple):
    extremes: Table  # each column's lowest and highest cell, with the names and the levels
    columns: Columns
    num_rows: int

    @property
    def reading(self) -> str:
        """All that a row's density depends on."""
        table, columns = self.extremes, self.columns
        numbers = columns.floors, columns.ceilings, columns.lowest, columns.highest, columns.steps
        return repr([table.names, table.levels, table.scores, columns.kinds, np.array(numbers).tolist()])


def _fingerprint(table: Table) -> bytes:
    words = repr([table.names, table.levels, table.values.shape]).encode()
    return hashlib.sha256(words + table.values.tobytes()).digest()


def remember(model: Any, table: Table, columns: Columns) -> None:
    values = np.array([np.fmin.reduce(table.values), np.fmax.reduce(table.values)])
    extremes, key = dataclasses.replace(table, values=values, index=None), _fingerprint(table)
    model.fitted_tables[key] = Fitted(extremes, columns, len(table.values))
    _FINGERPRINTS.add(key)


def recall(model: Any, table: Table | None) -> Fitted | None:
    """The fitted table to which these rows belong. Without rows, any will do if they all read alike."""
    fitted = list(model.fitted_tables.values())
    if table is not None:
        if (key := _fingerprint(table)) in model.fitted_tables:
            return model.fitted_tables[key]
        fitted = [each for each in fitted if _could_match(each.extremes, table)]
    if len({each.reading for each in fitted}) > 1:
        raise ValueError(
            "This model was fitted to tables that differ in their columns, the ends of a scale or the "
            "levels, and draws do not say which is theirs. Make a SIPMixture for each fit, or use a "
            "Posterior's log_density and sample_predictive."
        )
    return fitted[-1] if fitted else None


def _could_match(fitted: Table, table: Table) -> bool:
    if fitted.names and table.names:
        return set(fitted.names) <= set(table.names)
    return fitted.values.shape[1] == table.values.shape[1]


def check_describes_itself(model: Any, table: Table, probabilities: Any) -> None:
    """For rows that are scored by a model which was never fitted, as one that is made anew in each call."""
    if _fingerprint(table) in _FINGERPRINTS:
        return
    seen, unseen = (
        columns_of(model, dataclasses.replace(table, values=x)) for x in (table.values, table.values[:0])
    )
    is_read = (seen.lowest != unseen.lowest) | (seen.highest != unseen.highest)
    is_read[list(table.levels)] = np.shape(probabilities)[-1:] != (sum(seen.num_levels),)
    if is_read.any():
        raise ValueError(
            f"The scale or the levels of column(s) {listed(np.array(table.labels)[is_read].tolist())} "
            "would be read off these rows, and may differ from the fitted ones. Pass the very SIPMixture "
            "that was fitted, or a Posterior's model, or state limits and use pandas categoricals."
        )
