"""A user's file as the columns to cluster, with an account of everything that was left out."""

import contextlib
import dataclasses
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from ...system.messages import Message, Setting, joined
from ..cells import FEW_LEVELS
from ..survey_columns import TAKEN_BY, WEIGHTS, counting_columns, judged_rows, may_count_rows
from ..table import listed
from .codes import NON_ANSWER
from .column import Column
from .formats.statistical import with_labels
from .measurements import (
    ask_for_order,
    caution_about_shared_codes,
    decimal_mark,
    doubt_about_codes,
    read_measurements,
)
from .names import survey_metadata
from .notes import Caution
from .numbers import Kind
from .options import Options, column_types, missing_by_column, named
from .roles import has_few_codes, why_not
from .source import NUMBER_TYPES, Source, read_source
from .words import Words, read_declared_levels, read_words

FEW_CODES = Message("a few codes; name it in {} to use it", Setting("columns"))
CATEGORIES = Message("categories; name it in {} to use it", Setting("categorical"))
SET_ASIDE_AS = {
    "--outcomes": "an outcome",
    "--predictors": "a predictor",
    "--known-labels": "known labels",
    "--weights": "used as weights",
    "--frequencies": "used as frequencies",
}
DATE_TYPES = ("date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period")


@dataclasses.dataclass
class Spreadsheet:
    """A file's columns. Each is read when it is asked for, which adds to ``notes`` and ``missing``."""

    source: Source
    options: Options
    columns: dict[str, Column]
    column_types: dict[str, str]  # as the options name them
    categoricals: dict[str, pd.Series]  # those that the file declares
    roles: dict[str, str | None] = dataclasses.field(default_factory=dict)  # why each is no measurement
    numbers: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)  # the columns to cluster
    left_out: dict[str, str] = dataclasses.field(default_factory=dict)
    # The spellings that were read as missing.
    missing: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    missing_in_numbers: set[str] = dataclasses.field(default_factory=set)
    decimal: str | None = "."  # the mark that the file suggests

    @property
    def notes(self) -> list[str]:
        columns: dict[str, list[str]] = {}
        for name, spellings in self.missing.items():
            for spelling in spellings:
                columns.setdefault(spelling, []).append(name)
        missing = "; ".join(f"{spelling!r} in {listed(names, 30)}" for spelling, names in columns.items())
        notes = list(dict.fromkeys(self.source.notes))
        return [*notes, f"Read as missing: {missing}."] if missing else notes

    @property
    def censored(self) -> list[str]:
        """The columns with limits that hold cells such as ``<5``."""
        limited = (self.columns[name] for name in self.options.limits if name in self.columns)
        return [column.name for column in limited if column.count(Kind.BELOW, Kind.ABOVE)]

    def labels(self, name: str) -> dict:
        return self.source.typed.value_labels.get(name, {}) if self.source.typed else {}

    def measurements(self, name: str, is_clustered: bool) -> pd.Series:
        column, decimal = self.columns[name], None if self.source.typed else self.options.decimal
        found = read_measurements(column, decimal, self.decimal, self.options.limits.get(name, (None, None)))
        if doubt := doubt_about_codes(column, found, self.labels(name)):
            if is_clustered:
                raise ValueError(doubt)
            self.source.notes.append(Caution("{}", doubt))
        self.source.notes.extend(caution_about_shared_codes(column, found))
        self.missing[name] = found.missing
        self.missing_in_numbers.update(found.missing)
        return pd.Series(found.values, copy=False)

    def words(self, names: Collection[str], as_levels: bool) -> dict[str, pd.Series]:
        spelled, found = self.source.as_spelled([name for name in names if name not in self.categoricals]), {}
        for name in names:
            column, order = self.columns[name], self.options.levels.get(name)
            if name in self.categoricals:
                words = read_declared_levels(column, self.categoricals[name], order)
                self.source.notes.extend(_non_answers_in_order(name, words))
            else:
                in_numbers = None if self.source.typed else self.missing_in_numbers
                words = read_words(
                    dataclasses.replace(column, cells=spelled[name]), as_levels, order, in_numbers
                )
            found[name], self.missing[name] = (
                words.values,
                sorted({*words.missing, *self.missing.get(name, ())}),
            )
            self.source.notes.extend(words.notes)
        return found


def _non_answers_in_order(name: str, words: Words) -> list[str]:
    levels = words.values.cat.categories if words.values.cat.ordered else ()
    return [
        Caution(
            "The ordered levels of {!r} include {!r}. If it is no answer, pass {}.",
            name,
            level,
            Setting("na", {name: level}),
        )
        for level in levels
        if isinstance(level, str) and NON_ANSWER.fullmatch(level)
    ]


def _columns(source: Source, options: Options) -> dict[str, Column]:
    with_sign = [entry for entry in options.na if "=" in entry]
    spellings = {e for e in with_sign if any((cells.spellings == e).any() for cells in source.cells.values())}
    missing = missing_by_column(options.na, source.cells, spellings)
    for name, labels in source.typed.value_labels.items() if source.typed else ():
        if name in missing:
            missing[name] = missing[name].with_labels(labels)
    return {name: Column(name, cells, source.lines, missing[name]) for name, cells in source.cells.items()}


def _declared_categoricals(sheet: Spreadsheet) -> dict[str, pd.Series]:
    """A labelled variable keeps its codes if it is named as rounded or as a count."""
    found, typed = {}, sheet.source.typed
    for name, values in typed.frame.items() if typed else ():
        is_score = sheet.column_types.get(name) in ("rounded", "count") and name not in sheet.options.levels
        if values.dtype == "category" or pd.api.types.infer_dtype(values) == "boolean":
            found[name] = values
        elif typed and name in typed.value_labels and not is_score:
            missing = sheet.columns[name].missing
            if (labelled := with_labels(typed, name, values, missing)) is not None:
                found[name] = labelled
                sheet.missing[name] = [f"{code:.12g}" for code in missing.codes if (values == code).any()]
    return found


def _role(sheet: Spreadsheet, name: str) -> str | None:
    source = sheet.source
    if name in source.index_columns:
        return "identifier"
    if name in sheet.categoricals:
        return CATEGORIES
    if source.typed:
        kind = pd.api.types.infer_dtype(source.typed.frame[name])
        if kind in DATE_TYPES or name in source.typed.date_formats:
            return "date"
        if kind not in (*NUMBER_TYPES, "string"):
            return "neither numbers nor text"
    return why_not(sheet.columns[name], source.has_header and name == "column_1")


def _counting_columns(sheet: Spreadsheet, reasons: dict[str, str | None]) -> dict[str, str]:
    typed, rows = sheet.source.typed, judged_rows(len(sheet.source.lines))
    declared = {typed.weights: WEIGHTS} if typed and typed.weights else {}
    if not any(map(may_count_rows, reasons)):
        return declared

    def sample(name: str) -> np.ndarray:
        if name in sheet.categoricals:
            return sheet.categoricals[name].to_numpy(object)[rows]
        if may_count_rows(name) and sheet.roles[name] is None:
            with contextlib.suppress(ValueError):  # it is raised again if the column is clustered
                column, decimal = sheet.columns[name], None if typed else sheet.options.decimal
                mark = "." if typed else decimal_mark([column], sheet.source.delimiter)
                return read_measurements(column, decimal, mark, (None, None)).values[rows]
        return sheet.columns[name].cells.take(rows).spelled_out().text()

    asked = [name for name in reasons if sheet.roles[name] in (None, "text", CATEGORIES)]
    return counting_columns(pd.DataFrame({name: sample(name) for name in asked})) | declared


def _reasons(sheet: Spreadsheet) -> dict[str, str | None]:
    """Why each column is left out, if it is. Those that the user chose come first, in that order."""
    options, names = sheet.options, sheet.columns
    chosen = dict.fromkeys(named(options.columns, names, "columns"))
    excluded = set(named(options.exclude, names, "exclude"))
    keys = named(options.identifiers, names, "index")
    unwanted = dict.fromkeys(survey_metadata(names), "survey metadata") | dict.fromkeys(
        sheet.source.hidden, "hidden"
    )
    aside = {
        name: SET_ASIDE_AS[flag]
        for flag, given in options.set_aside.items()
        for name in named(given, names, flag)
    }
    sheet.roles = {name: "identifier" if name in keys else _role(sheet, name) for name in names}

    def reason(name: str) -> str | None:
        if name in keys:
            if sheet.columns[name].missing.own:
                raise ValueError(
                    f"na= names {name!r}, which is the index. An identifier has no codes for missing values."
                )
            return "identifier"
        if name in aside:
            return aside[name]
        if name in excluded or (chosen and name not in chosen and name not in sheet.column_types):
            return "not requested"
        is_named = chosen or name in sheet.column_types or name in options.limits
        is_rating = (
            options.auto
            and name in sheet.categoricals
            and getattr(sheet.categoricals[name].dtype, "ordered", False)
        )
        return None if is_named or is_rating else unwanted.get(name) or sheet.roles[name]

    reasons = {name: reason(name) for name in {**chosen, **names}}
    for name, kind in _counting_columns(sheet, reasons).items():
        if name not in aside and name not in keys and name not in excluded:
            if reasons[name] or not (name in chosen or name in sheet.column_types or name in options.limits):
                reasons[name] = Message(
                    "{}; pass it to {} to use it as such, or name it in {} to cluster it",
                    kind,
                    TAKEN_BY[kind],
                    Setting("columns"),
                )
            elif sheet.source.typed and name == sheet.source.typed.weights:
                sheet.source.notes.append(
                    Caution(f"The file weights its cases by {name!r}, which is being clustered.")
                )
    return reasons


def _has_levels(sheet: Spreadsheet, name: str) -> bool:
    return (
        sheet.column_types.get(name) == "categorical"
        or (sheet.options.auto and sheet.roles[name] == "text")
        or name in sheet.options.levels
        or name in sheet.categoricals
    )


def _clustered(sheet: Spreadsheet, used: list[str]) -> dict[str, pd.Series]:
    numeric = [name for name in used if not _has_levels(sheet, name)]
    for name in used:
        cells, is_odd = sheet.columns[name].cells, sheet.roles[name] in ("date", "neither numbers nor text")
        if is_odd and not (cells.num_parsed or len(cells.spellings)):
            raise ValueError(
                f"Column {name!r} holds dates or other values that are no numbers. Leave it out."
            )
    if not sheet.source.typed:
        sheet.decimal = decimal_mark((sheet.columns[name] for name in numeric), sheet.source.delimiter)
    found = {name: sheet.measurements(name, is_clustered=True) for name in numeric}
    found |= sheet.words([name for name in used if name not in found], as_levels=True)
    for name in sheet.categoricals.keys() & found.keys():
        values, kind = found[name], sheet.column_types.get(name)
        if kind in ("rounded", "count") and values.cat.categories.dtype.kind in "iufb":
            found[name] = values.astype(float)
        elif kind == "count" or (kind == "rounded" and not values.cat.ordered):
            raise ValueError(joined(f"{name!r} holds words that have no order.", ask_for_order(name)))
    return {name: found[name] for name in used}


def _answers(sheet: Spreadsheet, reasons: dict[str, str | None]) -> list[str]:
    """The columns of a few repeated words, which are all that a questionnaire in words has to cluster."""

    def num_levels(name: str) -> int:
        if name in sheet.categoricals:
            return sheet.categoricals[name].nunique()
        column = sheet.columns[name]
        return (
            int((column.kinds != Kind.MISSING).sum()) if len(column.cells.spellings) < 2 * FEW_LEVELS else 0
        )

    most = min(FEW_LEVELS, len(sheet.source.lines) / 2)
    return [
        n for n, reason in reasons.items() if reason in ("text", CATEGORIES) and 2 <= num_levels(n) <= most
    ]


def read_spreadsheet(path: Path, options: Options, may_be_empty: bool = False) -> Spreadsheet:
    source = read_source(path, options)
    sheet = Spreadsheet(source, options, _columns(source, options), column_types(options, source.cells), {})
    sheet.categoricals = _declared_categoricals(sheet)
    reasons = _reasons(sheet)
    if all(reasons.values()) and (answers := _answers(sheet, reasons)):
        source.notes.append("No column holds numbers, so those with a few levels count as categorical.")
        sheet.column_types = dict.fromkeys(answers, "categorical")
        reasons |= dict.fromkeys(answers)
    used = _clustered(sheet, [name for name, reason in reasons.items() if reason is None])
    codes = [
        name
        for name, values in used.items()
        if not (options.columns or options.auto or name in sheet.column_types or name in options.limits)
        and has_few_codes(values.to_numpy())
    ]
    if len(codes) < len(used):
        reasons |= dict.fromkeys(codes, FEW_CODES)
    sheet.left_out = {name: reason for name in sheet.columns if (reason := reasons[name])}
    sheet.numbers = pd.DataFrame(
        {name: values for name, values in used.items() if not reasons[name]},
        pd.RangeIndex(len(source.lines)),
        copy=False,
    )
    sheet.column_types = {name: kind for name, kind in sheet.column_types.items() if name in sheet.numbers}
    if sheet.numbers.empty and not may_be_empty:
        in_words = joined(
            *(Message("{} ({})", *item) for item in list(sheet.left_out.items())[:30]), separator=", "
        )
        flags = map(Setting, ("columns", "categorical", "levels"))
        raise ValueError(
            Message("No column is left to cluster: {}. Choose some with {}, {} or {}.", in_words, *flags)
        )
    return sheet
