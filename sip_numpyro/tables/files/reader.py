"""A user's file as the columns to cluster, with an account of everything that was left out."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ..table import listed
from .codes import suspected_codes
from .identifiers import names_an_identifier, survey_metadata
from .numbers import Column, as_shown
from .source import Options, Source, read_source

# A column with fewer numbers than this among its filled cells is text; with more, the rest are mistakes.
NUMERIC_SHARE = 0.7
MOST_CODES = 5
# NA is a gap anyway, so naming it says that whatever else looks like a code is a true value.
NO_MORE_CODES = "NA"
FEW_CODES = "a few codes; name it in --columns to use it"
CATEGORIES = "categories; name it in --categorical to use it"
# Words that a column of numbers would count as gaps, but that are answers among categories.
ANSWERS = ("none", "nil", "unknown")


@dataclasses.dataclass(frozen=True)
class Spreadsheet:
    cells: pd.DataFrame  # every column of the data lines, as text
    numbers: pd.DataFrame  # the columns to cluster; categorical ones have that dtype
    left_out: dict[str, str]
    notes: list[str]
    column_types: dict[str, str]  # as the options name them
    source: Source
    decimal: str | None  # the mark that the file suggests


def _why_not(name: str, column: Column, lines: pd.Index, unnamed_first: bool) -> str | None:
    """Why a column is not a measurement, as far as that shows without settling its decimal mark."""
    filled = (~column.missing)[lines].sum()
    if not filled:
        return "empty"
    if column.is_number[lines].sum() < NUMERIC_SHARE * filled:
        return "text"
    cells = column.cells[lines][~column.missing[lines]]
    if column.doubtful[lines].any():
        return None  # reading it gives the reason to stop
    if cells.nunique() == 1:
        return "constant"
    values = column.values["."].fillna(column.values[","])[cells.index].dropna()
    if (values % 1 != 0).any():
        # An identifier may have been saved with points between its thousands.
        grouped = cells.str.fullmatch(r"\d{1,3}(\.\d{3})*").all()
        return "identifier" if grouped and names_an_identifier(name, values.is_unique) else None
    if values.is_unique and len(values) > 4 and values.max() - values.min() == len(values) - 1:
        return "row numbers"
    padded = cells.str.match(r"0\d").any() and values.is_unique
    named = names_an_identifier(name, values.is_unique)
    return "identifier" if named or padded or (unnamed_first and values.is_unique) else None


def named(requested: Sequence[str], names: list[str], flag: str) -> list[str]:
    wanted = [
        part for name in requested for part in ([name] if name in names else map(str.strip, name.split(",")))
    ]
    if unknown := [name for name in wanted if name not in names]:
        raise ValueError(f"{flag} names {listed(unknown)}, but the columns are {listed(names, 30)}.")
    return list(dict.fromkeys(wanted))


def refuse_codes(name: str, values: pd.Series) -> None:
    if len(codes := suspected_codes(values)):
        flags = " ".join(f"--na={code:.12g}" for code in codes.unique())
        raise ValueError(
            f"Line {codes.index[0]} of column {name!r} holds {codes.iloc[0]:.12g}, which looks like a code "
            f"for a missing value. Pass {flags} if it is one, and else --na={NO_MORE_CODES}."
        )


def _column_types(options: Options, names: list[str]) -> dict[str, str]:
    types: dict[str, str] = {}
    for kind in ("rounded", "count", "categorical"):
        for name in named(getattr(options, kind), names, f"--{kind}"):
            if types.setdefault(name, kind) != kind:
                raise ValueError(f"{name!r} is named in both --{types[name]} and --{kind}. Choose one.")
    return types


def _is_declared_categorical(source: Source, name: str) -> bool:
    if source.typed is None:
        return False
    column = source.typed.frame[name]
    return isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.infer_dtype(column) == "boolean"


def as_words(source: Source, name: str, extra_missing: Sequence[str]) -> pd.Series:
    """A column as it stands in the file, but for its gaps."""
    if source.typed is not None:
        return source.typed.frame[name]
    column = source.columns[name]
    answers = set(ANSWERS) - {spelling.lower() for spelling in extra_missing}
    return column.cells.map(as_shown).mask(column.missing & ~column.cells.str.lower().isin(answers))[
        source.lines
    ]


def _as_categories(source: Source, name: str, options: Options, decimal: str | None) -> pd.Series:
    column, words = source.columns[name], as_words(source, name, options.na)
    if source.typed is None and column.is_number[words.dropna().index].all():
        return column.read(name, source.lines, options.decimal, decimal or ".").astype("category")
    spellings = pd.Series(words.dropna().unique()).astype(str)
    if (alike := spellings.str.casefold().duplicated(keep=False)).any() and source.typed is None:
        source.notes.append(
            f"In {name!r}, {listed(spellings[alike])} count as different levels. Retype any that are one."
        )
    return words.astype("category")


def _reasons(source: Source, options: Options, types: dict[str, str]) -> dict[str, str | None]:
    """Why each column is left out, if it is."""
    names = list(source.columns)
    chosen, excluded = named(options.columns, names, "--columns"), named(options.exclude, names, "--exclude")
    unwanted = dict.fromkeys(survey_metadata(names), "survey metadata") | dict.fromkeys(
        source.hidden, "hidden"
    )
    unwanted |= {name: CATEGORIES for name in names if _is_declared_categorical(source, name)}

    identifiers = named(options.identifiers, names, "index")

    def reason(name: str) -> str | None:
        if name in identifiers:
            return "identifier"
        if name in excluded or (chosen and name not in chosen and name not in types):
            return "not requested"
        if chosen or name in types:
            return None
        unnamed_first = source.has_header and name == "column_1"
        return unwanted.get(name) or _why_not(name, source.columns[name], source.lines, unnamed_first)

    return {name: reason(name) for name in dict.fromkeys([*chosen, *names])}


def _decimal_mark(source: Source, names: list[str]) -> str | None:
    marks = set().union(*(source.columns[name].marks(source.lines) for name in names))
    if len(marks) == 1:
        return marks.pop()
    has_commas = any(source.columns[name].cells[source.lines].str.contains(",").any() for name in names)
    return None if marks or has_commas or source.delimiter == ";" else "."


def read_spreadsheet(path: Path, options: Options, may_be_empty: bool = False) -> Spreadsheet:
    source = read_source(path, options)
    columns, lines = source.columns, source.lines
    types = _column_types(options, list(columns))
    reasons = _reasons(source, options, types)
    used = [name for name, reason in reasons.items() if reason is None]
    numeric = [
        n
        for n in used
        if types.get(n) != "categorical" and (n in types or not _is_declared_categorical(source, n))
    ]
    decimal = "." if source.typed else _decimal_mark(source, numeric)
    numbers = pd.DataFrame(
        {
            name: columns[name].read(name, lines, None if source.typed else options.decimal, decimal)
            if name in numeric
            else _as_categories(source, name, options, decimal)
            for name in used
        },
        lines,
    )
    codes = [
        name
        for name in numeric
        if name not in types
        and numbers[name].nunique() <= min(MOST_CODES, len(lines) / 10)
        and not (numbers[name] % 1).any()
    ]
    if not options.columns and len(codes) < len(used):
        reasons |= dict.fromkeys(codes, FEW_CODES)
        numbers = numbers.drop(columns=codes)
    left_out = {name: reason for name in columns if (reason := reasons[name])}
    if numbers.empty and not may_be_empty:
        reasons_in_words = ", ".join(f"{name} ({reason})" for name, reason in left_out.items())
        raise ValueError(
            f"No column is left to cluster: {reasons_in_words}. Choose some with --columns or --categorical."
        )
    if NO_MORE_CODES not in options.na:
        for name in numbers.columns.intersection(numeric):
            refuse_codes(name, columns[name].as_typed(numbers[name]))
    cells = pd.DataFrame({name: column.cells[lines].map(as_shown) for name, column in columns.items()})
    types = {name: kind for name, kind in types.items() if name in numbers}
    return Spreadsheet(cells, numbers, left_out, source.notes, types, source, decimal)
