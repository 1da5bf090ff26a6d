"""``fit``: from data to a ``Posterior`` in one call."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from ..distributions.arguments import as_count
from ..model import capacity
from ..model.binding import table_of
from ..model.mixture import SIPMixture
from ..model.settings import unheeded_gamma
from ..posterior.analysis import Analysis
from ..posterior.diagnostics import ConvergenceWarning, Diagnosis
from ..posterior.misfit import MisfitWarning
from ..posterior.posterior import Posterior
from ..posterior.record import Record
from ..posterior.storage import digest
from ..sampler.chain import Plan
from ..sampler.problem import pose
from ..sampler.report import Draw
from ..system.caution import warn
from ..system.forks import refuse_forked_process
from ..system.progress import Progress
from ..tables.alignment import aligned
from ..tables.table import Table, as_table, stays_in_jax, warn_of_identifiers, warn_of_lost_limits
from .chains import Chains
from .checkpoint import Checkpoint
from .effort import TRIAL_DRAWS, Effort
from .placement import Placement, implied_devices, on_host

MOST_STORED_ALLOCATIONS = 500_000_000


def as_mixture(model: Any) -> SIPMixture:
    if model is not None and not isinstance(model, SIPMixture):
        raise TypeError(f"model must be a SIPMixture, got {model!r}. For a larger model use numpyro's MCMC.")
    return SIPMixture() if model is None else model


def as_key(seed: Any) -> jax.Array:
    is_key = isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
    return seed if is_key else jax.random.key(as_count("seed", seed, minimum=0))


def _show(bar: tqdm, chains: Chains, is_first: bool) -> None:
    if is_first:
        bar.unpause()  # compiling says nothing about the time that is left
    if lap := chains.lap:
        done, bar.total, phase = lap.done, lap.total, f"warm-up on {lap.num_rows:,} rows"
    else:
        sampling = f"sampling, {chains.effort.sweeps_per_draw} sweep(s) a draw"
        done, bar.total, phase = chains.done, chains.total, sampling if chains.kept else "warm-up"
    if done < bar.n:  # a new lap or trial
        bar.reset()
    bar.set_description(phase, refresh=False)
    bar.update(done - bar.n)


def _check_processes_agree(model: SIPMixture, chains: Chains) -> None:
    if not chains.placement.spans_processes:
        return
    settings = repr([model, chains.effort, chains.done, chains.num_samples, chains.problem.plan])
    arrays = chains.problem.data.matrix, jax.random.key_data(chains.keys), *jax.tree.leaves(chains.given)
    if not chains.placement.is_same_everywhere(digest(np.frombuffer(settings.encode(), np.uint8), *arrays)):
        raise ValueError(
            "The processes differ in their data, settings or checkpoint. Call fit in each with the whole "
            "table and the same arguments, and keep the checkpoint in a folder that they share."
        )


def _run(
    chains: Chains, saver: Checkpoint | None, analyse: Callable[[Draw], Analysis], shown: bool
) -> Analysis:
    trials: list[Analysis] = []  # the last one

    def diagnose(draws: Draw) -> Diagnosis:
        trials[:] = [analyse(draws)]
        return trials[0].diagnosis

    with tqdm(
        desc="compiling", total=chains.total, initial=chains.done, unit="draw", disable=not shown
    ) as bar:
        for index, _ in enumerate(chains.rounds(diagnose)):
            if chains.kept < TRIAL_DRAWS:  # it failed
                trials.clear()
            if shown:
                _show(bar, chains, is_first=index == 0)
            if saver:
                saver.write_if_due()
    return (
        trials[0]
        if trials and chains.num_samples == TRIAL_DRAWS
        else analyse(chains.first(chains.num_samples))
    )


class Prepared(NamedTuple):
    model: SIPMixture
    table: Table
    covariates: Table | None
    chains: Chains


def prepare(
    y: Any,
    model: SIPMixture,
    *,
    seed: int | jax.Array,
    num_chains: int,
    num_warmup: int | None,
    num_samples: int,
    sweeps_per_draw: int | None,
    covariates: Any = None,
    moves: str = "auto",
    init_params: dict[str, Any] | None = None,
    store_allocations: bool | None = None,
    devices: Any = None,
    saver: Checkpoint | None = None,
) -> Prepared:
    """All that ``fit`` does before it samples, with its errors and its warnings."""
    devices = implied_devices(y) if devices is None else devices
    y, covariates = (on_host(x) if stays_in_jax(x) else x for x in (y, covariates))
    table = table_of(model, y)
    warn_of_identifiers(y)
    warn_of_lost_limits(y, model.limits)
    extra = None if covariates is None else as_table(aligned(covariates, table, "covariates"), "covariates")
    num_chains, num_samples = as_count("num_chains", num_chains), as_count("num_samples", num_samples)
    if store_allocations is None:
        store_allocations = num_chains * num_samples * len(table.values) <= MOST_STORED_ALLOCATIONS
    placement = Placement.of(devices, num_chains, len(table.values))
    model, table = saver.as_begun(model, table) if saver else (model, table)
    for note in unheeded_gamma(model):
        warn(note, UserWarning)

    with placement.in_use():
        plan = Plan(moves, store_allocations=bool(store_allocations))
        problem = pose(model, table, extra, plan, check=True, is_sharded=placement.num_shards > 1)
        given = problem.given(init_params)
        if (saver and saver.has_format_1_defaults) or num_warmup is not None or sweeps_per_draw is not None:
            effort = Effort.fixed(problem, num_warmup, sweeps_per_draw)
        else:
            effort = Effort.automatic(problem, has_start=bool(given))
        chains = Chains(problem, placement, as_key(seed), given, num_chains, effort, num_samples)
        if saver:
            saver.attach(model, chains)
        _check_processes_agree(model, chains)
    return Prepared(model, table, extra, chains)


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
) -> Posterior:
    """Sample the posterior of a mixture, and warn if the result cannot be trusted.

    Unless ``num_warmup`` or ``sweeps_per_draw`` is given, it works until the chains agree, up to a limit.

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

    >>> y, species = sip.data.penguins()
    >>> labels = sip.fit(y, progress_bar=False).partition()
    >>> int(labels.max()) + 1
    3
    """
    refuse_forked_process()
    model, saver = as_mixture(model), None if checkpoint is None else Checkpoint(Path(checkpoint))
    model, table, extra, chains = prepare(
        y,
        model,
        seed=seed,
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_samples=num_samples,
        sweeps_per_draw=sweeps_per_draw,
        covariates=covariates,
        moves=moves,
        init_params=init_params,
        store_allocations=store_allocations,
        devices=devices,
        saver=saver,
    )
    progress = Progress(progress_bar and chains.placement.leads)

    def analyse(draws: Draw) -> Analysis:
        return Analysis(Record.of(model, draws.sites, draws.stats, table, extra, progress), model)

    with chains.placement.in_use():
        analysis = _run(chains, saver, analyse, progress.shown)
        doubts = analysis.diagnosis.problems(chains.effort.at_limit * chains.effort.sweeps_per_draw)

    for doubt in doubts:
        warn(doubt, ConvergenceWarning)
    for misfit in analysis.misfits:
        warn(misfit, MisfitWarning)
    if analysis.record.presses_on_capacity:
        capacity.warn(model.max_components)
    return Posterior(analysis)
