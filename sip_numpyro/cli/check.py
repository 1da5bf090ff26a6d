"""What ``check`` does: it shows the devices, holds every kind of model to known values, and times a fit."""

import argparse
import platform
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import joblib

from .. import data
from ..fitting.fit import fit
from ..numerics.backend import on_accelerator_path
from ..system.version import __version__
from .check_cases import CASES, Finding


def timed_fit(num_rows: int, seed: int) -> Finding:
    y, truth = data.simulate(num_rows)
    for occasion in ("the first time", "once compiled"):
        began = time.perf_counter()
        labels = fit(y, seed=seed, devices=jax.local_devices()).partition()
        print(
            f"Fitting and partitioning {num_rows:,} rows took {time.perf_counter() - began:.1f} s {occasion}."
        )
    return Finding(
        "the number of clusters in those rows, against the truth", abs(labels.max() - truth.max()), 0
    )


def check(arguments: argparse.Namespace) -> None:
    if arguments.rows < 10_000:
        raise ValueError(
            f"--rows must be at least 10000, for the true clusters to be clear, got {arguments.rows}."
        )
    print(f"sip_numpyro {__version__}, JAX {jax.__version__}, Python {platform.python_version()}")
    for device in jax.local_devices():
        print(f"Device {device.id}: {device.device_kind} ({device.platform})")
    if jax.default_backend() == "cpu":
        print('JAX sees no GPU. For an NVIDIA card, run pip install "jax[cuda13]".')
    print(f"The sampler takes its {'accelerator' if on_accelerator_path() else 'CPU'} path.\n", flush=True)
    findings = []
    # Most of the time is compilation, which threads share out. The cases judge their own short runs.
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(joblib.cpu_count()) as pool:
        for finding in pool.map(lambda case: case(arguments.seed), CASES):
            findings.append(finding)
            print(finding, flush=True)
    findings.append(timed_fit(arguments.rows, arguments.seed))
    print(findings[-1])
    if not all(finding.passed for finding in findings):
        raise ValueError(
            "This installation gives wrong results. Run with JAX_PLATFORMS=cpu, and report the lines above."
        )
    print("\nThe installation works.")
