"""Whether the chains can be trusted, in plain words."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

# Not log_joint: with M random, how it moves depends on the units of the data.
LABEL_FREE = ("num_clusters", "num_components", "gamma", "zeta", "log_rows")
MAX_R_HAT = 1.05
MIN_ESS = 100
# A count that takes one value this often is known well, however few its excursions.
SETTLED_SHARE = 0.9


class ConvergenceWarning(UserWarning):
    """The chains disagree, or hold too few effective draws."""


def r_hat_and_ess(chains: np.ndarray) -> tuple[float, float]:
    """Split R-hat and effective sample size. A value that never moves has 1 and the number of draws."""
    chains = np.asarray(chains, float)
    if np.ptp(chains) == 0:
        return 1.0, float(chains.size)
    if chains.shape[1] < 4 or not np.ptp(chains, 1).any():
        return np.inf, float(len(chains))
    ess = float(effective_sample_size(chains))
    return float(split_gelman_rubin(chains)), ess if 0 < ess < chains.size else float(chains.size)


def scalar_table(values: Mapping[str, np.ndarray], prob: float) -> pd.DataFrame:
    lines = {}
    for name in LABEL_FREE:
        if name in values:
            x = values[name].astype(float)
            interval = np.quantile(x, [(1 - prob) / 2, (1 + prob) / 2], method="inverted_cdf")
            lines[name] = (x.mean(), x.std(), *interval, *r_hat_and_ess(x))
    return pd.DataFrame.from_dict(lines, "index", columns=["mean", "sd", "lower", "upper", "r_hat", "ess"])


def problems(values: Mapping[str, np.ndarray]) -> list[str]:
    table, found = scalar_table(values, 0.9), []
    settled = [
        n
        for n in table.index
        if n.startswith("num_") and np.bincount(values[n].ravel()).max() >= SETTLED_SHARE * values[n].size
    ]
    table = table.drop(settled)
    if len(high := table.r_hat[table.r_hat > MAX_R_HAT]):
        found.append(
            f"The chains disagree: R-hat is {', '.join(f'{v:.2f} for {n}' for n, v in high.items())}. Raise "
            "num_warmup and sweeps_per_draw. If that does not help, the data supports several clusterings, "
            "whose probabilities this run cannot weigh."
        )
    if len(low := table.ess[table.ess < MIN_ESS]):
        found.append(
            f"The effective sample size is low: {', '.join(f'{v:.0f} for {n}' for n, v in low.items())}. "
            "Raise num_samples or sweeps_per_draw."
        )
    if (
        np.mean(values.get("failed_covariances", 0)) > 0.01
        or not np.isfinite(values.get("log_joint", 0)).all()
    ):
        found.append(
            "Some densities or covariances were beyond the floating-point precision. Rescale the data, raise "
            "cov_scale or cov_df, or call numpyro.enable_x64()."
        )
    return found
