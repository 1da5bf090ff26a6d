"""Sweeps and effective draws per second of one chain, with warm-up and storage but without compilation."""

import contextlib
import io
from functools import partial

import numpy as np

import sip_numpyro as sip
from sip_numpyro.posterior.diagnostics.convergence import r_hat_and_ess

from . import peers
from .common import PUBLISHED, SIMULATION, compile_time, quiet_fit, report, timed

FIXED = PUBLISHED.replace(num_components=5)
REPEATS = 3


def effective_draws(values: np.ndarray) -> float:
    """A chain that never moves counts as one draw."""
    return r_hat_and_ess(values[None])[1] if np.ptp(values) else 1.0


def sweeps_against_bayesm(y: np.ndarray, sweeps: int) -> float | None:
    """The two take turns, and each counts its best time. Returns bayesm's seconds for a sweep."""
    compiling, ours, theirs = compile_time(y, FIXED), [], []
    for _ in range(REPEATS):
        ours.append(timed(lambda: quiet_fit(y, FIXED, num_warmup=0, num_samples=sweeps))[0])
        theirs.append(peers.bayesm_seconds(y, sweeps))
    peer = "bayesm skipped: install r-cran-bayesm"
    if theirs[0]:
        peer = f"bayesm {sweeps / min(theirs):,.0f}/s, ratio {min(theirs) / min(ours):.1f}"
    report(
        f"M=5, {len(y):,} rows, sweeps", f"{sweeps / min(ours):,.0f}/s, {peer} (compile {compiling:.1f} s)"
    )
    return theirs[0] and min(theirs) / sweeps


def against_nuts() -> None:
    compiling, seconds, draws = peers.nuts(SIMULATION, FIXED, 500, 1000)
    theirs = effective_draws(draws["weights"].max(1)) / seconds
    seconds, posterior = timed(lambda: quiet_fit(SIMULATION, FIXED, num_samples=20_000))
    ours = effective_draws(posterior.samples["weights"].max(1)) / seconds
    result = f"{ours:.0f}/s, NUTS {theirs:.1f}/s, ratio {ours / theirs:.0f} (NUTS compile {compiling:.1f} s)"
    report("M=5, effective draws of the largest weight", result)


def mixing(bayesm_sweep: float | None) -> None:
    lengths = {"auto": 10, "paper": 100}  # sweeps for each of 10,000 draws: the slow mixer needs more
    compiling = {
        moves: compile_time(SIMULATION, PUBLISHED, moves=moves, sweeps_per_draw=n)
        for moves, n in lengths.items()
    }
    for gamma in (0.25, 1.0):
        rates = {}
        for moves, sweeps in lengths.items():
            options = {"moves": moves, "sweeps_per_draw": sweeps, "num_warmup": 100, "num_samples": 10_000}
            seconds, posterior = timed(
                partial(quiet_fit, SIMULATION, PUBLISHED.replace(gamma=gamma), **options)
            )
            rates[moves] = effective_draws(posterior.samples["num_clusters"]) / seconds
        per_t = f"{rates['auto'] * 1000 * bayesm_sweep:.1f} per T, " if bayesm_sweep else ""
        paper = f"paper's moves {rates['paper']:.2f}/s, ratio {rates['auto'] / rates['paper']:.0f}"
        result = f"{rates['auto']:.0f}/s, {per_t}{paper} (compile {compiling['auto']:.1f} s)"
        report(f"published, gamma={gamma}, effective num_clusters", result)


def overheads() -> None:
    def seconds(model: sip.SIPMixture, progress_bar: bool = False) -> float:
        with contextlib.redirect_stderr(io.StringIO()):
            return timed(lambda: quiet_fit(SIMULATION, model, num_samples=2000, progress_bar=progress_bar))[0]

    roomy = PUBLISHED.replace(max_components=100)
    runs = [(PUBLISHED, False), (PUBLISHED, True), (roomy, False)]
    plain, with_bar, wide = np.min([[seconds(*run) for run in runs] for _ in range(1 + REPEATS)], 0)
    report("progress bar, time against none", f"{with_bar / plain:.2f}")
    report("max_components 100, time against 20", f"{wide / plain:.2f}")


def summaries() -> None:
    y = sip.data.simulate(537)[0]
    compile_time(y, PUBLISHED, sweeps_per_draw=10)
    sampling, posterior = timed(
        lambda: quiet_fit(y, PUBLISHED, num_warmup=500, num_samples=5000, sweeps_per_draw=10)
    )
    summarising = timed(lambda: (posterior.similarity(), str(posterior.summary())))[0]
    vi = timed(lambda: posterior.partition("vi"))[0]
    ratio = summarising / sampling
    result = f"{summarising:.2f} s of {sampling:.1f} s sampling, ratio {ratio:.3f} (VI {vi:.2f} s)"
    report("537 rows, 5,000 draws: similarity, partition, summary", result)


def run() -> None:
    bayesm_sweep = sweeps_against_bayesm(SIMULATION, 10_000)
    if bayesm_sweep:
        report("T, bayesm's 1,000 sweeps", f"{1000 * bayesm_sweep:.3f} s")
    sweeps_against_bayesm(sip.data.simulate(100_000)[0], 200)
    against_nuts()
    mixing(bayesm_sweep)
    overheads()
    summaries()
