"""``fit``: from data to a ``Posterior`` in one call."""

import os
from pathlib import Path
from typing import Any, Literal

import jax
from numpyro.distributions import Distribution
from tqdm import tqdm

from ..distributions.arguments import as_count
from ..model import capacity
from ..model.mixture import SIPMixture
from ..posterior import diagnostics
from ..posterior.analysis import Analysis
from ..posterior.posterior import Posterior
from ..posterior.record import Record
from ..sampler.chain import Plan
from ..sampler.problem import pose
from ..system.caution import warn
from ..tables.table import as_table
from .chains import Chains, check_memory
from .checkpoint import Checkpoint

MOST_STORED_ALLOCATIONS = 500_000_000
FEW_CELLS = 5000
SWEEPS_ON_FEW_CELLS = 8


def as_mixture(model: Any) -> SIPMixture:
    if model is not None and not isinstance(model, SIPMixture):
        raise TypeError(f"model must be a SIPMixture, got {model!r}. For a larger model use numpyro's MCMC.")
    return SIPMixture() if model is None else model


def as_key(seed: Any) -> jax.Array:
    is_key = isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
    return seed if is_key else jax.random.key(as_count("seed", seed, minimum=0))


def fit(
    y: Any,
    model: SIPMixture | None = None,
    *,
    seed: int | jax.Array = 0,
    num_chains: int = 4,
    num_warmup: int = 1000,
    num_samples: int = 1000,
    progress_bar: bool = True,
    checkpoint: str | os.PathLike | None = None,
    covariates: Any = None,
    sweeps_per_draw: int | None = None,
    moves: Literal["auto", "paper"] = "auto",
    init_params: dict[str, Any] | None = None,
    store_allocations: bool | None = None,
) -> Posterior:
    """Sample the posterior of a mixture, and warn if the result cannot be trusted.

    :param y: a list, array, Series or DataFrame of shape (rows,) or (rows, columns).
    :param model: default ``SIPMixture()``.
    :param num_warmup: draws to discard at the start of each chain.
    :param num_samples: draws to keep from each chain.
    :param checkpoint: a file in which the run is saved as it goes. If it exists the run resumes from it,
        to the same draws. A larger ``num_samples`` extends a finished run.
    :param covariates: one row for each row of ``y``, for a ``Family`` that uses them.
    :param sweeps_per_draw: thinning, in warm-up too. Default 8 if M is random and ``y`` has at most 5,000
        cells, where sweeps are cheap; else 1.
    :param init_params: where all chains start: ``{"allocations": labels}``, or the result of ``fit_map``.
    :param store_allocations: by default they are kept up to 500 million. Without them the posterior
        draws what it needs from their exact conditional.

    >>> y, species = sip.data.penguins()
    >>> labels = sip.fit(y, progress_bar=False).partition()
    >>> int(labels.max()) + 1
    3
    """
    model, table = as_mixture(model), as_table(y)
    extra = None if covariates is None else as_table(covariates, "covariates")
    num_chains, num_samples = as_count("num_chains", num_chains), as_count("num_samples", num_samples)
    num_warmup = as_count("num_warmup", num_warmup, minimum=0)
    if store_allocations is None:
        store_allocations = num_chains * num_samples * len(table.values) <= MOST_STORED_ALLOCATIONS
    if sweeps_per_draw is None:
        cheap = table.values.size <= FEW_CELLS and isinstance(model.num_components, Distribution)
        sweeps_per_draw = SWEEPS_ON_FEW_CELLS if cheap else 1
    plan = Plan(moves, sweeps_per_draw, store_allocations=bool(store_allocations))
    problem = pose(model, table, extra, plan, check=True)
    check_memory(problem, num_chains * num_samples)
    chains = Chains(problem, as_key(seed), problem.given(init_params), num_chains, num_warmup, num_samples)
    saver = None if checkpoint is None else Checkpoint(Path(checkpoint), model, chains)
    if saver and saver.path.exists():
        saver.resume()

    with tqdm(
        desc="compiling", total=chains.total, initial=chains.done, unit="draw", disable=not progress_bar
    ) as bar:
        if not chains.states:
            chains.start()
        for index, count in enumerate(chains.rounds()):
            if index == 0 and progress_bar:
                bar.unpause()  # compiling says nothing about the time that is left
            bar.set_description("warm-up" if chains.done <= num_warmup else "sampling", refresh=False)
            bar.update(count)
            if saver:
                saver.write_if_due()

    record = Record(chains.draws.sites, chains.draws.stats, problem.prior.family, table, extra)
    for problem_in_words in diagnostics.problems(record.scalars):
        warn(problem_in_words, diagnostics.ConvergenceWarning)
    if record.presses_on_capacity:
        capacity.warn(record.capacity)
    return Posterior(Analysis(record, model))
