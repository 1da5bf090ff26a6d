"""What ``check`` does: it shows the devices, holds two posteriors to known values, and times a fit."""

import argparse
import platform
import time
import warnings
from typing import NamedTuple

import jax
import numpy as np

from .. import __version__, data
from ..distributions import ShiftedPoisson
from ..fitting.fit import fit
from ..model.mixture import SIPMixture
from ..numerics.backend import on_accelerator_path

FIVE_ROWS = [[-1.6, -1.1], [-1.2, -1.5], [0.1, 0.4], [1.4, 1.0], [1.9, 1.3]]
# Of 1, 2 and 3 clusters, summed over all allocations of these rows with exact prior draws; good to 0.01.
KNOWN_SHARES = np.array([0.29, 0.561, 0.14])


class Finding(NamedTuple):
    subject: str
    error: float
    allowed: float

    @property
    def passed(self) -> bool:
        return bool(self.error <= self.allowed)  # NaN fails

    def __str__(self) -> str:
        verdict = "ok" if self.passed else "FAILED"
        return f"{verdict:<7}{self.subject}: off by {self.error:.4f}, at most {self.allowed:g} allowed"


def count_of_five_rows(seed: int) -> Finding:
    model = SIPMixture(
        gamma=1.0,
        zeta=1.0,
        num_components=ShiftedPoisson(3.0),
        max_components=14,
        symmetric=False,
        cov_scale=1.0,
        cov_df=2.0,
        standardize=False,
    )
    run = {"num_chains": 16, "num_warmup": 100, "num_samples": 2000, "sweeps_per_draw": 2}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Under num_components=")  # the known values are for this model
        shares = fit(FIVE_ROWS, model, seed=seed, progress_bar=False, **run).num_clusters()  # type: ignore[arg-type]
    error = np.abs(shares.reindex([1, 2, 3], fill_value=0).to_numpy() - KNOWN_SHARES).max()
    return Finding("the number of clusters in five rows, against enumeration", float(error), 0.025)


def covariance_in_six_columns(seed: int) -> Finding:
    """Nearly collinear columns, which a matrix product in fewer bits than float32 would get wrong."""
    rng, (rows, columns), df, scale = np.random.default_rng(0), (4000, 6), 8.0, 1e-4
    y = rng.normal(size=(rows, 1)) + 0.02 * rng.normal(size=(rows, columns))
    model = SIPMixture(num_components=1, gamma=0.0, zeta=1e-4, cov_scale=scale, cov_df=df, standardize=False)
    draws = fit(y, model, seed=seed, num_warmup=20, moves="paper", progress_bar=False).samples["covariances"]
    # Under a flat prior on the mean the covariance is inverse-Wishart.
    known = (scale * np.eye(columns) + (rows - 1) * np.cov(y.T)) / (df + rows - 2 - columns)
    ratios = np.linalg.eigvals(np.linalg.solve(known, draws[:, 0].mean(0, dtype=float)))
    return Finding(
        "a covariance in six columns, against its closed form", float(np.abs(ratios - 1).max()), 0.03
    )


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
    for test in (count_of_five_rows, covariance_in_six_columns, lambda seed: timed_fit(arguments.rows, seed)):
        findings.append(test(arguments.seed))
        print(findings[-1], flush=True)
    if not all(finding.passed for finding in findings):
        raise ValueError(
            "This installation gives wrong results. Run with JAX_PLATFORMS=cpu, and report the lines above."
        )
    print("\nThe installation works.")
