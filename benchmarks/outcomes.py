"""Bias and coverage of ``outcomes``, for two groups 2.6 standard deviations apart."""

import numpy as np
import pandas as pd

import sip_numpyro as sip

from .common import quiet_fit

TRUTH = {"mean, group 0": 0, "mean, group 1": 1, "proportion, group 0": 0.2, "proportion, group 1": 0.6}
MODEL = sip.SIPMixture(num_components=2)


def simulate(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    group = rng.integers(2, size=rows)
    x, z = np.array([[2.6], [1.0]]) * group + rng.normal(size=(2, rows))
    return pd.DataFrame({"x": x, "z": z, "flag": rng.random(rows) < 0.2 + 0.4 * group})


def replicate(seed: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The lines of ``outcomes`` in the order of ``TRUTH``, and the plain means by label."""
    study = simulate(np.random.default_rng(seed), rows)
    posterior = quiet_fit(study.x, MODEL, seed=seed, num_warmup=50, num_samples=400, sweeps_per_draw=8)
    labels = posterior.partition()
    labels = np.argsort(study.x.groupby(labels).mean().to_numpy())[labels]
    outside = study[["z", "flag"]]
    return posterior.outcomes(outside, labels).to_numpy(), outside.groupby(labels).mean().to_numpy().T.ravel()


def run(replicates: int = 300) -> None:
    corrected, by_label = map(
        np.array, zip(*(replicate(seed, 1000) for seed in range(replicates)), strict=True)
    )
    estimates, lower, upper = np.moveaxis(corrected, -1, 0)
    truth = list(TRUTH.values())
    table = {
        "truth": truth,
        "by label": by_label.mean(0),
        "corrected": estimates.mean(0),
        "its standard error": estimates.std(0) / replicates**0.5,
        "coverage of 90%": ((lower < truth) & (upper > truth)).mean(0),
    }
    print(pd.DataFrame(table, list(TRUTH)).round(3).to_string())
