"""The other samplers."""

import subprocess
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS, init_to_value

import sip_numpyro as sip

from .common import timed

MOST_COMPONENTS = 15


def _run_r(script: str, y: np.ndarray, *arguments: Any) -> list[bytes] | None:
    """The words that the script prints. None if R or its package is not installed."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder) / "y.csv", y, delimiter=",")
        command = ["Rscript", *map(str, (Path(__file__).with_name(script), path, *arguments))]
        try:
            return subprocess.run(command, capture_output=True, check=True).stdout.split()
        except (FileNotFoundError, subprocess.CalledProcessError):
            return None


def bayesm_seconds(y: np.ndarray, sweeps: int) -> float | None:
    words = _run_r("bayesm.R", y, sweeps)
    return words and float(words[0])


def mclust(y: np.ndarray) -> tuple[float, np.ndarray | None]:
    """Seconds and labels."""
    words = _run_r("mclust.R", y)
    return (float(words[0]), np.array(words[1:], int)) if words else (np.nan, None)


def scikit_learn(y: np.ndarray) -> dict[str, np.ndarray]:
    from sklearn.mixture import BayesianGaussianMixture, GaussianMixture

    fits = [GaussianMixture(k, n_init=3, random_state=0).fit(y) for k in range(1, MOST_COMPONENTS + 1)]
    bayesian = BayesianGaussianMixture(n_components=MOST_COMPONENTS, max_iter=1000, random_state=0)
    return {"BIC": min(fits, key=lambda fit: fit.bic(y)).predict(y), "Bayesian": bayesian.fit_predict(y)}


def nuts(
    y: np.ndarray, model: sip.SIPMixture, num_warmup: int, num_samples: int
) -> tuple[float, float, dict]:
    """Seconds to compile, seconds to run, and the draws. It starts at the mode, which favours it."""
    start = init_to_value(values=sip.fit_map(y, model))

    def run(key: jax.Array) -> Any:
        mcmc = MCMC(
            NUTS(model, init_strategy=start),
            num_warmup=num_warmup,
            num_samples=num_samples,
            progress_bar=False,
        )
        mcmc.run(key, y)
        return mcmc.get_samples()

    compiling, program = timed(lambda: jax.jit(run).lower(jax.random.key(0)).compile())
    return compiling, *timed(lambda: jax.device_get(program(jax.random.key(0))))
