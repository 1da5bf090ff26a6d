"""The data, the published model and the stopwatch of all benchmarks."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import sip_numpyro as sip

SIMULATION = np.loadtxt(Path(__file__).parents[1] / "tests/reference/simulation.csv", delimiter=",")
PUBLISHED = sip.SIPMixture(
    num_components=sip.SparsePoisson(3.0), gamma=0.25, zeta=0.1, cov_scale=1, cov_df=2, standardize=False
)


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def quiet_fit(y: Any, model: sip.SIPMixture | None = None, **options: Any) -> sip.Posterior:
    """One chain unless asked otherwise. Runs cut short for timing would warn of their length."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sip.fit(y, model, **{"num_chains": 1, "progress_bar": False, **options})


def compile_time(y: Any, model: sip.SIPMixture | None = None, **options: Any) -> float:
    """Later fits of this shape reuse the compilation."""
    return timed(lambda: quiet_fit(y, model, num_warmup=0, num_samples=1, **options))[0]


def report(work: str, result: str) -> None:
    print(f"{work:<54}{result}", flush=True)
