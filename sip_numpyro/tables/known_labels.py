"""The names that some rows are known to have."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..system.arguments import is_traced
from ..system.messages import Message, Term
from .alignment import aligned
from .frames import as_pandas
from .levels import Level, encode, levels_of
from .resolution import spaced_rows
from .table import Table, entries_of, is_plain_count, listed

UNKNOWN = -1
BY_CHANCE = 1e-6
# What a missing value becomes when an array is turned into text.
MISSING_AS_TEXT = {"", "nan", "NaN", "<NA>", "NaT"}
# scikit-learn's mark of an unlabelled row. Among numbers that have missing values too, it is a name.
MINUS_ONE = {"-1", "-1.0"}
# If no label is missing, something else marks the unlabelled rows. These do so beyond doubt, and those may.
MARKS = {
    "None",
    "NA",
    "N/A",
    "n/a",
    "NULL",
    "null",
    "?",
    "-",
    "unknown",
    "Unknown",
    "unlabelled",
    "unlabeled",
}
AMBIGUOUS_MARKS = {"0", "0.0", "False", "FALSE", "none"}


class KnownLabels(NamedTuple):
    """In every draw, the rows of ``names[j]`` are in component j."""

    codes: Int[np.ndarray, " rows"]
    names: tuple[Level, ...]
    has_own_rates: bool = True  # else the rows' cells decided which of them are labelled

    @property
    def first_rows(self) -> Int[np.ndarray, " names"]:
        return np.array([np.argmax(self.codes == code) for code in range(len(self.names))])

    @property
    def counts(self) -> Int[np.ndarray, " names+1"]:
        """The rows of each name, and last those that have none."""
        return np.roll(np.bincount(self.codes + 1), -1)

    def at(self, rows: Int[np.ndarray, " chosen"]) -> "KnownLabels | None":
        """The labels of these rows, without any name that none of them has."""
        codes = self.codes[rows]
        if not len(used := np.unique(codes[codes != UNKNOWN])):
            return None
        renumbered = np.where(codes == UNKNOWN, UNKNOWN, np.searchsorted(used, codes))
        return KnownLabels(renumbered, tuple(self.names[code] for code in used))


def _by_key(labels: Mapping, index: pd.Index) -> pd.Series:
    if not index.is_unique:
        raise ValueError("The rows' index has duplicates, so known_labels cannot be a dict. Pass an array.")
    positions = index.get_indexer(list(labels))
    if strangers := [key for key, position in zip(labels, positions, strict=True) if position < 0]:
        raise ValueError(
            f"known_labels has the key(s) {listed(strangers)}, which are not in the rows' index. That starts "
            f"with {listed(index[:3].tolist())}."
        )
    cells = np.full(len(index), None)
    cells[positions] = list(labels.values())
    return pd.Series(cells, dtype=object)


def _for_each_row(values: Any, table: Table) -> pd.Series:
    """A dict, or a shorter Series, names only the rows of its index."""
    index = pd.RangeIndex(len(table.values)) if table.index is None else table.index
    if isinstance(values, Mapping):
        return _by_key(values, index)
    if isinstance(values, pd.Series) and len(values) < len(index) and values.index.is_unique:
        is_only_counted = isinstance(values.index, pd.RangeIndex) and is_plain_count(values.index)
        if values.index.isin(index).all() and index.is_unique and not is_only_counted:
            return values.astype(object).reindex(index)
    values = as_pandas(aligned(values, table, "known_labels"))
    if np.shape(values) != (len(index),):
        raise ValueError(
            f"known_labels has the shape {np.shape(values)}, but needs one entry for each of the "
            f"{len(index)} rows. Give the unlabelled rows None or NaN."
        )
    if np.ma.isMaskedArray(values):
        values = values.tolist()
    return pd.Series(values if isinstance(values, list | pd.Series | pd.Categorical) else np.asarray(values))


def _is_unlabelled(cells: pd.Series) -> np.ndarray:
    positions, found = pd.factorize(cells)
    spellings = pd.Series([str(value).strip() for value in found], dtype=object)
    is_mark = spellings.isin(MISSING_AS_TEXT)
    has_missing = is_mark.any() or (positions < 0).any()
    has_words = pd.to_numeric(spellings[~is_mark], errors="coerce").isna().any()
    if has_words or not has_missing:
        is_mark |= spellings.isin(MINUS_ONE)
    if not has_missing:
        is_mark |= spellings.isin(MARKS)
    ambiguous = spellings[spellings.isin(AMBIGUOUS_MARKS)]
    if len(ambiguous) and not (has_missing or is_mark.any() or cells.dtype == "category"):
        raise ValueError(
            Message(
                "Every row has a known label, so {} is ambiguous: it may name a class, or mark the "
                "unlabelled rows. If it marks them, {}. If it names a class, {}.",
                ambiguous.iloc[0],
                Term("make it a missing value", "pass --na NAME=VALUE"),
                Term("rename it, or pass the labels as a pandas Categorical", "rename it"),
            )
        )
    return np.append(is_mark.to_numpy(), True)[positions]


def known_labels_of(values: Any, table: Table) -> KnownLabels | None:
    """None if no row has a name."""
    if values is None or isinstance(values, KnownLabels):
        return values
    if is_traced(values):
        raise ValueError("known_labels cannot be traced. Leave jit_model_args out.")
    cells = _for_each_row(values, table)
    if (is_unknown := _is_unlabelled(cells)).all():
        return None
    named = cells[~is_unknown]
    named = named.cat.remove_unused_categories() if named.dtype == "category" else named.infer_objects()
    names, codes = levels_of(named), np.full(len(cells), UNKNOWN)
    codes[~is_unknown] = encode(named, names, "known_labels")
    return KnownLabels(codes, tuple(names))


def _is_picked_by_a_rule(inside: np.ndarray, outside: np.ndarray) -> bool:
    """Whether a plane parts two sets of rows, and not just because they are few for their columns."""
    from scipy import optimize, special  # slow to import, and needed only here

    count, width = len(inside) + len(outside), inside.shape[1]
    # Planes divide n rows in fewer than 2 n^D ways (Cover 1965).
    log_choices = -special.betaln(len(inside) + 1, len(outside) + 1) - np.log(count + 1)
    if np.log(2) + width * np.log(count) - log_choices > np.log(BY_CHANCE):
        return False
    sides = np.vstack([sign * np.insert(rows, 0, 1, 1) for sign, rows in ((1, inside), (-1, outside))])
    sides = np.unique(sides, axis=0)
    return optimize.linprog(np.zeros(width + 1), -sides, -np.ones(len(sides)), bounds=(None, None)).success


def judged(known: KnownLabels | None, table: Table) -> KnownLabels | None:
    """Labels that a rule on the cells gave out, as to all who score above 20, are not typical of their class.

    Being labelled then says nothing beyond the cells, and no rates are needed.
    """
    if known is None or not table.values.size:
        return known
    entries = np.ma.masked_invalid(entries_of(table)[0])
    entries = ((entries - entries.mean(0)) / entries.std(0)).filled(0.0)
    *named, others = (
        spaced_rows(entries[known.codes == code]) for code in (*range(len(known.names)), UNKNOWN)
    )
    return known._replace(has_own_rates=not all(_is_picked_by_a_rule(rows, others) for rows in named))


def check_room_for_names(known: KnownLabels, most: int) -> None:
    if len(known.names) > most:
        raise ValueError(
            f"known_labels has {len(known.names)} names ({listed(known.names)}), but the model allows only "
            f"{most} component(s). Join some names, or raise max_components or num_components."
        )
