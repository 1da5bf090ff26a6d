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


def bayesm_seconds(y: np.ndarray, sweeps: int) -> float | None:
    """None if R or bayesm is not installed."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder) / "y.csv", y, delimiter=",")
        command = ["Rscript", str(Path(__file__).with_name("bayesm.R")), str(path), str(sweeps)]
        try:
            return float(
                subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, check=True).stdout
            )
        except (FileNotFoundError, subprocess.CalledProcessError):
            return None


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
