"""How surely the rows are classified, from each row's probabilities of the partition's clusters."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import entr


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
