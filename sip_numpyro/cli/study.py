"""The rest of ``fit``: from a checked job to a folder of results."""

import argparse
import dataclasses
import json
from typing import Any

from ..advice.phrasing import Flags
from ..distributions import ShiftedGeometric, ShiftedPoisson, SparsePoisson
from ..fitting.checkpoint import OtherRun
from ..fitting.fit import sample
from ..fitting.sizes import Sizes, fit_sizes
from ..model.mixture import SIPMixture
from ..posterior.posterior import Posterior, analysis_of
from ..posterior.storage import netcdf
from .folder import CHECKPOINT
from .job import Job
from .origin import Origin
from .output import results
from .output.presentation import collecting, present

SIZE_PRIORS = {"geometric": ShiftedGeometric, "poisson": ShiftedPoisson, "sparse": SparsePoisson}
PRIOR_FLAGS = ("symmetric", "alpha", "gamma", "zeta", "rho", "max_components")


def _model(arguments: argparse.Namespace, job: Job, size: int | None) -> SIPMixture:
    prior = {name: getattr(arguments, name) for name in PRIOR_FLAGS}
    return SIPMixture(
        num_components=size or SIZE_PRIORS[arguments.size_prior](arguments.rate),
        **prior,
        **job.options._asdict(),
    )


def _run(arguments: argparse.Namespace, job: Job) -> dict[str, Any]:
    columns = {"known_labels": job.outside.known_labels, "frequencies": job.outside.frequencies}
    return job.run | columns | {"time_limit": arguments.time_limit, "progress_bar": not arguments.quiet}


def _sample(arguments: argparse.Namespace, job: Job) -> Posterior:
    model, checkpoint = _model(arguments, job, arguments.num_components), arguments.out / CHECKPOINT
    run: dict[str, Any] = {
        **_run(arguments, job),
        "checkpoint": checkpoint,
        "phrasing": Flags(arguments.words),
    }
    if checkpoint.exists():
        print(f"\nFound an unfinished run in {arguments.out}.", flush=True)
    try:
        return Posterior(sample(job.sheet.numbers, model, **run))
    except OtherRun as error:
        if not arguments.overwrite:
            raise ValueError(
                f"That run had {error.difference}, so it was left as it is. Repeat its command to resume it, "
                "choose another --out, or pass --overwrite to start anew."
            ) from error
    print("It had other data or settings, so this run starts anew.", flush=True)
    checkpoint.unlink()
    return Posterior(sample(job.sheet.numbers, model, **run))


def _compare(arguments: argparse.Namespace, job: Job) -> Sizes:
    if (arguments.out / CHECKPOINT).exists() and not arguments.overwrite:
        raise ValueError(
            f"{arguments.out} holds an unfinished run. Choose another --out, or pass --overwrite."
        )
    sizes, run = list(arguments.num_components), _run(arguments, job) | {"checkpoint": None}
    return fit_sizes(job.sheet.numbers, sizes, _model(arguments, job, sizes[-1]), run, Flags(arguments.words))


def _with_sizes(origin: Origin, sizes: Sizes) -> Origin:
    table = json.loads(sizes.table.reset_index().to_json(orient="records"))
    return dataclasses.replace(
        origin, sizes={"table": table, "suggested": sizes.suggested, "notes": sizes.notes}
    )


def run_study(arguments: argparse.Namespace, job: Job) -> None:
    rows = results.input_rows(job.sheet)  # now, since the file may change during the run
    folder = arguments.out
    netcdf.require_netcdf()
    folder.mkdir(parents=True, exist_ok=True)
    cautions: list[str] = []
    with collecting(cautions):
        sizes = _compare(arguments, job) if isinstance(arguments.num_components, range) else None
        posterior = sizes.posteriors[sizes.suggested] if sizes else _sample(arguments, job)
    origin = Origin.of(arguments, job, cautions)
    if sizes:
        origin = _with_sizes(origin, sizes)
        for size, each in sizes.posteriors.items():
            Posterior(analysis_of(each).annotated(origin=origin.to_json())).save(
                folder / f"posterior_{size}.nc"
            )
        print(
            f"\n{sizes}\n\nThe results below are for {sizes.suggested}. For another size, pass its "
            f"posterior_N.nc in {folder} to sip-numpyro report."
        )
    results.write(folder, present(posterior, arguments, job.outside, origin, is_saved=False), rows)
    if analysis_of(posterior).record.stopped_in and not sizes:
        print("The time limit ended this run. The same command goes on from where it stopped.")
    else:
        (folder / CHECKPOINT).unlink(missing_ok=True)
