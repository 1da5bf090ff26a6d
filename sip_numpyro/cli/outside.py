"""The columns of a file that the command uses without clustering them."""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..posterior.outside.predictors import design_of
from ..posterior.outside.variables import check_variables
from ..tables.files.options import column_types, named
from ..tables.files.other_columns import other_columns
from ..tables.files.reader import Spreadsheet
from ..tables.patterns import numbers_by_row
from ..tables.survey_columns import FREQUENCIES, WEIGHTS
from ..tables.table import Table

SINGLE = {"weights": "--weights", "frequencies": "--frequencies", "known_labels": "--known-labels"}


class Outside(NamedTuple):
    outcomes: pd.DataFrame = pd.DataFrame()
    predictors: pd.DataFrame = pd.DataFrame()
    weights: pd.Series | None = None
    frequencies: pd.Series | None = None
    known_labels: pd.Series | None = None


def set_aside(arguments: argparse.Namespace) -> dict[str, list[str]]:
    """By flag, the columns that the reader must not cluster."""
    single = {flag: [name] for role, flag in SINGLE.items() if (name := getattr(arguments, role, None))}
    return single | {"--predictors": arguments.predictors, "--outcomes": arguments.outcomes}


def _variables(sheet: Spreadsheet, flag: str) -> pd.DataFrame:
    """They are read as strictly as clustered columns are, and with the types that flags give them."""
    names = named(sheet.options.set_aside[flag], sheet.columns, flag)
    types = column_types(sheet.options, sheet.columns)
    if censored := [name for name in names if name in sheet.censored]:
        raise ValueError(
            f"{censored[0]!r} in {flag} has censored cells, so its mean is unknown. Leave it out."
        )
    found = sheet.words(
        [name for name in names if types.get(name) == "categorical" or name in sheet.options.levels],
        as_levels=True,
    )
    found |= {
        name: sheet.measurements(name, is_clustered=True)
        for name in names
        if name not in found and sheet.roles[name] is None
    }
    found |= other_columns(sheet, [name for name in names if name not in found])
    return pd.DataFrame({name: found[name] for name in names})


def read_outside(sheet: Spreadsheet) -> Outside:
    single = {}
    for role, flag in SINGLE.items():
        for values in other_columns(
            sheet, named(sheet.options.set_aside.get(flag, ()), sheet.columns, flag)
        ).values():
            single[role] = values
            if role != "known_labels":
                numbers_by_row(values, Table(np.zeros((len(values), 0))), flag)
    found = Outside(_variables(sheet, "--outcomes"), _variables(sheet, "--predictors"), **single)
    check_variables(found.outcomes)
    if found.predictors.size:
        with warnings.catch_warnings(action="ignore"):  # the results repeat them
            design_of(found.predictors)
    return found


def unused_counts(sheet: Spreadsheet, outside: Outside) -> list[str]:
    """A caution for each column of weights or frequencies that no flag has put to use."""
    flags = {
        kind: SINGLE[role]
        for kind, role in ((WEIGHTS, "weights"), (FREQUENCIES, "frequencies"))
        if getattr(outside, role) is None
    }
    return [
        f"Column {name!r} seems to hold {kind}, but every row counted once. To use it, name it in "
        f"{flags[kind]}."
        for name, reason in sheet.left_out.items()
        if (kind := reason.partition(";")[0]) in flags
    ]
