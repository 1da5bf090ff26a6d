"""The GPU beside the same machine's CPU, each in a fresh process and with as many chains as fill it."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any
from unittest import mock

import jax
import joblib

import sip_numpyro as sip
from sip_numpyro.fitting.chains import Chains
from sip_numpyro.posterior.posterior import analysis_of

from . import data_sets
from .common import quiet_fit, report, timed

GPU_CHAINS = {"long": 16, "crabs": 4096}
CRABS_RUN, CRABS_DRAWS = {"num_warmup": 25, "sweeps_per_draw": 10}, {"gpu": 100, "cpu": 2500}
LONG_ROWS = 1_000_000


def long_table(num_chains: int) -> partial:
    """The difference of two runs, which leaves out the start and the summaries."""
    y, labels = sip.data.simulate(LONG_ROWS)
    options = {"init_params": {"allocations": labels}, "store_allocations": False, "num_chains": num_chains}
    fit = partial(quiet_fit, y, num_samples=1, **options)
    fit(num_warmup=0)

    def measure(sweeps: int) -> tuple[float, str]:
        short, long = (timed(partial(fit, num_warmup=count))[0] for count in (25, 25 + sweeps))
        return num_chains * sweeps / (long - short), f"{num_chains} chains, {sweeps} sweeps"

    return partial(measure, 500 if jax.default_backend() == "cpu" else 4000)


def crabs(num_chains: int | None) -> partial:
    """Without a number of chains it is the default fit. Otherwise the rate is that of the sampling alone.

    The sampling includes the warm-up and the transfer of the draws. The rest is the host's diagnosis.
    """
    (data,) = data_sets.from_r({"crabs": data_sets.FROM_R["crabs"]})
    fit, rounds, sampling = partial(quiet_fit, data.y, num_chains=num_chains or 4), Chains.rounds, []
    fit(num_warmup=0, num_samples=4)

    def timed_rounds(*arguments: Any) -> Iterator[None]:
        sampling.append(timed(lambda: list(rounds(*arguments)))[0])
        yield

    def measure(**run: int) -> tuple[float, str]:
        with mock.patch.object(Chains, "rounds", timed_rounds):
            seconds, posterior = timed(partial(fit, **run))
        found, counted = analysis_of(posterior).diagnosis, sampling[0] if num_chains else seconds
        details = f"{counted:.1f} s of {seconds:.1f} s, R-hat {found.worst_r_hat:.3f}"
        return found.least_ess / counted, f"{num_chains or 4} chains, {details}"

    draws = CRABS_DRAWS["cpu" if jax.default_backend() == "cpu" else "gpu"]
    return partial(measure, **({**CRABS_RUN, "num_samples": draws} if num_chains else {}))


WORKS = {
    "1,000,000 rows, sweeps a second": (long_table, GPU_CHAINS["long"], joblib.cpu_count()),
    "the same with four chains": (long_table, 4, 4),
    "crabs, effective draws a second": (crabs, GPU_CHAINS["crabs"], joblib.cpu_count()),
    "the same in a default fit": (crabs, None, None),
}


def serve(work: str) -> None:
    """Compile, say so, and measure when told to."""
    prepare, on_gpu, on_cpu = WORKS[work]
    measure = prepare(on_cpu if jax.default_backend() == "cpu" else on_gpu)
    print(flush=True)
    input()
    print(json.dumps(measure()))


def run() -> None:
    if jax.default_backend() == "cpu":
        print("Skipped: JAX sees no GPU.")
        return

    def prepared(work: str, platforms: str) -> subprocess.Popen:
        command = [sys.executable, "-c", f"from benchmarks.gpu import serve; serve({work!r})"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        process = subprocess.Popen(command, env={**os.environ, "JAX_PLATFORMS": platforms}, **pipes)
        process.stdout.readline()
        return process

    # They compile side by side, and are then timed one at a time.
    with ThreadPoolExecutor(2 * len(WORKS)) as pool:
        pairs = {
            work: [pool.submit(prepared, work, platforms) for platforms in ("", "cpu")] for work in WORKS
        }
    for work, pair in pairs.items():
        (ours, on_gpu), (theirs, on_cpu) = (json.loads(job.result().communicate("\n")[0]) for job in pair)
        report(work, f"GPU {ours:,.0f} ({on_gpu}); CPU {theirs:,.0f} ({on_cpu}); ratio {ours / theirs:.1f}")
