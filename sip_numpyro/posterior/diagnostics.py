"""Whether the chains can be trusted, in plain words."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

# Not log_joint: with M random, how it moves depends on the units of the data.
LABEL_FREE = ("num_clusters", "num_components", "gamma", "zeta", "log_rows")
RANKED = ("z_scale", "folded")
MAX_R_HAT = 1.05
MIN_ESS = 100
# A count that takes one value this often in every chain is known well, however few its excursions.
SETTLED_SHARE = 0.9


class ConvergenceWarning(UserWarning):
    """The chains disagree, or hold too few effective draws."""


def r_hat_and_ess(chains: np.ndarray) -> tuple[float, float]:
    """Split R-hat and effective sample size, each the worse of the rank-normalised and the plain one.

    Ranks and folding (Vehtari et al. 2021) show heavy tails and unequal spreads; the plain figures show a
    few far excursions. A value that never moves has 1 and the number of draws.
    """
    from arviz_stats.base import array_stats  # slow to import, and needed only here

    chains = np.asarray(chains, float)
    if np.ptp(chains) == 0:
        return 1.0, float(chains.size)
    if chains.shape[1] < 4 or not np.ptp(chains, 1).any() or not np.isfinite(chains).all():
        return np.inf, float(len(chains))
    # ArviZ wants two chains for R-hat.
    several = chains if len(chains) > 1 else chains[:, chains.size % 2 :].reshape(2, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hats = [split_gelman_rubin(chains), *(array_stats.rhat(several, method=m) for m in RANKED)]
        sizes = [effective_sample_size(chains), array_stats.ess(chains, method="bulk")]
    return float(np.nanmax([0.0, *r_hats])), float(min([chains.size, *(size for size in sizes if size > 0)]))


def is_settled(counts: np.ndarray) -> bool:
    """Whether every chain gives nearly all of its draws to one and the same count."""
    return bool((counts == np.bincount(counts.ravel()).argmax()).mean(1).min() >= SETTLED_SHARE)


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
    table = table.drop([name for name in table.index if name.startswith("num_") and is_settled(values[name])])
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
