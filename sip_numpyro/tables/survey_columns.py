"""Columns that say how much a row counts, and so are no measurements."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from ..system.caution import DataWarning, warn
from ..system.messages import Message, Setting, Term
from .table import Table

WEIGHTS, FREQUENCIES = "survey weights", "frequencies"
TAKEN_BY = {WEIGHTS: Term("weighted()", "--weights"), FREQUENCIES: Setting("frequencies")}
MOST_ANSWERS, MOST_ROWS = 11, 5000
WEIGHT = "(weights?|wgh?t|wt|gewicht|poids|peso|pondera?t?i?o?n?)"
DESIGN = (
    "survey|svy|sampl(e|ing)|samp|design|final|fin|fnl|post(strat)?|psp|case|person|pers?|household|hh|pop|"
    "population|analysis|expansion|rak(e|ed|ing)|calib|cal|norm|rep|replicate|prob|ip|llcp|p|d|an"
)
SURVEY_WEIGHT = re.compile(
    rf"({DESIGN})+{WEIGHT}\d*|{WEIGHT}({DESIGN})\d*|wt(ss|mec|int|fa|finl|drd)\w*|iptw|ipw"
)
ANY_WEIGHT = re.compile(rf"{WEIGHT}\d*|p?w")
FREQUENCY = re.compile(r"freq(uency|uencies)?|counts?|n|fweight")


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def may_count_rows(name: str) -> bool:
    """Whether the name alone could be that of weights or frequencies."""
    words = words_of(name)
    joined = "".join(words)
    return bool(
        SURVEY_WEIGHT.fullmatch(joined)
        or FREQUENCY.fullmatch(joined)
        or any(map(ANY_WEIGHT.fullmatch, words))
    )


def _kind(name: str, values: np.ndarray, others: pd.DataFrame) -> str | None:
    joined, answers = "".join(words_of(name)), (others.nunique() <= MOST_ANSWERS).mean()
    if FREQUENCY.fullmatch(joined):
        is_by_pattern = answers == 1 and others.shape[1] > 1 and not others.duplicated().any()
        return FREQUENCIES if is_by_pattern and not (values % 1).any() else None
    if SURVEY_WEIGHT.fullmatch(joined):
        return WEIGHTS
    # A plain "weight" may be a body's. That does not average 1, varies little, and comes with measurements.
    in_a_survey = answers == 1 or (answers > 0.5 and values.std() > 0.4 * values.mean())
    is_plain = ANY_WEIGHT.fullmatch(joined) and joined not in ("w", "pw")
    return (
        WEIGHTS
        if abs(values.mean() - 1) < 0.15 or (is_plain and in_a_survey and others.shape[1] > 2)
        else None
    )


def judged_rows(count: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, MOST_ROWS)).astype(int)


def counting_columns(frame: pd.DataFrame) -> dict[str, str]:
    """By name, what the columns that look like weights or frequencies seem to be."""
    found = {}
    for name in filter(may_count_rows, frame.columns if frame.shape[1] > 1 else ()):
        values = frame[name].dropna().to_numpy(float) if frame[name].dtype.kind in "iuf" else np.zeros(0)
        if len(values) and values.min() >= 0 and (kind := _kind(name, values, frame.drop(columns=name))):
            found[name] = kind
    return found


def warn_of_counting_columns(y: Any, table: Table) -> None:
    declared = y.attrs.get("weights") if isinstance(y, pd.DataFrame) else None
    sample = dataclasses.replace(table, values=table.values[judged_rows(len(table.values))], index=None)
    found = counting_columns(sample.to_frame()) if any(map(may_count_rows, table.columns)) else {}
    found |= {declared: WEIGHTS} if isinstance(declared, str) and declared in table.columns else {}
    for name, kind in found.items():
        warn(
            Message(
                "Column {!r} looks like {}, but is being clustered. If it is, leave it out and pass it to "
                "{}. If it is a measurement, rename it.",
                name,
                kind,
                TAKEN_BY[kind],
            ),
            DataWarning,
        )
