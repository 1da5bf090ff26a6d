"""A column read as numbers. A cell that does not settle its value stops the reading."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .codes import non_answers, suspected_codes
from .column import Column
from .notes import Caution
from .numbers import Kind, values_of
from .options import NO_MORE_CODES

Limits = tuple[float | None, float | None]


class Measurements(NamedTuple):
    values: Float[np.ndarray, " rows"]
    gaps: list[str]  # the spellings that became gaps
    is_percent: bool


def marks_of(column: Column) -> set[str]:
    """The decimal marks that some cell of the column cannot do without."""
    cells = column.cells
    return cells.readings.marks(column.kinds != Kind.GAP) | (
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
    cells, is_number = column.cells, column.kinds != Kind.GAP
    readings, mark = cells.readings, decimal
    if mark is None:
        marks = {cells.mark} if cells.mark and cells.has_fractions else marks_of(column)
        unread = {
            mark: cells.counts[is_number & np.isnan(readings.under(mark))].sum() for mark in sorted(marks)
        }
        mark = min(unread, key=unread.__getitem__) if marks else fallback
    if mark is None and (ambiguous := is_number & (readings.point != readings.comma)).any():
        raise ValueError(
            f"{column.first(ambiguous)}, whose mark may be decimal or thousands. Pass --decimal . or "
            "--decimal ,"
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
        flag = ":".join(f"{end:.12g}" if np.isfinite(end) else "" for end in ends)
        raise ValueError(
            f"{column.first(unexplained)}, a value beyond a limit of detection. Pass --limits "
            f"{column.name}={flag} to treat such cells as censored, or name the column in --categorical."
        )


def read_measurements(
    column: Column, decimal: str | None, fallback: str | None, limits: Limits = (None, None)
) -> Measurements:
    """``fallback`` is the decimal mark that the rest of the file suggests."""
    cells, kinds = column.cells, column.kinds
    column.refuse_doubtful(kinds == Kind.DOUBTFUL)
    if (is_word := kinds == Kind.TEXT).any():
        remedy = (
            "Correct it, declare it missing with --na, or name the column in --categorical or --exclude"
            if column.count(Kind.NUMBER)
            else "If the words are a rating, give their order with --levels "
            f"{column.name}=LOWEST,...,HIGHEST. If they have none, name the column in --categorical"
        )
        raise ValueError(f"{column.first(is_word)}, which is not a number. {remedy}.")
    found = _values_of_spellings(column, decimal, fallback)
    _check_censored(column, found, limits)
    is_code = (kinds == Kind.NUMBER) & np.isin(found, column.gaps.codes)
    is_gap = is_code | (kinds == Kind.GAP)
    values, gaps = cells.filled_with(np.where(is_gap, np.nan, found)), cells.spellings[is_gap].tolist()
    for code in column.gaps.codes:
        if (hits := cells.parsed == code).any():
            values[hits] = np.nan
            gaps += [f"{code:.12g}"] * (code not in values_of(gaps))
    is_percent = np.array([cell.endswith(("%", "％")) for cell in cells.spellings], bool) & ~is_gap
    if is_percent.any():
        if cells.counts[is_percent].sum() < np.count_nonzero(~np.isnan(values)):
            raise ValueError(
                f"{column.first(is_percent)}, but other cells are not percentages. Use one form throughout."
            )
        if column.count(Kind.BELOW, Kind.ABOVE):
            raise ValueError(f"{column.first(is_percent)} among censored cells. Remove the percent signs.")
        values /= 100
    return Measurements(values, [gap for gap in gaps if gap], bool(is_percent.any()))


def doubt_about_codes(column: Column, found: Measurements, labels: Mapping[Any, str]) -> str | None:
    """A message, if a number that was kept is likely to stand for a missing value."""
    if column.gaps.is_settled:
        return None
    values = (100 * found.values).round(10) if found.is_percent else found.values
    if labels and (codes := non_answers(values, labels)):
        cause, prefix = f"is labelled {labels[codes[0]]!r}", f"--na {column.name}="
    elif codes := suspected_codes(values):
        cause, prefix = "looks like a code for a missing value", "--na="
    else:
        return None
    line, flags = (
        column.lines[(values == codes[0]).argmax()],
        " ".join(f"{prefix}{code:.12g}" for code in codes),
    )
    alone = "" if labels else f" For this column alone, write --na {column.name}={codes[0]:.12g}."
    return (
        f"Line {line} of column {column.name!r} holds {codes[0]:.12g}, which {cause}. Pass {flags} if that "
        f"is no true value, and else {prefix}{NO_MORE_CODES}.{alone}"
    )


def caution_about_shared_codes(column: Column, found: Measurements) -> list[str]:
    """A code that was given for the whole file may be a true value in this column."""
    codes = set(values_of(found.gaps)) - set(values_of(column.gaps.own))
    if not codes or found.is_percent:
        return []
    low, high = np.fmin.reduce(found.values), np.fmax.reduce(found.values)
    return [
        Caution(
            f"{code:.12g} became a gap in {column.name!r}, although it lies among that column's values. To "
            f"give a code for some columns alone, write --na NAME={code:.12g}."
        )
        for code in sorted(codes)
        if low < code < high
    ]
