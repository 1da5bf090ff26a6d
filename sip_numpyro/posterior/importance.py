"""How much each column tells about the clusters: Theil's uncertainty coefficient."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import entr

from ..tables.table import Table

ROWS_PER_BIN, MOST_BINS = 15, 20


def _bins(values: Float[np.ndarray, " rows"]) -> np.ndarray:
    """Of about equal counts. A few distinct values keep a bin each."""
    count = int(np.clip(len(values) // ROWS_PER_BIN, 2, MOST_BINS))
    if len(np.unique(values)) <= count:
        return values
    return (pd.Series(values).rank().to_numpy() - 1) * count // len(values)


def _coefficient(
    bins: np.ndarray, membership: Float[np.ndarray, "rows clusters"], weights: np.ndarray
) -> float:
    joint = pd.DataFrame(membership * weights[:, None]).groupby(bins).sum().to_numpy() / weights.sum()
    of_clusters, size = entr(joint.sum(0)).sum(), weights.sum() ** 2 / (weights**2).sum()
    information = of_clusters + entr(joint.sum(1)).sum() - entr(joint).sum()
    # Miller and Madow's correction takes out what a column without information would show.
    is_filled = joint * size >= 0.5
    excess = is_filled.sum() - is_filled.any(0).sum() - is_filled.any(1).sum() + 1
    return float(np.clip((information - max(excess, 0) / (2 * size)) / max(of_clusters, 1e-12), 0, 1))


def importance(
    table: Table, membership: Float[np.ndarray, "rows clusters"], weights: Float[np.ndarray, " rows"] | None
) -> pd.DataFrame:
    weights, found = np.ones(len(membership)) if weights is None else weights, []
    for column, values in enumerate(table.values.T):
        seen = ~np.isnan(values) & (weights > 0)
        bins = values[seen] if column in table.levels else _bins(values[seen])
        found.append(_coefficient(bins, membership[seen], weights[seen]) if seen.any() else 0.0)
    frame = pd.DataFrame({"importance": found}, pd.Index(table.columns, name="column"))
    return frame.sort_values("importance", ascending=False, kind="stable")
