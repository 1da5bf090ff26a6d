"""A column read as numbers. A cell that does not settle its value stops the reading."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...system.messages import Message, Setting, joined
from ..levels import plain
from .codes import non_answers, suspected_codes
from .column import Column
from .notes import Caution
from .numbers import Kind, values_of
from .options import NO_MORE_CODES

Limits = tuple[float | None, float | None]


class Measurements(NamedTuple):
    values: Float[np.ndarray, " rows"]
    missing: list[str]  # the spellings that were read as missing
    is_percent: bool


def marks_of(column: Column) -> set[str]:
    """The decimal marks that some cell of the column cannot do without."""
    cells = column.cells
    return cells.readings.marks(column.kinds != Kind.MISSING) | (
        {cells.mark} if cells.mark and cells.has_fractions else set()
    )


def decimal_mark(columns: Iterable[Column], delimiter: str | None) -> str | None:
    """The mark that the file as a whole suggests."""
    marks: set[str] = set()
    has_commas = False
    for column in columns:
        marks, has_commas = marks | marks_of(column), has_commas or "," in column.cells.joined
    if len(marks) == 1:
        return marks.pop()
    return None if marks or has_commas or delimiter == ";" else "."


def _values_of_spellings(column: Column, decimal: str | None, fallback: str | None) -> np.ndarray:
    cells, is_number = column.cells, column.kinds != Kind.MISSING
    readings, mark = cells.readings, decimal
    if mark is None:
        marks = {cells.mark} if cells.mark and cells.has_fractions else marks_of(column)
        unread = {
            mark: cells.counts[is_number & np.isnan(readings.under(mark))].sum() for mark in sorted(marks)
        }
        mark = min(unread, key=unread.__getitem__) if marks else fallback
    if mark is None and (ambiguous := is_number & (readings.point != readings.comma)).any():
        raise ValueError(
            Message(
                "{}, whose mark may be decimal or thousands. Pass {} or {}",
                column.first(ambiguous),
                Setting("decimal", "."),
                Setting("decimal", ","),
            )
        )
    values = np.where(is_number, readings.under(mark or "."), np.nan)
    if (wrong := is_number & np.isnan(values)).any():
        raise ValueError(
            f"{column.first(wrong)}, but the decimal mark is {mark!r}. Use one mark throughout a column."
        )
    return values


def _check_censored(column: Column, values: np.ndarray, limits: Limits) -> None:
    """``<5`` says no more than that the value is past a floor of 5 or higher."""
    below, above = column.kinds == Kind.BELOW, column.kinds == Kind.ABOVE
    floor, ceiling = -np.inf if limits[0] is None else limits[0], np.inf if limits[1] is None else limits[1]
    if (unexplained := (below & (values > floor)) | (above & (values < ceiling))).any():
        ends = values[below].max(initial=floor), values[above].min(initial=ceiling)
        needed = tuple(plain(end) if np.isfinite(end) else None for end in ends)
        raise ValueError(
            Message(
                "{}, a value beyond a limit of detection. Pass {} to treat such cells as censored, or name "
                "the column in {}.",
                column.first(unexplained),
                Setting("limits", {column.name: needed}),
                Setting("categorical"),
            )
        )


def ask_for_order(name: str) -> Message:
    return Message(
        "If the words are a rating, give their order with {}. If they have none, name the column in {}.",
        Setting("levels", {name: ["LOWEST", "...", "HIGHEST"]}),
        Setting("categorical"),
    )


def read_measurements(
    column: Column, decimal: str | None, fallback: str | None, limits: Limits = (None, None)
) -> Measurements:
    """``fallback`` is the decimal mark that the rest of the file suggests."""
    cells, kinds = column.cells, column.kinds
    column.refuse_doubtful(kinds == Kind.DOUBTFUL)
    if (is_word := kinds == Kind.TEXT).any():
        if column.count(Kind.NUMBER):
            remedy = Message(
                "Correct it, declare it missing with {}, or name the column in {} or {}.",
                *map(Setting, ("na", "categorical", "exclude")),
            )
        else:
            remedy = ask_for_order(column.name)
        raise ValueError(Message("{}, which is not a number. {}", column.first(is_word), remedy))
    found = _values_of_spellings(column, decimal, fallback)
    _check_censored(column, found, limits)
    is_code = (kinds == Kind.NUMBER) & np.isin(found, column.missing.codes)
    is_missing = is_code | (kinds == Kind.MISSING)
    values = cells.filled_with(np.where(is_missing, np.nan, found))
    missing = cells.spellings[is_missing].tolist()
    for code in column.missing.codes:
        if (hits := cells.parsed == code).any():
            values[hits] = np.nan
            if code not in values_of(missing):
                missing.append(f"{code:.12g}")
    is_percent = np.array([cell.endswith(("%", "％")) for cell in cells.spellings], bool) & ~is_missing
    if is_percent.any():
        if cells.counts[is_percent].sum() < np.count_nonzero(~np.isnan(values)):
            raise ValueError(
                f"{column.first(is_percent)}, but other cells are not percentages. Use one form throughout."
            )
        if column.count(Kind.BELOW, Kind.ABOVE):
            raise ValueError(f"{column.first(is_percent)} among censored cells. Remove the percent signs.")
        values /= 100
    return Measurements(values, [cell for cell in missing if cell], bool(is_percent.any()))


def doubt_about_codes(column: Column, found: Measurements, labels: Mapping[Any, str]) -> str | None:
    """A message, if a number that was kept is likely to stand for a missing value."""
    if column.missing.is_settled:
        return None
    values = (100 * found.values).round(10) if found.is_percent else found.values
    if labels and (codes := non_answers(values, labels)):
        cause = f"is labelled {labels[codes[0]]!r}"
        remedy = Message(
            "Pass {} if that is no true value, and else {}.",
            Setting("na", {column.name: list(map(plain, codes))}),
            Setting("na", {column.name: NO_MORE_CODES}),
        )
    elif codes := suspected_codes(values):
        cause = "looks like a code for a missing value"
        remedy = Message(
            "Pass {} if that is no true value, and else {}. For this column alone, write {}.",
            Setting("na", list(map(plain, codes))),
            Setting("na", NO_MORE_CODES),
            Setting("na", {column.name: plain(codes[0])}),
        )
    else:
        return None
    line = column.lines[(values == codes[0]).argmax()]
    return joined(f"Line {line} of column {column.name!r} holds {codes[0]:.12g}, which {cause}.", remedy)


def caution_about_shared_codes(column: Column, found: Measurements) -> list[str]:
    """A code that was given for the whole file may be a true value in this column."""
    codes = set(values_of(found.missing)) - set(values_of(column.missing.own))
    if not codes or found.is_percent:
        return []
    low, high = np.fmin.reduce(found.values), np.fmax.reduce(found.values)
    return [
        Caution(
            "{} was read as missing in {!r}, although it lies among that column's values. To give a code for "
            "some columns alone, write {}.",
            plain(code),
            column.name,
            Setting("na", {"NAME": plain(code)}),
        )
        for code in sorted(codes)
        if low < code < high
    ]
