"""What ``fit`` does before it needs JAX: it reads the file, chooses the model and checks both."""

import argparse
import dataclasses
import warnings
from typing import Any

import pandas as pd

from ..advice.phrasing import Flags, explained
from ..advice.rules import advise
from ..families import options as components
from ..model.checks import capacity_of, check_repulsions
from ..model.reading import check_table, columns_of, table_of
from ..posterior.outcomes import check_variables
from ..system.arguments import as_count, check_positive
from ..system.limits import available_memory
from ..system.memory import MOST_STORED_ALLOCATIONS, check_room_for_draws
from ..tables.columns import MEASURED
from ..tables.files.options import Options, named
from ..tables.files.other_columns import other_columns
from ..tables.files.reader import Spreadsheet, read_spreadsheet
from ..tables.keywords import checked_limits, checked_resolution, checked_transforms
from .account import by_column, overview
from .folder import check_folder
from .job import Job

LEAST_COUNTS = {"seed": 0, "num_chains": 1, "num_warmup": 0, "num_samples": 1, "sweeps_per_draw": 1}


def _by_column(entries: list[tuple[str, Any]], flag: str) -> Any:
    """One value for all columns, or a dict by name."""
    if "" in (found := dict(entries)) and len(found) > 1:
        raise ValueError(f"Give {flag} one value for all columns, or NAME=VALUE for some, but not both.")
    return found.get("", found or None)


def _checked_options(arguments: argparse.Namespace) -> components.Options:
    """Bad settings are refused before a long file is read."""
    check_repulsions(arguments.alpha, arguments.gamma, arguments.zeta, arguments.rho)
    capacity_of(arguments.num_components, arguments.max_components)
    for name in ("rate", "cov_scale", "time_limit"):
        if (value := getattr(arguments, name)) is not None:
            check_positive(name, value)
    for name, least in LEAST_COUNTS.items():
        if (value := getattr(arguments, name)) is not None:
            as_count(name, value, least)
    if not isinstance(arguments.merge, bool):
        as_count("--merge", arguments.merge)
    options = components.Options(
        family=None if arguments.family == "gaussian" else arguments.family,
        limits=checked_limits(dict(arguments.limits) or None),
        resolution=checked_resolution(_by_column(arguments.resolution, "--resolution")),
        transforms=checked_transforms(_by_column(arguments.transforms, "--transforms")),
        covariance=arguments.covariance or "full",
        **{name: getattr(arguments, name) for name in ("cov_scale", "cov_df", "standardize", "missing")},
    )
    components.check_options(options)
    return options


def _read(arguments: argparse.Namespace) -> tuple[Spreadsheet, pd.DataFrame]:
    """The file, and its outside variables."""
    given = {field.name: getattr(arguments, field.name) for field in dataclasses.fields(Options)}
    given.update(levels=dict(arguments.levels), limits=dict(arguments.limits))
    sheet = read_spreadsheet(arguments.file, Options(**given))
    names = named(arguments.outcomes, sheet.columns, "--outcomes")
    others = other_columns(sheet, [name for name in names if name in sheet.left_out])
    outside = pd.DataFrame({name: others[name] if name in others else sheet.numbers[name] for name in names})
    if censored := [name for name in names if name in sheet.censored]:
        raise ValueError(
            f"The outcome {censored[0]!r} has censored cells, so its mean is unknown. Leave it out."
        )
    if not (numbers := sheet.numbers.drop(columns=names, errors="ignore")).size:
        raise ValueError("--outcomes names every column that could be clustered. Leave some out of it.")
    check_variables(outside)
    types = {name: kind for name, kind in sheet.column_types.items() if name in numbers}
    left_out = sheet.left_out | dict.fromkeys(names, "an outcome")
    return dataclasses.replace(sheet, numbers=numbers, column_types=types, left_out=left_out), outside


def _check_job(job: Job, capacity: int) -> None:
    """The checks of the data, and that there is room for the largest sites."""
    check_table(job.options, table := table_of(job.options, job.sheet.numbers))
    columns, num_draws = columns_of(job.options, table), job.run["num_chains"] * job.run["num_samples"]
    rows, width = len(table.values), len(columns.where(*MEASURED))
    sizes = {
        "allocations": rows * (rows * num_draws <= MOST_STORED_ALLOCATIONS),
        "means": 8 * capacity * width,
        "covariances": 4 * capacity * width**2 * (job.options.covariance in components.CORRELATED),
        "probabilities": 4 * capacity * sum(columns.num_levels),
    }
    check_room_for_draws(sizes, num_draws, available_memory())


def fit_file(arguments: argparse.Namespace) -> None:
    options = _checked_options(arguments)
    if arguments.out is not None:
        check_folder(arguments.out, arguments.overwrite)
    elif not arguments.dry_run:
        raise ValueError("Give --out a folder for the results, or pass --dry-run.")
    sheet, outside = _read(arguments)
    options = options._replace(column_types=sheet.column_types or None)
    print(account := overview(sheet), flush=True)
    if arguments.auto:
        fixed = [name for name in ("family", "covariance") if getattr(arguments, name)]
        advice = advise(sheet.numbers, options, [*fixed, "missing"])
        print(choices := f"\nChosen by --auto:\n{explained(advice.changes, Flags())}", flush=True)
        options, account = advice.options, f"{account}\n{choices}"
        sheet = dataclasses.replace(sheet, column_types=options.column_types or {})
    job = Job(sheet, outside, options, {name: getattr(arguments, name) for name in LEAST_COUNTS}, account)
    capacity = capacity_of(arguments.num_components, arguments.max_components)
    if arguments.dry_run:
        print(f"\n{by_column(sheet, outside)}", flush=True)
        _check_job(job, capacity)
        return
    with warnings.catch_warnings(action="ignore"):  # the fit repeats them
        _check_job(job, capacity)
    from .study import run_study  # only this needs JAX

    run_study(arguments, job)
