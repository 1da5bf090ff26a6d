"""The mean of a row given its covariates, under a user's family."""

from typing import Any

import numpy as np
import pandas as pd

from .analysis import STREAMED_DRAWS, Analysis
from .new_rows import covariates_of
from .partitions.partitioning import check_prob
from .predictive import Mixtures


def predict_mean(
    analysis: Analysis, covariates: Any, by_cluster: bool, labels: Any, prob: float
) -> pd.DataFrame:
    """Components without rows are left out: they follow the prior, under which a mean need not exist."""
    check_prob(prob)
    record, (labels, names) = analysis.record, analysis.resolve(labels)
    if record.family.user_code is None:
        raise ValueError("predict_mean is for a Family of your own. The clusters' means are in summary().")
    given = covariates_of(record, covariates)
    x = given.values if given else np.zeros((1, 0))
    if np.isnan(x).any():
        raise ValueError("covariates has missing cells, at which there is no mean. Fill them in.")
    if by_cluster:
        draws, owners = analysis.owners(labels, STREAMED_DRAWS)
        belongs, weights = owners[:, None] == np.arange(len(names))[:, None], record.samples["weights"][draws]
    else:
        draws, weights = analysis.population(len(analysis.used_draws))
        has_rows = analysis.match(analysis.allocations(draws), analysis.labels(None)).shared.any(2)
        belongs = np.take_along_axis(has_rows, record.merged_into(draws), 1)[:, None]
    shares = belongs * weights[:, None].astype(float)
    if not (is_present := shares.any(2)).any(0).all():
        raise ValueError("Some of these clusters have a component in no draw. Ask partition() for fewer.")
    shares /= np.maximum(shares.sum(2, keepdims=True), 1e-300)

    def summarize(block: np.ndarray) -> np.ndarray:
        kept = (block[is_present[:, group], group].astype(float) for group in range(block.shape[1]))
        return np.array([[x.mean(0), *np.quantile(x, [(1 - prob) / 2, (1 + prob) / 2], 0)] for x in kept])

    found = np.concatenate([summarize(block) for block in Mixtures(record, draws).means(x, shares)], -1)
    rows = given.index if given and given.index is not None else pd.RangeIndex(len(x))
    rows = rows.rename("row") if rows.names == [None] else rows
    shape = (len(x), belongs.shape[1], record.columns.width)
    of_row, of_cluster, of_column = np.indices(shape).reshape(3, -1)
    frame = pd.DataFrame(
        found.transpose(3, 0, 2, 1).reshape(-1, 3), rows[of_row], ["estimate", "lower", "upper"]
    )
    if by_cluster:
        frame = frame.set_index(pd.Index(names, name="cluster")[of_cluster], append=True)
    if record.columns.width > 1:
        frame = frame.set_index(pd.Index(record.y.columns, name="column")[of_column], append=True)
    return frame
