"""Many rows and cold starts. Time to start and peak memory are taken in fresh processes."""

import itertools
import json
import os
import resource
import subprocess
import sys
import warnings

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


def fifty_groups(num_rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    labels = rng.integers(50, size=num_rows)
    return 3 * rng.normal(size=(50, 20))[labels] + rng.normal(size=(num_rows, 20)), labels


def with_a_rare_group(num_rows: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The paper's design, with 0.2% of the rows moved far from it."""
    (y, labels), rare = sip.data.simulate(num_rows, seed), num_rows // 500
    y[:rare], labels[:rare] = [13, -1] + 0.7 * np.random.default_rng(seed).normal(size=(rare, 2)), 5
    return y, labels


DESIGNS = {"paper": sip.data.simulate, "rare": with_a_rare_group, "fifty": fifty_groups}


def whole_fit(design: str, num_rows: int) -> None:
    y, truth = DESIGNS[design](num_rows)
    model = sip.SIPMixture(max_components=60) if design == "fifty" else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seconds, labels = timed(lambda: sip.fit(y, model, progress_bar=False).partition())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    found = (
        f"{labels.max() + 1} of {truth.max() + 1} groups, the smallest of {np.bincount(labels).min():,} rows"
    )
    print(json.dumps([seconds, f"{seconds:.0f} s, {peak / 1e9:.1f} GB; {found}; {len(caught)} warning(s)"]))


def bic_search(design: str, sizes: range) -> tuple[float, int]:
    """scikit-learn with its defaults, on standardised columns."""
    from sklearn.mixture import GaussianMixture

    y = DESIGNS[design](100_000)[0]
    y = (y - y.mean(0)) / y.std(0)
    seconds, scores = timed(lambda: [GaussianMixture(k, random_state=0).fit(y).bic(y) for k in sizes])
    return seconds, sizes[int(np.argmin(scores))]


def _fresh_fit(design: str, num_rows: int) -> tuple[float, str]:
    return json.loads(
        fresh_process(f"from benchmarks.scale import whole_fit; whole_fit({design!r}, {num_rows})")
    )


def _beside_bic(design: str, work: str, sizes: range) -> float:
    (ours, found), (theirs, chosen) = _fresh_fit(design, 100_000), bic_search(design, sizes)
    report(work, found)
    report(
        f"  BIC over {sizes[0]} to {sizes[-1]}", f"{theirs:.1f} s, {chosen} groups; ratio {ours / theirs:.2f}"
    )
    return ours


def sweep() -> None:
    """Run this under each interpreter to compare them."""
    y, labels = sip.data.simulate(100_000)
    options = {"init_params": {"allocations": labels}}  # so that it works on five components
    compile_time(y, **options)
    seconds = min(timed(lambda: quiet_fit(y, num_warmup=0, num_samples=960, **options))[0] for _ in range(3))
    report("default model, 100,000 rows, a sweep", f"{seconds / 0.96:.1f} ms")


def any_start(num_seeds: int = 20) -> None:
    y = sip.data.simulate(30_000)[0]
    for size, sweeps in itertools.product((1, 15), (500, 1000)):
        found = 0
        for seed in range(num_seeds):
            start = {"allocations": kmeans2(y, size, minit="++", seed=seed)[1]}
            last = quiet_fit(
                y, PUBLISHED, seed=seed, init_params=start, num_warmup=sweeps - 1, num_samples=1
            ).samples
            gaps = np.linalg.norm(last["means"][0, last["weights"][0] > 0, None] - TRUE_MEANS, axis=-1)
            found += last["num_clusters"][0] == 5 and gaps.min(0).max() < 0.2
        report(f"30,000 rows from {size} cluster(s), true at sweep {sweeps}", f"{found} of {num_seeds} seeds")


def run() -> None:
    report(
        "cold start to the first draw, imports included",
        f"{min(timed(lambda: fresh_process(COLD_START))[0] for _ in range(2)):.1f} s",
    )
    any_start()
    sweep()
    base = _beside_bic("paper", "100,000 rows, fit and partition", range(1, 16))
    report("the same with a group of 0.2%", _fresh_fit("rare", 100_000)[1])
    seconds, found = _fresh_fit("paper", 1_000_000)
    report("1,000,000 rows", f"{found}; ratio {seconds / base:.1f}")


def wide() -> None:
    _beside_bic("fifty", "100,000 rows, 20 columns, 50 groups", range(40, 61))


def huge() -> None:
    report("10,000,000 rows", _fresh_fit("paper", 10_000_000)[1])
