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


def decimal_mark(columns: Iterable[Column], delimiter: str | None) -> str | None:
    """The mark that the file as a whole suggests."""
    columns = list(columns)
    marks = {mark for column in columns for mark in column.readings.marks(column.kinds != Kind.GAP)}
    if marks:
        return marks.pop() if len(marks) == 1 else None
    # Only a comma gives a cell a larger value under the decimal point.
    has_commas = any(
        (np.abs(column.readings.point) > np.abs(column.readings.comma)).any() for column in columns
    )
    return None if has_commas or delimiter == ";" else "."


def _values(column: Column, decimal: str | None, fallback: str | None) -> Float[np.ndarray, " rows"]:
    readings, is_number, mark = column.readings, column.kinds != Kind.GAP, column.mark or decimal
    if mark is None:
        unread = {
            mark: (is_number & np.isnan(readings.under(mark))).sum() for mark in readings.marks(is_number)
        }
        mark = min(sorted(unread), key=unread.__getitem__, default=fallback)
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
    kinds = column.kinds
    column.refuse_doubtful(kinds == Kind.DOUBTFUL)
    if (is_word := kinds == Kind.TEXT).any():
        remedy = (
            "Correct it, declare it missing with --na, or name the column in --categorical or --exclude"
            if column.count(Kind.NUMBER)
            else "If the words are a rating, give their order with --levels "
            f"{column.name}=LOWEST,...,HIGHEST. If they have none, name the column in --categorical"
        )
        raise ValueError(f"{column.first(is_word)}, which is not a number. {remedy}.")
    values = _values(column, decimal, fallback)
    _check_censored(column, values, limits)
    is_gap = (kinds == Kind.GAP) | ((kinds == Kind.NUMBER) & np.isin(values, column.gaps.codes))
    values[is_gap] = np.nan
    is_percent = ~is_gap & column.readings.is_percent
    if is_percent.any():
        if not (is_percent | is_gap).all():
            raise ValueError(
                f"{column.first(is_percent)}, but other cells are not percentages. Use one form throughout."
            )
        if column.count(Kind.BELOW, Kind.ABOVE):
            raise ValueError(f"{column.first(is_percent)} among censored cells. Remove the percent signs.")
        values /= 100
    return Measurements(values, [gap for gap in column.distinct(is_gap) if gap], bool(is_percent.any()))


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
