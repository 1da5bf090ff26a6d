"""How surely the rows are classified, from each row's probabilities of the partition's clusters."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import entr

# The customary limits of latent class analysis: of the relative entropy, and of a cluster's mean probability.
LOW_ENTROPY, LOW_PROBABILITY = 0.6, 0.7
# A cluster within both of these is a handful of rows.
HANDFUL, SMALL_SHARE = 5, 0.05


def rows_frame(
    membership: Float[np.ndarray, "rows clusters"], labels: Int[np.ndarray, " rows"], index: pd.Index | None
) -> pd.DataFrame:
    columns = {f"probability_{cluster}": shares for cluster, shares in enumerate(membership.T)}
    own = membership[np.arange(len(labels)), labels]
    return pd.DataFrame({"cluster": labels, "probability": own, **columns}, index)


def table(membership: Float[np.ndarray, "rows clusters"], labels: Int[np.ndarray, " rows"]) -> pd.DataFrame:
    return pd.DataFrame(membership).groupby(labels).mean().rename_axis(index="assigned", columns="cluster")


def relative_entropy(membership: Float[np.ndarray, "rows clusters"]) -> float | None:
    """1 if every row is certain, and 0 if none leans any way. One cluster has none."""
    count = membership.shape[1]
    return float(1 - entr(membership).sum(1).mean() / np.log(count)) if count > 1 else None


def are_outliers(sizes: Int[np.ndarray, " clusters"]) -> np.ndarray:
    """Which clusters are too small to be taken for groups."""
    return (sizes <= HANDFUL) & (sizes < SMALL_SHARE * sizes.sum())


def cautions(membership: Float[np.ndarray, "rows clusters"], labels: Int[np.ndarray, " rows"]) -> list[str]:
    """In words: clusters of a handful of rows, and clusters that are poorly separated."""
    sizes, notes = np.bincount(labels), []
    if (is_tiny := are_outliers(sizes)).any():
        named = ", ".join(f"{cluster} ({sizes[cluster]} row(s))" for cluster in np.flatnonzero(is_tiny))
        notes.append(f"Cluster(s) {named} are likely to be outliers, and not groups. Look at those rows.")
    entropy, own = relative_entropy(membership), np.diag(table(membership, labels))
    advice = "Report the rows' probabilities, and compare the clusters with outcomes(), not by their labels."
    if entropy is not None and entropy < LOW_ENTROPY:
        notes.append(
            f"The clusters are poorly separated: the relative entropy is {entropy:.2f}, and about "
            f"{1 - own @ sizes / sizes.sum():.0%} of the rows are expected to be in the wrong one. {advice}"
        )
    elif (is_vague := (own < LOW_PROBABILITY) & ~is_tiny).any():
        named = ", ".join(f"{cluster} ({own[cluster]:.2f})" for cluster in np.flatnonzero(is_vague))
        notes.append(
            f"Cluster(s) {named} are poorly separated from the others: that is the mean probability that "
            f"their rows belong to them. {advice}"
        )
    return notes
