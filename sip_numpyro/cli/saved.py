"""What ``report`` and ``predict`` do with a saved fit."""

import argparse
import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd

from ..advice.phrasing import Flags
from ..posterior.partitions.annotations import Partition
from ..posterior.partitions.classification import rows_frame
from ..posterior.partitions.partitioning import check_prob
from ..posterior.posterior import Posterior, analysis_of, load
from ..system.files import check_writable
from ..system.messages import for_command
from ..tables.files.options import Options
from ..tables.files.reader import Spreadsheet, read_spreadsheet
from ..tables.files.source import read_source
from ..tables.survey_columns import WEIGHTS
from ..tables.table import listed
from .fitted_file import check_is_fitted
from .folder import CHECKPOINT, check_folder
from .origin import REPEATED, Origin
from .output import results
from .output.presentation import arranged, forgiving, merged, present
from .outside import Outside, read_outside, set_aside

FILE_FLAGS = ("encoding", "delimiter", "decimal", "header", "sheet")


def _load(arguments: argparse.Namespace) -> tuple[Posterior, Origin]:
    analysis = analysis_of(posterior := load(arguments.posterior))
    if analysis.record.family.user_code is not None or analysis.model is None or analysis.record.outer_sites:
        raise ValueError(
            f"{arguments.posterior} was fitted with your own code, which the file does not hold. Open it in "
            "Python with sip.load(path, model=model)."
        )
    origin = Origin(**analysis.annotations.origin or {})
    if origin.words:
        analysis.phrasing = Flags(origin.words)
    if not (analysis.annotations.named and arguments.merge is False):  # names are saved with their partition
        arguments.loss = arguments.loss or origin.flags.get("loss")
    return posterior, origin


def _read(
    path: Path, posterior: Posterior, origin: Origin, arguments: argparse.Namespace, is_fitted: bool
) -> Spreadsheet:
    """The fitted columns as they were read then. How the file is laid out may differ."""
    y, before = analysis_of(posterior).record.y, origin.reading
    if not y.names:
        raise ValueError(
            "The fitted columns have no names, so no file can be matched to them. Fit a DataFrame."
        )
    layout = {name: getattr(arguments, name) for name in FILE_FLAGS}
    layout = {name: before.get(name) if x is None and is_fitted else x for name, x in layout.items()}
    in_file = read_source(path, Options(**layout, quiet=True)).cells
    if absent := [name for name in y.names if name not in in_file]:
        raise ValueError(f"{path} lacks the column(s) {listed(absent)} that the model was fitted to.")
    kinds, limits = analysis_of(posterior).record.columns.kinds, posterior.model.limits or {}
    levels = {y.columns[column]: list(map(str, order)) for column, order in y.scores.items()} | before.get(
        "levels", {}
    )
    by_kind = {
        kind: [name for name, own in zip(y.names, kinds, strict=True) if own == kind and name not in levels]
        for kind in ("categorical", "rounded", "count")
    }
    for kind, names in by_kind.items() if is_fitted else ():  # the types of outcomes and predictors
        names += [
            name
            for name in before.get(kind, ())
            if name in (*arguments.outcomes, *arguments.predictors) and name not in names
        ]
    missing = [
        entry for entry in before.get("na", ()) if "=" not in entry or entry.rpartition("=")[0] in in_file
    ]
    options = Options(
        columns=y.names,
        na=[*missing, *arguments.na],
        levels={name: order for name, order in levels.items() if name in in_file},
        limits={name: (low, high) for name, (low, high) in limits.items() if name in y.names},
        set_aside=set_aside(arguments) if is_fitted else {},
        **by_kind,  # type: ignore[arg-type]
        **layout,
    )
    return read_spreadsheet(path, options)


def _with_types(origin: Origin, arguments: argparse.Namespace) -> Origin:
    """The types of outcomes and predictors hold for later reports too."""
    given = {"categorical": arguments.categorical, "rounded": arguments.rounded}
    chosen = [name for names in given.values() for name in names]
    if others := [name for name in chosen if name not in (*arguments.outcomes, *arguments.predictors)]:
        raise ValueError(
            f"{listed(others)} is no outcome or predictor, and only their types can change after the fit."
        )
    types = {
        kind: [*(name for name in origin.reading.get(kind, ()) if name not in chosen), *given.get(kind, ())]
        for kind in ("categorical", "rounded", "count")
    }
    return dataclasses.replace(origin, reading=origin.reading | types)


def report(arguments: argparse.Namespace) -> None:
    if arguments.out is None:
        raise ValueError("Give --out a folder for the results.")
    check_prob(0.9 if arguments.prob is None else arguments.prob)
    check_folder(arguments.out, arguments.overwrite)
    if (arguments.out / CHECKPOINT).exists():
        raise ValueError(f"{arguments.out} holds an unfinished run. Choose another --out.")
    if (
        arguments.merge is not False
        and (arguments.out / "posterior.nc").resolve() == arguments.posterior.resolve()
    ):
        raise ValueError(
            "A merged posterior keeps fewer draws, and would replace this one. Choose another --out."
        )
    posterior, origin = _load(arguments)
    is_rearranged = bool(arguments.names or arguments.order or arguments.merge is not False)
    for name in set(REPEATED) - ({"loss", "reference"} if is_rearranged else {"loss"}):
        if not getattr(arguments, name) and origin.flags.get(name):
            setattr(arguments, name, origin.flags[name])
    path = arguments.file or (Path(origin.path) if origin.path else None)
    is_weighted = analysis_of(
        posterior
    ).annotations.weights is not None and arguments.weights == origin.flags.get("weights")
    needs_file = (
        arguments.file
        or arguments.outcomes
        or arguments.predictors
        or (arguments.weights and not is_weighted)
    )
    if needs_file and not (path and path.exists()):
        absence = f", but there is no {path}" if path else ""
        raise FileNotFoundError(f"These results need the fitted file{absence}. Pass --file.")
    outside_names = *arguments.outcomes, *arguments.predictors
    if clustered := [name for name in analysis_of(posterior).table.columns if name in outside_names]:
        raise ValueError(
            f"{listed(clustered)} helped to define the clusters, so it is no outcome or predictor. Its means "
            "are among the profiles."
        )
    origin = _with_types(origin, arguments)
    rows, outside = results.fitted_rows(posterior), Outside()
    with forgiving(None if needs_file else "clusters.csv has only the clustered columns."):
        if path and path.exists():
            sheet = _read(path, posterior, origin, arguments, is_fitted=True)
            check_is_fitted(path, sheet, analysis_of(posterior), origin, bool(arguments.weights))
            rows, outside = results.input_rows(sheet), read_outside(sheet)
            labels = dict(sheet.source.typed.column_labels) if sheet.source.typed else {}
            origin = dataclasses.replace(origin, path=str(path.resolve()), labels=origin.labels | labels)
    cautions = [x for x in origin.cautions if not (arguments.weights and f"seems to hold {WEIGHTS}" in x)]
    flags = {name: getattr(arguments, name) for name in REPEATED}
    flags["loss"] = flags["loss"] or origin.flags.get("loss")
    origin = dataclasses.replace(origin, flags=flags, cautions=cautions)
    study = present(posterior, arguments, outside, origin, is_saved=True)
    arguments.out.mkdir(parents=True, exist_ok=True)
    results.write(arguments.out, study, rows)


def predict(arguments: argparse.Namespace) -> None:
    out = arguments.out
    if out.is_dir() or not out.parent.is_dir():
        raise ValueError(
            f"Give --out the name of a file in a folder that exists, such as scored.csv, not {out}."
        )
    if out.resolve() in (arguments.file.resolve(), arguments.posterior.resolve()):
        raise ValueError(f"--out would replace the input {out}. Choose another name.")
    if out.exists() and not arguments.overwrite:
        raise FileExistsError(f"{out} exists. Choose another --out, or pass --overwrite.")
    check_writable(out)
    posterior, origin = _load(arguments)
    sheet = _read(arguments.file, posterior, origin, arguments, is_fitted=False)
    print("\n".join([*map(for_command, sheet.notes), f"Read {len(sheet.numbers):,} rows."]), flush=True)
    posterior, partition = arranged(
        merged(posterior, arguments.merge), arguments.loss, arguments.names, arguments.order
    )
    membership = posterior.predict_proba(sheet.numbers, labels=partition)
    found = Partition(membership.argmax(1), partition.names)
    results.write_rows(out, results.input_rows(sheet), rows_frame(membership, found, None))
    counts = {
        "fitted": np.bincount(partition.labels),
        "new": np.bincount(found.labels, minlength=len(found.names)),
    }
    shares = pd.DataFrame(
        {f"{name} rows": [f"{n:,} ({n / x.sum():.0%})" for n in x] for name, x in counts.items()}, found.names
    )
    print(f"\n{shares.rename_axis(columns='cluster').to_string()}\n\nWrote {out}")
