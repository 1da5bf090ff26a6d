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
from ..fitting.fit import fit
from ..model.mixture import SIPMixture
from ..tables.checks import DataWarning
from ..tables.files.reader import Options, Spreadsheet, read_spreadsheet
from . import results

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


def _account(sheet: Spreadsheet) -> str:
    lines = [*sheet.notes, f"Read {len(sheet.numbers):,} rows.", f"Used: {', '.join(sheet.numbers.columns)}"]
    lines.append(
        f"Left out: {', '.join(f'{name} ({why})' for name, why in sheet.left_out.items()) or 'nothing'}"
    )
    if gaps := sheet.numbers.isna().to_numpy().sum():
        lines.append(
            f"{gaps} missing cell(s) in {sheet.numbers.isna().any(axis=1).sum()} row(s); no row is dropped."
        )
    return "\n".join(lines)


def _model(arguments: argparse.Namespace) -> SIPMixture:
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
        **{name: getattr(arguments, name) for name in names},
    )


def fit_file(arguments: argparse.Namespace) -> None:
    model = _model(arguments)
    if not arguments.dry_run:
        if arguments.out is None:
            raise ValueError("Give --out a folder for the results, or pass --dry-run.")
        results.check_folder(arguments.out, arguments.overwrite)
    options = Options(**{field.name: getattr(arguments, field.name) for field in dataclasses.fields(Options)})
    sheet = read_spreadsheet(arguments.file, options)
    print(account := _account(sheet))
    if arguments.dry_run:
        print(sheet.numbers.agg(["count", "mean", "std", "min", "max"]).T.to_string())
        return
    arguments.out.mkdir(parents=True, exist_ok=True)
    run = {
        name: getattr(arguments, name)
        for name in ("seed", "num_chains", "num_warmup", "num_samples", "sweeps_per_draw")
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        posterior = fit(sheet.numbers, model, progress_bar=not arguments.quiet, **run)
    labels = posterior.partition(arguments.loss)
    # The summary has its own notes on convergence and capacity.
    cautions = [f"Note: {warning.message}" for warning in caught if warning.category is DataWarning]
    summary = "\n\n".join([str(posterior.summary(labels)), *cautions])
    results.write(
        arguments.out, sheet, posterior, labels, f"{account}\n\n{model}\nseed {arguments.seed}\n\n{summary}"
    )
    print(f"\n{summary}\n\nWrote {', '.join(results.FILES)} to {arguments.out}")
