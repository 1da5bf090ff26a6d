"""Many rows and cold starts. Time to start and peak memory are taken in fresh processes."""

import json
import os
import resource
import subprocess
import sys

import numpy as np
from scipy.cluster.vq import kmeans2

import sip_numpyro as sip

from .common import PUBLISHED, compile_time, quiet_fit, report, timed

TRUE_MEANS = np.array([[-3, -2.5], [-3, 3], [3, -3], [3, 3], [-1, 0]])
COLD_START = """
import jax, sip_numpyro as sip
from numpyro.infer import MCMC
mcmc = MCMC(sip.SIPKernel(), num_warmup=0, num_samples=1, progress_bar=False)
mcmc.run(jax.random.key(0), sip.data.penguins()[0])
jax.block_until_ready(mcmc.get_samples())
"""


def fresh_process(program: str) -> str:
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return subprocess.run(
        [sys.executable, "-c", program], env=environment, stdout=subprocess.PIPE, text=True, check=True
    ).stdout


def measure(num_rows: int, whole_fit: bool) -> None:
    y, labels = sip.data.simulate(num_rows)
    if whole_fit:
        seconds = timed(lambda: quiet_fit(y, num_chains=4).partition())[0]
    else:
        start = {"allocations": labels}  # so that both sizes work on five components
        compile_time(y, init_params=start)
        seconds = min(
            timed(lambda: quiet_fit(y, init_params=start, num_warmup=0, num_samples=60))[0] / 60
            for _ in range(2)
        )
    unit = 1 if sys.platform == "darwin" else 1024
    print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9]))


def any_start(num_seeds: int = 5) -> None:
    y = sip.data.simulate(30_000)[0]
    for size in (1, 15):
        found = 0
        for seed in range(num_seeds):
            start = {"allocations": kmeans2(y, size, minit="++", seed=seed)[1]}
            last = quiet_fit(
                y, PUBLISHED, seed=seed, init_params=start, num_warmup=499, num_samples=1
            ).samples
            gaps = np.linalg.norm(last["means"][0, last["weights"][0] > 0, None] - TRUE_MEANS, axis=-1)
            found += last["num_clusters"][0] == 5 and gaps.min(0).max() < 0.2
        report(f"30,000 rows from {size} cluster(s), true at sweep 500", f"{found} of {num_seeds} seeds")


def run() -> None:
    report(
        "cold start to the first draw, imports included",
        f"{min(timed(lambda: fresh_process(COLD_START))[0] for _ in range(2)):.1f} s",
    )
    any_start()
    small, large, whole = (
        json.loads(fresh_process(f"from benchmarks.scale import measure; measure{arguments}"))
        for arguments in ((100_000, False), (1_000_000, False), (100_000, True))
    )
    report("default model, 100,000 rows, a sweep", f"{1000 * small[0]:.1f} ms")
    report(
        "default model, 1,000,000 rows, a sweep",
        f"{1000 * large[0]:.0f} ms, ratio {large[0] / small[0]:.1f}, {large[1]:.2f} GB",
    )
    report("100,000 rows, sip.fit(y).partition()", f"{whole[0]:.0f} s, {whole[1]:.2f} GB")
