"""Whether the chains can be trusted, in figures and in plain words."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from ...system.messages import Message, Term, joined

# For a reader of the command's report, who does not know the sites.
QUANTITIES = {
    "num_clusters": "number of clusters",
    "num_components": "number of components",
    "gamma": "repulsion of the clusters' shares",
    "zeta": "repulsion of the clusters' means",
    "tail_df": "degrees of freedom of the tails",
    "log_rows": "log likelihood",
}
COUNTS = ("num_clusters", "num_components")
RANKED = ("z_scale", "folded")
MAX_R_HAT = 1.05
MIN_ESS = 100
# A count that takes one value this often in every chain is known well, however few its excursions.
SETTLED_SHARE = 0.9
# The largest standard error, from the spread between the chains, of the probability of a number of clusters.
MAX_COUNT_ERROR = 0.05
# Partitions are compared on this many rows. Chains that differ in fewer of the pairs than this agree.
COMPARED_ROWS = 256
NEGLIGIBLE_PAIRS = 0.002
MOST_REFERENCES = 8


def _never_move(chains: Float[np.ndarray, "chains draws"]) -> bool:
    return chains.shape[1] < 4 or not np.ptp(chains, 1).any() or not np.isfinite(chains).all()


def r_hat(chains: Float[np.ndarray, "chains draws"]) -> float:
    """The worse of the rank-normalised split R-hat and the plain one. A value that never moves has 1.

    Ranks and folding (Vehtari et al. 2021) show heavy tails and unequal spreads; the plain figure shows a few
    far excursions.
    """
    from arviz_stats.base import array_stats  # slow to import, and needed only here

    chains = np.asarray(chains, float)
    if _never_move(chains):
        return np.inf if np.ptp(chains) else 1.0
    # ArviZ wants two chains.
    several = chains if len(chains) > 1 else chains[:, chains.size % 2 :].reshape(2, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(
            np.nanmax(
                [0.0, split_gelman_rubin(chains), *(array_stats.rhat(several, method=m) for m in RANKED)]
            )
        )


def effective_size(chains: Float[np.ndarray, "chains draws"]) -> float:
    """The smaller of the rank-normalised and the plain one, and at most the number of draws."""
    from arviz_stats.base import array_stats

    chains = np.asarray(chains, float)
    if _never_move(chains):
        return float(len(chains) if np.ptp(chains) else chains.size)
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = [effective_sample_size(chains), array_stats.ess(chains, method="bulk")]
    return float(min([chains.size, *(size for size in sizes if size > 0)]))


def r_hat_and_ess(chains: Float[np.ndarray, "chains draws"]) -> tuple[float, float]:
    return r_hat(chains), effective_size(chains)


def is_settled(counts: Int[np.ndarray, "chains draws"]) -> bool:
    """Whether every chain gives nearly all of its draws to one and the same count."""
    return bool((counts == np.bincount(counts.ravel()).argmax()).mean(1).min() >= SETTLED_SHARE)


def partition_r_hat_and_ess(labels: Int[np.ndarray, "chains draws rows"]) -> tuple[float, float]:
    """The worst of either, for the draws' distance to a chain's last partition.

    Chains that pass seldom between two partitions can agree by chance, which only the effective size shows.
    """
    num_chains, num_draws, num_rows = labels.shape
    width = int(labels.max()) + 1
    columns = labels.reshape(-1, num_rows) + width * np.arange(num_chains * num_draws)[:, None]
    worst, least = 1.0, float(num_chains * num_draws)
    for reference in labels[:MOST_REFERENCES, -1]:
        cells = np.bincount((columns * width + reference).ravel(), minlength=len(columns) * width**2)
        tables = cells.reshape(num_chains, num_draws, width, width)
        # Binder's distance as a share of the pairs of rows, but for a constant.
        distance = ((tables.sum(3) ** 2).sum(2) - 2 * (tables**2).sum((2, 3))) / num_rows**2
        halves = [half.mean(1) for half in np.array_split(distance, min(2, num_draws), 1)]
        if np.ptp(halves) > NEGLIGIBLE_PAIRS:
            worst, least = max(worst, r_hat(distance)), min(least, effective_size(distance))
    return worst, least


def scalar_table(values: Mapping[str, np.ndarray], prob: float) -> pd.DataFrame:
    lines = {}
    for name, draws in values.items():
        x = draws.astype(float)
        interval = np.quantile(x, [(1 - prob) / 2, (1 + prob) / 2], method="inverted_cdf")
        lines[name] = (x.mean(), x.std(), *interval, *r_hat_and_ess(x))
    return pd.DataFrame.from_dict(lines, "index", columns=["mean", "sd", "lower", "upper", "r_hat", "ess"])


def _figures(values: Mapping[str, str]) -> Message:
    names = (Term(name, f"the {QUANTITIES[name]}") if name in QUANTITIES else name for name in values)
    return joined(
        *(joined(x, "for", name) for x, name in zip(values.values(), names, strict=True)), separator=", "
    )


@dataclasses.dataclass(frozen=True)
class Diagnosis:
    r_hats: dict[str, float]
    sizes: dict[str, float]
    count_shares: Float[np.ndarray, "chains counts"]  # of 0, 1, ... clusters
    beyond_precision: bool
    divergences: int = 0  # of a gradient kernel, if the run collected them

    @classmethod
    def of(
        cls,
        values: Mapping[str, np.ndarray],
        stats: Mapping[str, np.ndarray],
        labels: Int[np.ndarray, "chains draws rows"] | None = None,
    ) -> "Diagnosis":
        """From the label-free scalars and the extra fields."""
        judged = [name for name, x in values.items() if not (name in COUNTS and is_settled(x))]
        r_hats = {name: r_hat(values[name]) for name in judged}
        sizes = {name: effective_size(values[name]) for name in judged}
        if labels is not None:
            r_hats["the partition"], sizes["the partition"] = partition_r_hat_and_ess(labels)
        counts = values.get("num_clusters", np.ones((1, 1), int))
        failures, log_joint = stats.get("failed_covariances", 0), stats.get("log_joint", 0)
        return cls(
            r_hats=r_hats,
            sizes=sizes,
            count_shares=(counts[..., None] == np.arange(counts.max() + 1)).mean(1),
            beyond_precision=bool(np.mean(failures) > 0.01 or not np.isfinite(log_joint).all()),
            divergences=int(np.sum(stats.get("diverging", 0))),
        )

    @property
    def worst_r_hat(self) -> float:
        return max(self.r_hats.values(), default=1.0)

    @property
    def least_ess(self) -> float:
        return min(self.sizes.values(), default=np.inf)

    @property
    def uneven_count(self) -> bool:
        shares = self.count_shares
        return len(shares) > 1 and bool(shares.std(0, ddof=1).max() > MAX_COUNT_ERROR * len(shares) ** 0.5)

    @property
    def disagreement(self) -> str | None:
        high = {name: f"{value:.2f}" for name, value in self.r_hats.items() if value > MAX_R_HAT}
        if not (high or self.uneven_count):
            return None
        r_hats = Message("R-hat is {}, and ", _figures(high)) if high else ""
        favoured = ", ".join(f"{shares.argmax()} ({shares.max():.0%})" for shares in self.count_shares)
        return Message(
            "The chains disagree: {}the numbers of clusters that they favour are {}.", r_hats, favoured
        )

    @property
    def shortage(self) -> str | None:
        low = {name: f"{value:.0f}" for name, value in self.sizes.items() if value < MIN_ESS}
        return Message("The effective sample size is low: {}.", _figures(low)) if low else None

    @property
    def imprecision(self) -> list[str]:
        notes = []
        if self.divergences:
            notes.append(
                f"{self.divergences:,} transition(s) of NUTS diverged, which can bias the draws. Raise its "
                "target_accept_prob, or reparameterise its sites."
            )
        if self.beyond_precision:
            notes.append(
                "Some densities or covariances were beyond the floating-point precision. Rescale the data, "
                "raise cov_scale or cov_df, or call numpyro.enable_x64()."
            )
        return notes

    def problems(self) -> list[str]:
        """Without the remedies that depend on the fit, which ``remedies`` adds."""
        return [*filter(None, [self.disagreement, self.shortage]), *self.imprecision]
