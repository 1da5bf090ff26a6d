"""What ``fit`` does before it needs JAX: it reads the file, chooses the model and checks both."""

import argparse
import dataclasses
import warnings
from typing import Any

from ..advice.phrasing import explained
from ..advice.rules import advise
from ..families import options as components
from ..model.checks import capacity_of, check_repulsions
from ..model.reading import check_table, describe, table_of
from ..posterior.partitions.partitioning import check_prob
from ..system.arguments import as_count, check_positive
from ..system.memory import MOST_STORED_ALLOCATIONS, available_memory, check_room_for_draws
from ..system.messages import for_command
from ..tables.columns import MEASURED
from ..tables.files.options import Options
from ..tables.files.reader import Spreadsheet, read_spreadsheet
from ..tables.keywords import checked_limits, checked_resolution, checked_transforms
from ..tables.known_labels import check_room_for_names, known_labels_of
from ..tables.patterns import Patterns
from .account import by_column, overview
from .folder import check_folder
from .job import Job
from .outside import Outside, read_outside, set_aside

LEAST_COUNTS = {"seed": 0, "num_chains": 1, "num_warmup": 0, "num_samples": 1, "sweeps_per_draw": 1}


def _by_column(entries: list[tuple[str, Any]], flag: str) -> Any:
    """One value for all columns, or a dict by name."""
    if "" in (found := dict(entries)) and len(found) > 1:
        raise ValueError(f"Give {flag} one value for all columns, or NAME=VALUE for some, but not both.")
    return found.get("", found or None)


def _capacity(arguments: argparse.Namespace) -> int:
    sizes = arguments.num_components
    return capacity_of(sizes[-1] if isinstance(sizes, range) else sizes, arguments.max_components)


def _checked_options(arguments: argparse.Namespace) -> components.Options:
    """Bad settings are refused before a long file is read."""
    check_repulsions(arguments.alpha, arguments.gamma, arguments.zeta, arguments.rho)
    _capacity(arguments)
    check_prob(0.9 if arguments.prob is None else arguments.prob)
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


def _read(arguments: argparse.Namespace) -> tuple[Spreadsheet, Outside]:
    given = {
        field.name: getattr(arguments, field.name)
        for field in dataclasses.fields(Options)
        if field.name in arguments
    }
    given.update(levels=dict(arguments.levels), limits=dict(arguments.limits), set_aside=set_aside(arguments))
    sheet = read_spreadsheet(arguments.file, Options(**given))
    return sheet, read_outside(sheet)


def _check_job(job: Job, fewest: int, capacity: int) -> None:
    """The checks of the data, and that there is room for the largest sites."""
    table = table_of(job.options, job.sheet.numbers)
    if known := known_labels_of(job.outside.known_labels, table):
        check_room_for_names(known, fewest)
    if job.outside.frequencies is not None:
        table = Patterns.of(table, None, job.outside.frequencies).expand(table)
    check_table(described := describe(job.options, table))
    columns, num_draws = described.columns, job.run["num_chains"] * job.run["num_samples"]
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
        rows = sheet.numbers
        if outside.frequencies is not None:
            rows = rows.loc[rows.index.repeat(outside.frequencies.astype(int))].reset_index(drop=True)
        advice = advise(rows, options, [*fixed, "missing"])
        print(choices := f"\nChosen by --auto:\n{for_command(explained(advice.changes))}", flush=True)
        options, account = advice.options, f"{account}\n{choices}"
        sheet = dataclasses.replace(sheet, column_types=options.column_types or {})
    job = Job(sheet, outside, options, {name: getattr(arguments, name) for name in LEAST_COUNTS}, account)
    capacity = _capacity(arguments)
    fewest = arguments.num_components[0] if isinstance(arguments.num_components, range) else capacity
    if arguments.dry_run:
        print(f"\n{by_column(sheet, outside.outcomes)}", flush=True)
        _check_job(job, fewest, capacity)
        return
    with warnings.catch_warnings(action="ignore"):  # the fit repeats them
        _check_job(job, fewest, capacity)
    from .study import run_study  # only this needs JAX

    run_study(arguments, job)
