"""The rest of ``fit``: from a checked job to a folder of results."""

import argparse
import warnings

from ..advice.phrasing import Flags
from ..distributions import ShiftedGeometric, ShiftedPoisson, SparsePoisson
from ..fitting.checkpoint import OtherRun
from ..fitting.fit import sample
from ..model.mixture import SIPMixture
from ..posterior.posterior import Posterior, analysis_of
from ..posterior.relabel import RelabellingWarning
from ..tables.checks import DataWarning
from . import results
from .folder import CHECKPOINT, FILES
from .job import Job
from .report import Study

SIZE_PRIORS = {"geometric": ShiftedGeometric, "poisson": ShiftedPoisson, "sparse": SparsePoisson}
PRIOR_FLAGS = ("symmetric", "alpha", "gamma", "zeta", "rho", "max_components")


def _sample(arguments: argparse.Namespace, job: Job) -> Posterior:
    size = arguments.num_components or SIZE_PRIORS[arguments.size_prior](arguments.rate)
    prior = {name: getattr(arguments, name) for name in PRIOR_FLAGS}
    model, checkpoint = (
        SIPMixture(num_components=size, **prior, **job.options._asdict()),
        arguments.out / CHECKPOINT,
    )
    run = {**job.run, "checkpoint": checkpoint, "time_limit": arguments.time_limit}
    run |= {"progress_bar": not arguments.quiet, "phrasing": Flags(arguments.words)}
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


def run_study(arguments: argparse.Namespace, job: Job) -> None:
    merge_count = None if isinstance(arguments.merge, bool) else arguments.merge
    rows = results.input_rows(job.sheet)  # now, since the file may change during the run
    arguments.out.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = _sample(arguments, job)
        if arguments.merge:
            try:
                posterior = posterior.merged(merge_count)
            except ValueError as error:  # the fit is still worth keeping
                warnings.warn(f"The components were not merged. {error}", DataWarning, stacklevel=1)
        labels = posterior.partition(arguments.loss)
        try:
            outcomes = posterior.outcomes(job.outside, labels) if job.outside.size else None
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
        job.sheet,
        posterior,
        labels,
        summary,
        outcomes,
        cautions,
        job.run,
        arguments.loss,
        merge_count,
    )
    results.write(
        arguments.out, study, rows, f"{job.account}\n\n{posterior.model}\nseed {arguments.seed}\n\n{text}"
    )
    print(f"\n{text}\n\nWrote {', '.join(FILES)} to {arguments.out}")
    if analysis_of(posterior).record.stopped_in:
        print("The time limit ended this run. The same command goes on from where it stopped.")
    else:
        (arguments.out / CHECKPOINT).unlink(missing_ok=True)
