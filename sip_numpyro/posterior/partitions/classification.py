"""How surely the rows are classified, from each row's probabilities of the partition's clusters."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import entr

from ...system.messages import Message, Term, joined
from .annotations import Partition

# The customary limits of latent class analysis: of the relative entropy, and of a cluster's mean probability.
LOW_ENTROPY, LOW_PROBABILITY = 0.6, 0.7
# A cluster within both of these is a handful of rows.
HANDFUL, SMALL_SHARE = 5, 0.05


def rows_frame(
    membership: Float[np.ndarray, "rows clusters"], partition: Partition, index: pd.Index | None
) -> pd.DataFrame:
    """Names in words become categories, so that tables and plots keep the clusters' order."""
    labels, names = partition
    columns = {f"probability_{name}": shares for name, shares in zip(names, membership.T, strict=True)}
    is_in_words = any(isinstance(name, str) for name in names)
    clusters = pd.Categorical.from_codes(labels, names) if is_in_words else np.array(names)[labels]
    own = membership[np.arange(len(labels)), labels]
    return pd.DataFrame({"cluster": clusters, "probability": own, **columns}, index)


def table(
    membership: Float[np.ndarray, "rows clusters"], partition: Partition, weights: np.ndarray | None = None
) -> pd.DataFrame:
    """A cluster whose rows all have the weight 0 gets their plain mean."""
    if weights is not None:
        weights = np.where(np.bincount(partition.labels, weights)[partition.labels] > 0, weights, 1.0)
    counted = membership if weights is None else weights[:, None] * membership
    totals, names = pd.DataFrame(counted).groupby(partition.labels).sum(), pd.Index(partition.names)
    sizes = np.bincount(partition.labels, weights)
    return pd.DataFrame(
        totals.div(sizes, axis=0).to_numpy(), names.rename("assigned"), names.rename("cluster")
    )


def relative_entropy(
    membership: Float[np.ndarray, "rows clusters"], weights: np.ndarray | None = None
) -> float | None:
    """1 if every row is certain, and 0 if none leans any way. One cluster has none."""
    if (count := membership.shape[1]) == 1:
        return None
    return float(1 - np.average(entr(membership).sum(1), weights=weights) / np.log(count))


def are_outliers(sizes: Int[np.ndarray, " clusters"]) -> np.ndarray:
    """Which clusters are too small to be taken for groups."""
    return (sizes <= HANDFUL) & (sizes < SMALL_SHARE * sizes.sum())


def cautions(
    membership: Float[np.ndarray, "rows clusters"], partition: Partition, weights: np.ndarray | None = None
) -> list[str]:
    """In words: clusters of a handful of rows, and clusters that are poorly separated."""
    sizes, names, notes = np.bincount(partition.labels), partition.names, []
    if (is_tiny := are_outliers(sizes)).any():
        named = ", ".join(
            f"{names[cluster]} ({sizes[cluster]} row(s))" for cluster in np.flatnonzero(is_tiny)
        )
        notes.append(f"Cluster(s) {named} are likely to be outliers, and not groups. Look at those rows.")
    entropy, own = relative_entropy(membership, weights), np.diag(table(membership, partition, weights))
    advice = Message(
        "Report the rows' probabilities, and compare the clusters {}, not by their labels.",
        Term("with outcomes()", "through --outcomes"),
    )
    if entropy is not None and entropy < LOW_ENTROPY:
        wrong = 1 - np.average(membership[np.arange(len(membership)), partition.labels], weights=weights)
        notes.append(
            joined(
                f"The clusters are poorly separated: the relative entropy is {entropy:.2f}, and about "
                f"{wrong:.0%} of the rows are expected to be in the wrong one.",
                advice,
            )
        )
    elif (is_vague := (own < LOW_PROBABILITY) & ~is_tiny).any():
        named = ", ".join(f"{names[cluster]} ({own[cluster]:.2f})" for cluster in np.flatnonzero(is_vague))
        notes.append(
            joined(
                f"Cluster(s) {named} are poorly separated from the others: that is the mean probability that "
                "their rows belong to them.",
                advice,
            )
        )
    return notes
