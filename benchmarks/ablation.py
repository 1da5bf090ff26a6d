"""What each move, warm-up device and optimisation buys: the same work with it and without it.

Every line comes from a fresh process with an empty cache, in which one name of the package is replaced.
"""

import json
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy.cluster.vq import kmeans2

import sip_numpyro as sip
from sip_numpyro.moves.move import Move, Several
from sip_numpyro.posterior.posterior import analysis_of

from . import awkward_sets, categorical_sets, data_sets
from .common import PUBLISHED, SIMULATION, compile_time, quiet_fit, report, timed
from .scale import fifty_groups, fresh_process

NUM_SEEDS = 8


def _table(name: str) -> tuple[Any, sip.SIPMixture]:
    if name == "simulation":
        return SIMULATION, PUBLISHED
    if name == "simulation, γ = 1":
        return SIMULATION, PUBLISHED.replace(gamma=1.0)
    if name == "100,000 rows":
        return sip.data.simulate(100_000)[0], sip.SIPMixture()
    if name == "50 groups":
        return fifty_groups(20_000)[0], sip.SIPMixture(max_components=60)
    if name == "overlap":
        rng = np.random.default_rng(0)
        return rng.normal(size=12_000) + 2.4 * (rng.random(12_000) < 0.375), sip.SIPMixture(num_components=2)
    if name == "air quality":
        y = next(data.y for data in awkward_sets.public() if data.name == name)
        return y, sip.suggest_model(y, quiet=True)
    if name == "votes":
        return next(case.y for case in categorical_sets.public() if case.name == name), sip.SIPMixture()
    return next(data.y for data in data_sets.labelled() if data.name == name), sip.SIPMixture()


def mixing(name: str, **run: Any) -> str:
    """The least effective sample size of those that ``fit`` judges, for each second."""
    y, model = _table(name)
    compiling = compile_time(y, model)
    seconds, posterior = timed(lambda: quiet_fit(y, model, num_chains=4, **run))
    diagnosis = analysis_of(posterior).diagnosis
    return (
        f"compiles in {compiling:4.1f} s; {seconds:5.1f} s, {diagnosis.least_ess / seconds:6.1f} effective "
        f"draws/s, R-hat {diagnosis.worst_r_hat:.2f}, {posterior.num_clusters().idxmax()} clusters"
    )


def settling() -> str:
    """Single chains on 30,000 rows that have just the five true clusters at sweep 500."""
    y, found = sip.data.simulate(30_000)[0], {1: 0, 14: 0}
    for size in found:
        for seed in range(NUM_SEEDS):
            start = {"allocations": kmeans2(y, size, minit="++", seed=seed)[1]}
            last = quiet_fit(y, PUBLISHED, seed=seed, init_params=start, num_warmup=499, num_samples=1)
            found[size] += int(last.samples["num_clusters"][0] == 5)
    return "; ".join(f"from {size}: {count} of {NUM_SEEDS}" for size, count in found.items())


def stragglers(name: str) -> str:
    """Chains that end the default warm-up in a poorer partition than most."""
    posterior = quiet_fit(*_table(name), num_chains=32, num_warmup=250, num_samples=40, sweeps_per_draw=1)
    heights = analysis_of(posterior).record.stats["log_joint"].mean(1)
    count = (heights < np.median(heights) - 20).sum()
    return f"{count} of {len(heights)} chains lie 20 below the median log density"


def _of_fixed_length(name: str, sweeps: int) -> Callable[[], str]:
    return partial(mixing, name, num_warmup=100, sweeps_per_draw=sweeps)


STUDIES: dict[str, Callable[[], str]] = {
    "iris": _of_fixed_length("iris", 6),
    "wine": _of_fixed_length("wine", 4),
    "hawks": _of_fixed_length("hawks", 8),
    "pitches": _of_fixed_length("pitches", 2),
    "overlap": _of_fixed_length("overlap", 2),
    "votes": _of_fixed_length("votes", 4),
    "air quality": _of_fixed_length("air quality", 6),
    "simulation": _of_fixed_length("simulation", 16),
    "simulation, γ = 1": _of_fixed_length("simulation, γ = 1", 24),
    **{name: partial(mixing, name) for name in ("100,000 rows", "50 groups")},
    "30,000 rows": settling,
    "olive": lambda: stragglers("olive"),
}


class Removal(NamedTuple):
    target: str  # within the package
    replacement: Any
    studies: tuple[str, ...]


def _nothing(*_: Any, **__: Any) -> Move:
    return Several()


RECIPE, NARROW = "sampler.recipe.", ("simulation", "simulation, γ = 1")
REMOVALS = {
    "pairs of weights": Removal(RECIPE + "WEIGHT_PAIRS", 0, ("simulation, γ = 1",)),
    "empty births": Removal(RECIPE + "EmptyBirthDeath", _nothing, ("iris", "wine", "air quality")),
    "the sequential split-merge": Removal(
        RECIPE + "SequentialSplitMerge", _nothing, ("iris", "wine", *NARROW)
    ),
    "Hamiltonian trajectories": Removal(RECIPE + "Hamiltonian", _nothing, ("pitches", "overlap", *NARROW)),
    "head starts for cores": Removal("moves.sequential.tries.CORE_SHARE", 0.0, NARROW),
    "head starts for outliers": Removal("moves.sequential.tries.OUTLIER_SHARE", 0.0, ("hawks",)),
    "kept rows": Removal("moves.sequential.tries.MOST_KEPT", 0.0, ("hawks",)),
    "screening": Removal("moves.sequential.split_merge._log_growth", lambda *_: None, ("iris", "wine")),
    "screening of mixed types": Removal("model.prior.Prior.is_screened", False, ("air quality", "votes")),
    "anchor weights": Removal("moves.sequential.anchors.MOST_COLUMNS", 0, ("iris", "wine")),
    "collapsed allocations": Removal(RECIPE + "MANY_COLUMNS", 1000, ("wine",)),
    "fusion": Removal("numerics.fusion.set_xla_metadata", None, ("iris", "wine")),
    "annealing": Removal("sampler.warmup.FIRST_TEMPERATURE", 1.0, ("olive",)),
    "greedy merges": Removal("sampler.warmup.GreedyMerge", _nothing, ("30,000 rows", "100,000 rows")),
    "subsamples": Removal("fitting.growth.steps", lambda rows, _: [rows], ("100,000 rows",)),
    "held allocations": Removal("fitting.growth.allocations_are_sure", lambda *_: False, ("50 groups",)),
}


def measure(study: str, removal: str | None) -> None:
    if removal:
        target, replacement, _ = REMOVALS[removal]
        mock.patch(f"sip_numpyro.{target}", replacement).start()
    print(json.dumps(STUDIES[study]()))


def run(removals: Iterable[str] = REMOVALS) -> None:
    for study in STUDIES:
        applying = [name for name in removals if study in REMOVALS[name].studies]
        for removal in [None, *applying] if applying else ():
            program = f"from benchmarks.ablation import measure; measure({study!r}, {removal!r})"
            report(f"  without {removal}" if removal else study, json.loads(fresh_process(program)))
