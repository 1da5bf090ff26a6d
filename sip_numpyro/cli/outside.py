"""The columns of a file that the command uses without clustering them."""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..posterior.predictors import design_of
from ..posterior.variables import check_variables
from ..tables.files.options import named
from ..tables.files.other_columns import other_columns
from ..tables.files.reader import Spreadsheet
from ..tables.patterns import numbers_by_row
from ..tables.survey_columns import FREQUENCIES, WEIGHTS
from ..tables.table import Table

SINGLE = ("weights", "frequencies", "known_labels")


class Outside(NamedTuple):
    outcomes: pd.DataFrame = pd.DataFrame()
    predictors: pd.DataFrame = pd.DataFrame()
    weights: pd.Series | None = None
    frequencies: pd.Series | None = None
    known_labels: pd.Series | None = None


def set_aside(arguments: argparse.Namespace) -> dict[str, list[str]]:
    """By flag, the columns that the reader must not cluster."""
    single = {
        f"--{role.replace('_', '-')}": [name] for role in SINGLE if (name := getattr(arguments, role, None))
    }
    return single | {"--predictors": arguments.predictors}


def read_outside(sheet: Spreadsheet, arguments: argparse.Namespace) -> Outside:
    def frame(flag: str, given: list[str]) -> pd.DataFrame:
        names = named(given, sheet.columns, flag)
        if censored := [name for name in names if name in sheet.censored]:
            raise ValueError(
                f"{censored[0]!r} in {flag} has censored cells, so its mean is unknown. Leave it out."
            )
        others = other_columns(sheet, [name for name in names if name in sheet.left_out])
        return pd.DataFrame({name: others[name] if name in others else sheet.numbers[name] for name in names})

    frames = {
        flag: frame(flag, names)
        for flag, names in (set_aside(arguments) | {"--outcomes": arguments.outcomes}).items()
    }
    single = {
        flag[2:].replace("-", "_"): x.iloc[:, 0]
        for flag, x in frames.items()
        if flag[2:].replace("-", "_") in SINGLE
    }
    found = Outside(frames["--outcomes"], frames["--predictors"], **single)
    check_variables(found.outcomes)
    for role in single.keys() & {"weights", "frequencies"}:
        numbers_by_row(single[role], Table(np.zeros((len(single[role]), 0))), f"--{role}")
    if found.predictors.size:
        with warnings.catch_warnings(action="ignore"):  # the results repeat them
            design_of(found.predictors)
    return found


def unused_counts(sheet: Spreadsheet, outside: Outside) -> list[str]:
    """A caution for each column of weights or frequencies that no flag has put to use."""
    unused = {WEIGHTS: outside.weights is None, FREQUENCIES: outside.frequencies is None}
    return [
        f"Column {name!r} seems to hold {kind}, but every row counted once. To use it, "
        f"{remedy.split(' to use')[0].strip()}."
        for name, (kind, _, remedy) in (
            (name, reason.partition(";")) for name, reason in sheet.left_out.items()
        )
        if unused.get(kind)
    ]
