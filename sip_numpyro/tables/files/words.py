"""A column read as categories or text."""

import collections
import dataclasses
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..levels import normalized, plain
from ..table import listed
from .column import Column
from .notes import Caution
from .numbers import MISSING, values_of
from .options import Gaps

# Words that a column of numbers would count as gaps, but that are answers among categories.
ANSWERS = {"none", "nil", "unknown"}
# Spellings of a gap that are levels in some columns, and what shows it: another level of the same make.
KINDRED = {
    **dict.fromkeys(["-", "--", "–", "—"], re.compile(r"\(?[+±]+\)?|\+/-|\+ve|(?i:pos(itive?)?)")),
    "NA": re.compile(r"[A-Z]{2}"),
    "Na": re.compile(r"[A-Z][a-z]?"),
}
# Spellings that software writes, which nobody means as a level.
ERROR_VALUES = {cell for cell in MISSING if cell.startswith(("#", "<", "\\"))} | {"nan", "-nan", "null"}
MOST_LEVELS = 1000


class Words(NamedTuple):
    values: pd.Series
    gaps: list[str]  # the spellings that became gaps
    notes: list[str]


def _is_users_gap(level: Any, gaps: Gaps) -> bool:
    text = str(level)
    return text.lower() in gaps.words or bool(gaps.codes and set(values_of([text])) & set(gaps.codes))


def _usual_gaps(column: Column, spellings: list[str], in_numbers: set[str]) -> tuple[set[str], list[str]]:
    """The usual spellings of a gap that are gaps here. ``in_numbers`` are those of the columns of numbers."""
    found = {cell for cell in spellings if len(cell) < 9 and cell.lower() in MISSING}
    others = [cell for cell in spellings[:MOST_LEVELS] if cell not in found]
    found = {
        cell
        for cell in found
        if cell and cell.lower() not in ANSWERS and not _is_users_gap(cell, column.gaps)
    }
    levels = set()
    for cell in found & KINDRED.keys():
        alike = sum(bool(KINDRED[cell].fullmatch(other)) for other in others)
        # Beside a single other level, a dash is the box that was not ticked.
        if 2 * alike > len(others) if cell.isalpha() else alike or len(others) == 1:
            levels.add(cell)
    notes: list[str] = []
    if levels:
        flag = f"--na {column.name}={min(levels)}"
        note = f"In {column.name!r}, {listed(sorted(levels))} counts as a level. If it is a gap, pass {flag}."
        is_sure = "+" in "".join(others) and not (levels & in_numbers or any(map(str.isalpha, levels)))
        notes.append(note if is_sure else Caution(note))
    if doubtful := sorted(cell for cell in found - levels - in_numbers if cell.lower() not in ERROR_VALUES):
        notes.append(
            Caution(
                f"In {column.name!r}, {listed(doubtful)} became a gap. To keep it as a level, pass --na "
                f"{column.name}= with nothing after the sign."
            )
        )
    return found - levels, notes


def _lookalikes(name: str, levels: Sequence[Any]) -> list[str]:
    groups = collections.defaultdict(list)
    for level in levels[:MOST_LEVELS]:
        if isinstance(level, str):
            groups[
                level.casefold().rstrip(".") if re.search(r"\d", level) else level.casefold().replace(".", "")
            ].append(level)
    alike = [level for group in groups.values() if len(group) > 1 for level in group]
    message = f"In {name!r}, {listed(alike)} count as different levels. Retype any that are one."
    return [Caution(message)] * bool(alike)


def _as_numbers(levels: list[str]) -> list[Any] | None:
    """The levels as numbers, if those give back each spelling."""
    if all(re.fullmatch(r"0|-?[1-9]\d{0,17}", level) for level in levels):
        return list(map(int, levels))
    if not all(re.fullmatch(r"-?(0|[1-9]\d*)(\.0|\.\d*[1-9]|,\d?[1-9])?", level) for level in levels):
        return None
    numbers = [float(level.replace(",", ".")) for level in levels]
    return numbers if len(set(numbers)) == len(numbers) else None


def _recoded(codes: np.ndarray, found: list[Any], levels: list[Any], ordered: bool) -> pd.Series:
    """``codes`` point into ``found``, and -1 is a gap. So is whatever ``levels`` lacks."""
    places = {level: place for place, level in enumerate(levels)}
    new = np.array([*(places.get(cell, -1) for cell in found), -1])[codes]
    return pd.Series(pd.Categorical.from_codes(new, levels, ordered=ordered))


def _in_order(
    column: Column, codes: np.ndarray, found: list[Any], gaps: set, order: Sequence[str]
) -> pd.Series:
    levels = [normalized(level) for level in order]
    is_unknown = np.array([*(cell not in gaps and str(cell) not in levels for cell in found), False])[codes]
    if is_unknown.any():
        row = is_unknown.argmax()
        raise ValueError(
            f"Line {column.lines[row]} of column {column.name!r} holds {found[codes[row]]!r}, which is not "
            f"among its levels {listed(levels, 12)}. Add it there, or pass "
            f'--na "{column.name}={found[codes[row]]}".'
        )
    return _recoded(codes, list(map(str, found)), levels, ordered=True)


def read_words(
    column: Column, as_levels: bool, order: Sequence[str] | None, in_numbers: set[str] | None
) -> Words:
    """Text, or a categorical if ``as_levels``. ``in_numbers`` is None where the file declares its gaps."""
    cells = column.cells.spelled_out()
    is_repeated = as_levels or 2 * len(cells.spellings) <= len(cells)
    if as_levels:
        is_untrusted = np.array([cell.startswith("\0") for cell in cells.spellings], bool)
        dataclasses.replace(column, cells=cells).refuse_doubtful(is_untrusted)
    found = list(map(normalized, cells.shown) if is_repeated else cells.shown)
    listed_levels = set(map(normalized, order or ()))
    unlisted = [cell for cell in found if cell not in listed_levels] if order else found
    gaps: set[str] = set()
    notes: list[str] = []
    if in_numbers is not None and not column.gaps.is_exhaustive:
        gaps, notes = _usual_gaps(column, unlisted, in_numbers)
    if column.gaps.given:
        gaps |= {cell for cell in unlisted if _is_users_gap(cell, column.gaps)}
    spellings = sorted(gaps - {""})
    gaps.add("")
    if order:
        return Words(_in_order(column, cells.codes, found, gaps, order), spellings, notes)
    levels = sorted(set(found) - gaps) if is_repeated else []
    notes += _lookalikes(column.name, levels)
    if not as_levels:
        text = pd.Series([np.nan if cell in gaps else cell for cell in found])
        return Words(pd.Series(text.array.take(cells.codes)), spellings, notes)
    values = _recoded(cells.codes, found, levels, ordered=False)
    may_be_numbers = in_numbers is not None or column.cells.num_parsed
    if may_be_numbers and (numbers := _as_numbers(levels)) is not None:
        values = values.cat.rename_categories(numbers).cat.reorder_categories(sorted(numbers))
    return Words(values, spellings, notes)


def read_declared_levels(column: Column, declared: pd.Series, order: Sequence[str] | None) -> Words:
    """A categorical of a file that declares its types. It keeps its levels, also those that no row has."""
    values = declared.astype("category")
    found = [normalized(level) if isinstance(level, str) else level for level in values.cat.categories]
    is_boolean = pd.api.types.infer_dtype(found) == "boolean"
    gaps = {
        level
        for level in found
        if level == "" or (not is_boolean and _is_users_gap(plain(level), column.gaps))
    }
    spellings, codes = sorted(str(plain(level)) for level in gaps - {""}), values.cat.codes.to_numpy()
    if order:
        return Words(_in_order(column, codes, list(map(plain, found)), gaps, order), spellings, [])
    levels = [level for level in dict.fromkeys(found) if level not in gaps]
    if levels != list(values.cat.categories):
        values = _recoded(codes, found, levels, values.cat.ordered)
    return Words(values, spellings, _lookalikes(column.name, levels))
