"""A column read as categories or text."""

import collections
import dataclasses
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...system.messages import Message, Setting
from ..levels import normalized, plain
from ..table import listed
from .column import Column
from .notes import Caution
from .numbers import MISSING, values_of
from .options import MissingCodes

# Words that a column of numbers would count as missing, but that are answers among categories.
ANSWERS = {"none", "nil", "unknown"}
# Spellings of a missing value that may be a level, and what shows it: another level of the same make.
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
    missing: list[str]  # the spellings that were read as missing
    notes: list[str]


def _is_declared_missing(level: Any, missing: MissingCodes) -> bool:
    text = str(level)
    return text.lower() in missing.words or bool(
        missing.codes and set(values_of([text])) & set(missing.codes)
    )


def _usual_missing(column: Column, spellings: list[str], in_numbers: set[str]) -> tuple[set[str], list[str]]:
    """The usual spellings of a missing value that mean one here. ``in_numbers`` do so among numbers."""
    found = {cell for cell in spellings if len(cell) < 9 and cell.lower() in MISSING}
    others = [cell for cell in spellings[:MOST_LEVELS] if cell not in found]
    found = {
        cell
        for cell in found
        if cell and cell.lower() not in ANSWERS and not _is_declared_missing(cell, column.missing)
    }
    levels = set()
    for cell in found & KINDRED.keys():
        alike = sum(bool(KINDRED[cell].fullmatch(other)) for other in others)
        # Beside a single other level, a dash is the box that was not ticked.
        if 2 * alike > len(others) if cell.isalpha() else alike or len(others) == 1:
            levels.add(cell)
    notes: list[str] = []
    if levels:
        note = Message(
            "In {!r}, {} counts as a level. If it is missing, pass {}.",
            column.name,
            listed(sorted(levels)),
            Setting("na", {column.name: min(levels)}),
        )
        is_sure = "+" in "".join(others) and not (levels & in_numbers or any(map(str.isalpha, levels)))
        notes.append(note if is_sure else Caution("{}", note))
    if doubtful := sorted(cell for cell in found - levels - in_numbers if cell.lower() not in ERROR_VALUES):
        notes.append(
            Caution(
                "In {!r}, {} was read as missing. To keep it as a level, pass {} as it stands.",
                column.name,
                listed(doubtful),
                Setting("na", {column.name: []}),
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
    return [Caution(message)] if alike else []


def _as_numbers(levels: list[str]) -> list[Any] | None:
    """The levels as numbers, if those give back each spelling."""
    if all(re.fullmatch(r"0|-?[1-9]\d{0,17}", level) for level in levels):
        return list(map(int, levels))
    if not all(re.fullmatch(r"-?(0|[1-9]\d*)(\.0|\.\d*[1-9]|,\d?[1-9])?", level) for level in levels):
        return None
    numbers = [float(level.replace(",", ".")) for level in levels]
    return numbers if len(set(numbers)) == len(numbers) else None


def _recoded(codes: np.ndarray, found: list[Any], levels: list[Any], ordered: bool) -> pd.Series:
    """``codes`` point into ``found``, and -1 is missing. So is whatever ``levels`` lacks."""
    places = {level: place for place, level in enumerate(levels)}
    new = np.array([*(places.get(cell, -1) for cell in found), -1])[codes]
    return pd.Series(pd.Categorical.from_codes(new, levels, ordered=ordered))


def _in_order(
    column: Column, codes: np.ndarray, found: list[Any], missing: set, order: Sequence[str]
) -> pd.Series:
    levels = [normalized(level) for level in order]
    is_unknown = np.array([*(cell not in missing and str(cell) not in levels for cell in found), False])[
        codes
    ]
    if is_unknown.any():
        row = is_unknown.argmax()
        raise ValueError(
            Message(
                "Line {} of column {!r} holds {!r}, which is not among its levels {}. Add it there, or "
                "pass {}.",
                column.lines[row],
                column.name,
                found[codes[row]],
                listed(levels, 12),
                Setting("na", {column.name: found[codes[row]]}),
            )
        )
    return _recoded(codes, list(map(str, found)), levels, ordered=True)


def read_words(
    column: Column, as_levels: bool, order: Sequence[str] | None, in_numbers: set[str] | None
) -> Words:
    """Text, or a categorical if ``as_levels``. ``in_numbers`` is None if the file declares its types."""
    cells = column.cells.spelled_out()
    is_repeated = as_levels or 2 * len(cells.spellings) <= len(cells)
    if as_levels:
        is_untrusted = np.array([cell.startswith("\0") for cell in cells.spellings], bool)
        dataclasses.replace(column, cells=cells).refuse_doubtful(is_untrusted)
    found = list(map(normalized, cells.shown) if is_repeated else cells.shown)
    listed_levels = set(map(normalized, order or ()))
    unlisted = [cell for cell in found if cell not in listed_levels] if order else found
    missing: set[str] = set()
    notes: list[str] = []
    if in_numbers is not None and not column.missing.is_exhaustive:
        missing, notes = _usual_missing(column, unlisted, in_numbers)
    if column.missing.given:
        missing |= {cell for cell in unlisted if _is_declared_missing(cell, column.missing)}
    spellings = sorted(missing - {""})
    missing.add("")
    if order:
        return Words(_in_order(column, cells.codes, found, missing, order), spellings, notes)
    levels = sorted(set(found) - missing) if is_repeated else []
    notes += _lookalikes(column.name, levels)
    if not as_levels:
        text = pd.Series([np.nan if cell in missing else cell for cell in found])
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
    missing = {
        level
        for level in found
        if level == "" or (not is_boolean and _is_declared_missing(plain(level), column.missing))
    }
    spellings, codes = sorted(str(plain(level)) for level in missing - {""}), values.cat.codes.to_numpy()
    if order:
        return Words(_in_order(column, codes, list(map(plain, found)), missing, order), spellings, [])
    levels = [level for level in dict.fromkeys(found) if level not in missing]
    if levels != list(values.cat.categories):
        values = _recoded(codes, found, levels, values.cat.ordered)
    return Words(values, spellings, _lookalikes(column.name, levels))
