"""``fit``: from data to a ``Posterior`` in one call."""

import dataclasses
import inspect
import math
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np

from ..advice.phrasing import Phrasing, Python
from ..model.mixture import SIPMixture, as_mixture
from ..model.reading import table_of
from ..model.settings import typed_settings, unheeded_gamma
from ..posterior.analysis import Analysis
from ..posterior.diagnostics.convergence import Diagnosis
from ..posterior.partitions.annotations import Annotations
from ..posterior.posterior import Posterior
from ..posterior.record import Record
from ..posterior.storage.netcdf import digest
from ..sampler.chain import Plan
from ..sampler.problem import Problem, build_problem
from ..sampler.report import Draw
from ..system.arguments import as_count, check_setting
from ..system.caution import CapacityWarning, ConvergenceWarning, MisfitWarning, warn
from ..system.compilation_cache import use_compilation_cache
from ..system.memory import MOST_STORED_ALLOCATIONS
from ..system.progress import Progress
from ..tables.alignment import aligned
from ..tables.known_labels import known_labels_of
from ..tables.patterns import Patterns
from ..tables.survey_columns import warn_of_counting_columns
from ..tables.table import Table, as_table, stays_in_jax, warn_of_identifiers
from .capacity import larger_capacities, with_capacity, with_more_slots
from .chains import Chains
from .checkpoint import Checkpoint
from .effort import TRIAL_DRAWS, Effort
from .placement import Placement, implied_devices, on_host
from .progress_line import ProgressLine


def as_key(seed: Any) -> jax.Array:
    is_key = isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
    return seed if is_key else jax.random.key(as_count("seed", seed, minimum=0))


def _check_processes_agree(model: SIPMixture, chains: Chains) -> None:
    if not chains.placement.spans_processes:
        return
    settings = repr([model, chains.effort, chains.done, chains.num_samples, chains.problem.plan])
    arrays = chains.problem.data.table, jax.random.key_data(chains.keys), *jax.tree.leaves(chains.given)
    if not chains.placement.is_same_everywhere(digest(np.frombuffer(settings.encode(), np.uint8), *arrays)):
        raise ValueError(
            "The processes differ in their data, settings or checkpoint. Call fit in each with the whole "
            "table and the same arguments, and keep the checkpoint in a folder that they share."
        )


def _run(
    chains: Chains,
    saver: Checkpoint | None,
    analyse: Callable[[Draw], Analysis],
    shown: bool,
    deadline: float,
    enlarge: Callable[[], tuple[SIPMixture, Chains] | None],
) -> Analysis | tuple[SIPMixture, Chains]:
    """The result; or the model and the chains to run in place of these, if these have filled their slots."""
    trials: list[Analysis] = []  # the last one

    def diagnose(draws: Draw) -> Diagnosis:
        trials[:] = [analyse(draws)]
        return trials[0].diagnosis

    with ProgressLine(chains, shown, deadline) as line:
        for _ in chains.rounds(diagnose, deadline):
            if chains.is_crowded and (others := enlarge()):
                line.end(f"{chains.problem.prior.capacity} components are too few")
                return others
            if chains.kept < TRIAL_DRAWS:  # it failed
                trials.clear()
            line.update()
            if saver:
                saver.write_if_due()
    if chains.done >= chains.total:
        is_trial = trials and chains.num_samples == TRIAL_DRAWS
        return trials[0] if is_trial else analyse(chains.first(chains.num_samples))
    if saver:
        saver.next_write = 0.0
        saver.write_if_due()
    analysis = analyse(chains.last_look or chains.first(min(chains.kept, chains.num_samples)))
    analysis.record = dataclasses.replace(
        analysis.record, stopped_in="warm-up" if chains.last_look else "sampling"
    )
    return analysis


def _read(
    y: Any, model: SIPMixture, covariates: Any, known_labels: Any, frequencies: Any
) -> tuple[Table, Table | None, Annotations]:
    table = table_of(model, y)
    warn_of_identifiers(y)
    extra = None if covariates is None else as_table(aligned(covariates, table, "covariates"), "covariates")
    known = known_labels_of(known_labels, table)
    patterns = None if frequencies is None else Patterns.of(table, extra, frequencies)
    warn_of_counting_columns(y, table)
    if patterns is None:
        return table, extra, Annotations(known)
    return (
        patterns.expand(table),
        extra and patterns.expand(extra),
        Annotations(known and known.at(patterns.of_row), patterns),
    )


def _expanded_start(init_params: Any, patterns: Patterns | None) -> Any:
    """Labels to start from may be given for each pattern, as ``partition()`` gives them."""
    labels = init_params.get("allocations", ()) if isinstance(init_params, dict) else ()
    if patterns and np.shape(labels) == patterns.counts.shape:
        return init_params | {"allocations": np.asarray(labels)[patterns.of_row]}
    return init_params


def sample(
    y: Any,
    model: SIPMixture,
    *,
    seed: int | jax.Array,
    num_chains: int,
    num_warmup: int | None,
    num_samples: int,
    sweeps_per_draw: int | None,
    progress_bar: bool,
    checkpoint: str | os.PathLike | None,
    time_limit: float | None,
    phrasing: Phrasing,
    covariates: Any = None,
    moves: str = "auto",
    init_params: dict[str, Any] | None = None,
    store_allocations: bool | None = None,
    devices: Any = None,
    known_labels: Any = None,
    frequencies: Any = None,
    slots: int | None = None,
) -> Analysis:
    """``fit`` without its warnings about the draws.

    A fixed number of components is padded to ``slots``, so that several numbers share one program.
    """
    use_compilation_cache()
    if time_limit is not None and time_limit != math.inf:
        check_setting("time_limit", time_limit)
    deadline = math.inf if time_limit is None else time.monotonic() + time_limit
    saver = None if checkpoint is None else Checkpoint(Path(checkpoint))
    devices = implied_devices(y) if devices is None else devices
    y, covariates = (on_host(x) if stays_in_jax(x) else x for x in (y, covariates))
    table, extra, notes = _read(y, model, covariates, known_labels, frequencies)
    num_chains, num_samples = as_count("num_chains", num_chains), as_count("num_samples", num_samples)
    if store_allocations is None:
        store_allocations = num_chains * num_samples * len(table.values) <= MOST_STORED_ALLOCATIONS
    placement = Placement.of(devices, num_chains, len(table.values))
    model, table = saver.as_begun(model, table) if saver else (model, table)
    for note in unheeded_gamma(model):
        warn(note, UserWarning)
    progress = Progress(progress_bar and placement.leads)

    def analyse(draws: Draw) -> Analysis:
        record = Record.of(problem.data, draws.sites, draws.stats, progress=progress)
        padded = {name: record.sites[name][:, :, : model.max_components] for name in record.component_sites}
        record = dataclasses.replace(
            record, sites=record.sites | padded, sweeps_per_draw=chains.effort.sweeps_per_draw
        )
        return Analysis(record, model, phrasing=phrasing, notes=notes)

    with placement.in_use():
        plan = Plan(moves, store_allocations=bool(store_allocations))
        problem = build_problem(model, table, extra, plan, check=True, known_labels=notes.known)
        model, problem = problem.data.model, saver.with_saved_prior(problem) if saver else problem
        if slots:
            problem = dataclasses.replace(problem, prior=dataclasses.replace(problem.prior, capacity=slots))
        start, capacities = _expanded_start(init_params, notes.patterns), larger_capacities(model)
        if saver and saver.capacity in capacities:
            model, problem = with_capacity(model, problem, saver.capacity)
        if (saver and saver.rules.fixes_effort) or num_warmup is not None or sweeps_per_draw is not None:
            effort = Effort.fixed(problem, num_warmup, sweeps_per_draw)
        else:
            effort = Effort.automatic(problem, has_start=bool(problem.given(start)))

        def chains_for(problem: Problem) -> Chains:
            return Chains(
                problem, placement, as_key(seed), problem.given(start), num_chains, effort, num_samples
            )

        outcome: Analysis | tuple[SIPMixture, Chains] = model, chains_for(problem)
        while isinstance(outcome, tuple):
            model, chains = outcome
            if saver:
                saver.attach(model, chains)
                saver.capacity = model.max_components if model.max_components in capacities else None
            _check_processes_agree(model, chains)
            enlarge = partial(with_more_slots, model, chains, capacities, chains_for)
            outcome = _run(chains, saver, analyse, progress.shown, deadline, enlarge)
        outcome.convergence_warnings  # noqa: B018  (any allocations that it draws again belong on these devices)
    return outcome


def as_typed(keywords: dict[str, Any]) -> dict[str, str]:
    """Those of ``fit`` that the next call would repeat. One that is no plain value goes by its name."""
    defaults = inspect.signature(fit).parameters
    return {
        name: repr(value) if isinstance(value, str | int | float) else name
        for name, value in keywords.items()
        if value is not defaults[name].default
        and name not in ("checkpoint", "progress_bar")
        and not (isinstance(value, str | int) and value == defaults[name].default)
    }


def fit(
    y: Any,
    model: SIPMixture | None = None,
    *,
    seed: int | jax.Array = 0,
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int = 1000,
    progress_bar: bool = True,
    checkpoint: str | os.PathLike | None = None,
    covariates: Any = None,
    sweeps_per_draw: int | None = None,
    moves: Literal["auto", "paper"] = "auto",
    init_params: dict[str, Any] | None = None,
    store_allocations: bool | None = None,
    devices: Any = None,
    time_limit: float | None = None,
    known_labels: Any = None,
    frequencies: Any = None,
) -> Posterior:
    """Sample the posterior of a mixture, and warn if the result cannot be trusted.

    Unless ``num_warmup`` or ``sweeps_per_draw`` is given, it works until the chains agree, up to a limit.
    Unless the model states ``max_components``, that grows if the clusters need it.

    :param y: a list, array, Series or DataFrame of shape (rows,) or (rows, columns).
    :param model: default ``SIPMixture()``.
    :param num_warmup: draws to discard in each chain; 1,000 if only ``sweeps_per_draw`` is given. Giving
        it also skips the warm-up on subsamples that a table of 5,000 rows or more has.
    :param num_samples: draws to keep from each chain.
    :param checkpoint: a file in which the run is saved as it goes. If it exists the run resumes from it,
        to the same draws. A larger ``num_samples`` extends a finished run.
    :param covariates: one row for each row of ``y``, for a ``Family`` that uses them.
    :param sweeps_per_draw: thinning, in warm-up too. If only ``num_warmup`` is given, 8 where M is random
        and ``y`` has at most 5,000 cells, and else 1.
    :param init_params: where all chains start: ``{"allocations": labels}``, or the result of ``fit_map``.
    :param store_allocations: by default they are kept up to 500 million. Without them the posterior
        draws what it needs from their exact conditional.
    :param devices: a list such as ``jax.devices()``, which share the chains and then the rows; or a ``Mesh``,
        whose axis ``"chains"`` shares the chains while any other shares the rows. By default those over which
        ``y`` is sharded, or those of ``jax.set_mesh``, or else JAX's default device.
    :param time_limit: seconds from this call, after which it stops sampling and returns the draws so far,
        with a warning. Compilation counts, but cannot be cut short. With a ``checkpoint`` the run can go on.
    :param known_labels: a name for some rows, and None or NaN for the others; or a dict from the index to a
        name. Rows with the same name share a cluster, which carries that name, and rows with different names
        do not. The other rows may join them or form new clusters. Each name has its own rate of labelling,
        so the labelled rows need only be typical of their class.
    :param frequencies: how many times each row was observed. The posterior is that of the table in which
        each row is repeated so often, and results have one row for each row of ``y``.

    >>> y, species = sip.data.penguins()
    >>> labels = sip.fit(y, progress_bar=False).partition()
    >>> int(labels.max()) + 1
    3
    """
    run = {name: value for name, value in locals().items() if name not in ("y", "model")}
    model = as_mixture(model)
    try:
        analysis = sample(y, model, phrasing=Python(typed_settings(model), as_typed(run)), **run)
    except KeyboardInterrupt as interrupt:
        if checkpoint is not None and Path(checkpoint).exists():
            interrupt.add_note(f"The run so far is saved in {checkpoint}, and the same call resumes it.")
        raise
    for note in [*analysis.record.early_end, *analysis.convergence_warnings]:
        warn(note, ConvergenceWarning)
    for misfit in analysis.misfits:
        warn(misfit, MisfitWarning)
    for note in analysis.record.capacity_warnings:
        warn(note, CapacityWarning)
    return Posterior(analysis)
