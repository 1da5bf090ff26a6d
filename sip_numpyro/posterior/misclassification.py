"""How the rows' probabilities of the clusters relate to their true clusters.

Estimates that correct for it solve sum_i sum_k p_ik s_ik = 0, where p_i holds the probabilities of row i and
s_ik depends on its outside variables alone. They take the rates D[k, c] = E[p_k | true cluster c] from the
posterior. Their variance is the usual sandwich, with one exchange. The sandwich counts the chance variation
of this sample's own rates, but the posterior has estimated those very rates. So that part is taken out, and
the posterior's uncertainty about them is put in.
"""

import numpy as np
from jaxtyping import Float, Int

from ..system.caution import warn
from .partition import thin
from .relabel import RELIABLE_SHARE, Matching, RelabellingWarning

MOST_DRAWS = 1000


def true_clusters(matching: Matching) -> Int[np.ndarray, "draws rows"]:
    """Draws of each row's cluster. Those in which two clusters are one say nothing about their difference."""
    owners, count = matching.cluster_of_component, matching.labels.max() + 1
    complete = np.flatnonzero((owners[..., None] == np.arange(count)).any(1).all(1))
    remedy = "Ask partition() for fewer clusters, and pass its labels."
    if not len(complete):
        raise ValueError(f"No draw has a component for each of these {count} clusters. {remedy}")
    if (share := len(complete) / len(owners)) < RELIABLE_SHARE:
        warn(
            f"Only {share:.0%} of the draws have a component for each cluster, and the corrected estimates "
            f"rest on those. {remedy}",
            RelabellingWarning,
        )
    draws = complete[thin(len(complete), MOST_DRAWS)]
    return np.take_along_axis(owners[draws].astype(np.int16), matching.drawn[draws], 1)


def classification_tables(
    drawn: Int[np.ndarray, "draws rows"], shares: Float[np.ndarray, "clusters rows"], clusters: np.ndarray
) -> Float[np.ndarray, "draws assigned true"]:
    """For each draw, the sum of the rows' ``shares`` over each true cluster.

    The shares are a mean of the draws. Each draw is therefore paired with the mean of the others: its product
    with itself would shrink every difference by about one part in the number of draws.
    """
    tables = np.zeros((len(drawn), len(clusters), len(clusters)))
    for place, cluster in enumerate(clusters):
        tables[..., place] = (drawn == cluster).astype(np.float32) @ shares.T
        if len(drawn) > 1:
            tables[:, place, place] -= (drawn == cluster).sum(1) / len(drawn)
            tables[..., place] *= len(drawn) / (len(drawn) - 1)
    return tables


class Misclassification:
    def __init__(self, matching: Matching) -> None:
        drawn, clusters = true_clusters(matching), np.arange(matching.labels.max() + 1)
        self.probabilities = np.array([(drawn == cluster).mean(0) for cluster in clusters])
        tables, self.sizes = (
            classification_tables(drawn, self.probabilities, clusters),
            self.probabilities.sum(1),
        )
        self.rates = tables.sum(0) / tables.sum((0, 1))
        self.drawn_rates = tables / np.maximum(tables.sum(1, keepdims=True), 1e-9)
        self.inverse = np.linalg.pinv(self.rates)
        # Given a row's true cluster, their mean is its indicator (Bolck, Croon and Hagenaars 2004).
        self.indicators = self.inverse @ self.probabilities

    def covariance(
        self, terms: Float[np.ndarray, "rows P"], totals: Float[np.ndarray, "true assigned P"]
    ) -> Float[np.ndarray, "P P"]:
        """Of the sum of the rows' ``terms``. ``totals[c, k]`` is the sum of s_ik over the true cluster c."""
        found = terms.T @ terms
        for own, size, total in zip(self.probabilities, self.sizes, totals, strict=True):
            spread = np.atleast_2d(np.cov(self.probabilities, aweights=own, ddof=0))
            found -= total.T @ spread @ total / size
        found += np.cov(np.einsum("dkc,ckp->pd", self.drawn_rates, totals), ddof=0)
        variances, directions = np.linalg.eigh(found)
        return directions * variances.clip(0) @ directions.T
