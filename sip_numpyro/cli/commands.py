"""What ``demo`` and ``fit`` do."""

import argparse
import dataclasses
import itertools
import warnings
from pathlib import Path

import pandas as pd
from scipy.special import comb

from .. import data
from ..distributions import ShiftedGeometric, ShiftedPoisson, SparsePoisson
from ..distributions.arguments import as_count
from ..fitting.fit import fit, prepare
from ..model.mixture import SIPMixture
from ..posterior.outcomes import check_variables
from ..posterior.relabel import RelabellingWarning
from ..tables.checks import DataWarning
from ..tables.files.options import Options, named
from ..tables.files.other_columns import other_columns
from ..tables.files.reader import Spreadsheet, read_spreadsheet
from . import results
from .account import by_column, overview
from .report import Study

SIZE_PRIORS = {"geometric": ShiftedGeometric, "poisson": ShiftedPoisson, "sparse": SparsePoisson}


def adjusted_rand_index(table: pd.DataFrame) -> float:
    both, first, second = (
        comb(counts, 2).sum() for counts in (table.to_numpy(), table.sum(axis=0), table.sum(axis=1))
    )
    by_chance = first * second / comb(table.to_numpy().sum(), 2)
    return (both - by_chance) / ((first + second) / 2 - by_chance)


def demo(arguments: argparse.Namespace) -> None:
    names = (Path(f"sip-demo{f'-{number}' if number > 1 else ''}.png") for number in itertools.count(1))
    figure = arguments.figure or next(name for name in names if not name.exists())
    if not figure.parent.is_dir():
        raise FileNotFoundError(f"The folder {figure.parent} does not exist. Create it, or change --figure.")
    y, species = data.penguins()
    print("Clustering the Palmer penguins (Gorman and Palmer Station LTER; CC0) without their species.\n")
    posterior = fit(y, seed=arguments.seed)
    table = pd.crosstab(species, posterior.partition(), colnames=["cluster"])
    print(f"\n{posterior.summary()}\n\n{table}\n")
    print(
        f"Found {table.shape[1]} clusters. "
        f"Agreement with the species (adjusted Rand index): {adjusted_rand_index(table):.3f}"
    )
    results.save_overview(posterior, figure)
    print(f"Saved {figure}")


def _model(arguments: argparse.Namespace, column_types: dict[str, str] | None = None) -> SIPMixture:
    size = SIZE_PRIORS[arguments.size_prior](arguments.rate)
    names = (
        "symmetric",
        "alpha",
        "gamma",
        "zeta",
        "rho",
        "max_components",
        "cov_scale",
        "cov_df",
        "covariance",
        "standardize",
        "missing",
    )
    return SIPMixture(
        num_components=size if arguments.num_components is None else arguments.num_components,
        family=None if arguments.family == "gaussian" else arguments.family,
        column_types=column_types or None,
        limits=dict(arguments.limits) or None,
        **{name: getattr(arguments, name) for name in names},
    )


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


def fit_file(arguments: argparse.Namespace) -> None:
    _model(arguments)  # refuses bad settings before a long file is read
    merge_count = None if isinstance(arguments.merge, bool) else as_count("--merge", arguments.merge)
    if arguments.out is not None:
        results.check_folder(arguments.out, arguments.overwrite)
    elif not arguments.dry_run:
        raise ValueError("Give --out a folder for the results, or pass --dry-run.")
    sheet, outside = _read(arguments)
    model, y = _model(arguments, sheet.column_types), sheet.numbers
    run = {
        name: getattr(arguments, name)
        for name in ("seed", "num_chains", "num_warmup", "num_samples", "sweeps_per_draw")
    }
    print(account := overview(sheet))
    if arguments.dry_run:
        print(f"\n{by_column(sheet, outside)}", flush=True)
        prepare(y, model, **run)
        return
    with warnings.catch_warnings(action="ignore"):  # the fit repeats them
        prepare(y, model, **run)
    rows = results.input_rows(sheet)  # now, since the file may change during the run
    arguments.out.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = fit(y, model, progress_bar=not arguments.quiet, **run)
        if arguments.merge:
            try:
                posterior = posterior.merged(merge_count)
            except ValueError as error:  # the fit is still worth keeping
                warnings.warn(f"The components were not merged. {error}", DataWarning, stacklevel=1)
        labels = posterior.partition(arguments.loss)
        try:
            outcomes = posterior.outcomes(outside, labels) if outside.size else None
        except ValueError as error:  # the fit is still worth keeping
            outcomes = None
            warnings.warn(f"The outcomes were not estimated. {error}", DataWarning, stacklevel=1)
    # The summary has its own notes on convergence, misfit and capacity.
    cautions = [
        str(warning.message) for warning in caught if warning.category in (DataWarning, RelabellingWarning)
    ]
    summary = posterior.summary(labels)
    parts = [
        summary,
        *([] if outcomes is None else [outcomes.to_string()]),
        *(f"Note: {x}" for x in cautions),
    ]
    text = "\n\n".join(map(str, parts))
    study = Study(
        arguments.file.name,
        sheet,
        posterior,
        labels,
        summary,
        outcomes,
        cautions,
        run,
        arguments.loss,
        merge_count,
    )
    results.write(arguments.out, study, rows, f"{account}\n\n{model}\nseed {arguments.seed}\n\n{text}")
    print(f"\n{text}\n\nWrote {', '.join(results.FILES)} to {arguments.out}")
