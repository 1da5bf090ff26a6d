"""SPSS and Stata files, with their formats and labels."""

import re
import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...levels import plain
from ..codes import NON_ANSWER
from ..options import MissingCodes
from ..size import check_size

READERS = {"SPSS": "read_sav", "SPSS portable": "read_por", "Stata": "read_dta"}
STATA_DATE = re.compile(r"%-?(?:t([cCdwmqhybg])|d)")
SPSS_DATE = re.compile(r"([AEJS]?DATE(TIME)?|QYR|MOYR|WKYR|YMDHMS)|[DM]?TIME|WKDAY|MONTH")
MONTHS_IN = {"m": 1, "q": 3, "h": 6, "y": 12}


class Typed(NamedTuple):
    frame: pd.DataFrame
    value_labels: Mapping[str, dict[Any, str]] = {}
    column_labels: Mapping[str, str] = {}
    measures: Mapping[str, str] = {}  # SPSS's: nominal, ordinal or scale
    declared_missing: Mapping[str, list[dict]] = {}  # ranges from "lo" to "hi"
    date_formats: Mapping[str, str] = {}  # of the dates that are still numbers
    weights: str | None = None  # the variable by which SPSS weights the cases


def _place_of_weights(path: Path) -> int | None:
    """Among the numeric variables of a .sav file, whose header counts in records. pyreadstat omits it."""
    with path.open("rb") as file:
        header, place = file.read(176), -1
        order = "<" if header[64] else ">"
        for _ in range(struct.unpack_from(f"{order}i", header, 76)[0]):
            _, width, has_label, num_missing = struct.unpack(f"{order}4i16x", file.read(32))
            label_length = struct.unpack(f"{order}i", file.read(4))[0] if has_label else 0
            file.read(-(-label_length // 4) * 4 + 8 * abs(num_missing))
            place += width == 0
    return None if place < 0 else place


def read_statistical(path: Path, kind: str, encoding: str | None) -> Typed:
    """Values that the file declares missing arrive as NaN."""
    try:
        import pyreadstat
    except ImportError as error:
        extra = kind.split()[0].lower()
        raise ImportError(
            f'Reading {kind} files needs pyreadstat. Install the extra "{extra}", as in '
            f'pip install ".[{extra}]".'
        ) from error
    read = getattr(pyreadstat, READERS[kind])
    options = {} if kind == "SPSS portable" else {"encoding": encoding}
    _, described = read(
        str(path), metadataonly=True, **options, **({"user_missing": True} if options else {})
    )
    check_size(described.number_rows or 0, described.number_columns)
    frame, meta = read(str(path), **options)
    dates = {}
    for name, column in frame.items():
        if column.dtype == object and pd.api.types.infer_dtype(column) in ("integer", "floating", "empty"):
            frame[name] = column = column.astype(float)
        shown_as = meta.original_variable_types.get(name) or ""
        if column.dtype.kind in "iuf" and (STATA_DATE.match(shown_as) or SPSS_DATE.match(shown_as)):
            dates[name] = shown_as
        elif meta.readstat_variable_types[name] == "float":
            frame[name] = column.astype(np.float32)
    value_labels = {
        name: {plain(code): str(label) for code, label in labels.items()}
        for name, labels in meta.variable_value_labels.items()
    }
    column_labels = {name: label for name, label in meta.column_names_to_labels.items() if label}
    numeric = [name for name in frame if meta.readstat_variable_types[name] != "string"]
    place = _place_of_weights(path) if kind == "SPSS" else None
    weights = None if place is None else numeric[place]
    return Typed(
        frame, value_labels, column_labels, meta.variable_measure, described.missing_ranges, dates, weights
    )


def as_dates(numbers: pd.Series, shown_as: str) -> pd.Series:
    """The first moment of each period. Weekdays, durations and private calendars stay numbers."""
    known, stata, spss = numbers.notna(), STATA_DATE.match(shown_as), SPSS_DATE.match(shown_as)
    count, unit = numbers.fillna(0).to_numpy(np.int64), stata and (stata[1] or "d")
    if spss and spss[1]:
        dates = np.datetime64("1582-10-14") + count.astype("timedelta64[s]")
    elif unit in MONTHS_IN:
        months = MONTHS_IN[unit] * (count - 1960 * (unit == "y"))
        dates = np.datetime64("1960-01") + months.astype("timedelta64[M]")
    elif unit == "w":
        years, weeks = np.divmod(count, 52)
        dates = np.datetime64("1960") + years.astype("timedelta64[Y]") + (7 * weeks).astype("timedelta64[D]")
    elif unit in ("d", "c", "C"):
        dates = np.datetime64("1960-01-01") + count * np.timedelta64(1, "D" if unit == "d" else "ms")
    else:
        return numbers
    return pd.Series(dates.astype("datetime64[ms]"), numbers.index).where(known)


def with_labels(typed: Typed, name: str, codes: pd.Series, missing: MissingCodes) -> pd.Series | None:
    """Labels replace the codes if all have one, or if most do and the variable is declared nominal."""
    labels, measure = typed.value_labels[name], typed.measures.get(name)
    codes = codes.mask(codes.isin([*missing.codes, *missing.given, ""]))
    positions, values = pd.factorize(codes)
    found = set(map(plain, values))
    is_nominal = measure == "nominal" and 2 * len(found & labels.keys()) > len(found)
    if not (found and (found <= labels.keys() or is_nominal)):
        return None

    def is_answer(code: Any) -> bool:
        """A level that nobody chose keeps its place, unless it stands for no answer."""
        if isinstance(code, str) != isinstance(next(iter(found)), str) or code in (
            *missing.codes,
            *missing.given,
        ):
            return False
        is_missing = any(ends["lo"] <= code <= ends["hi"] for ends in typed.declared_missing.get(name, ()))
        return not (is_missing or NON_ANSWER.fullmatch(labels[code]))

    kept = sorted(found | set(filter(is_answer, labels)))
    names = [labels.get(code, str(code)) for code in kept]
    names = [
        text if names.count(text) == 1 else f"{text} ({code})" for code, text in zip(kept, names, strict=True)
    ]
    places = np.array([*(kept.index(plain(value)) for value in values), -1])[positions]
    return pd.Series(pd.Categorical.from_codes(places, names, ordered=measure == "ordinal"))
