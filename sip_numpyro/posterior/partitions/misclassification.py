"""How the rows' probabilities of the clusters relate to their true clusters.

Estimates that correct for it solve sum_i sum_k p_ik s_ik = 0, where p_i holds the probabilities of row i and
s_ik depends on its outside variables alone. They take the rates D[k, c] = E[p_k | true cluster c] from the
posterior. Their variance is the usual sandwich, with one exchange. The sandwich counts the chance variation
of this sample's own rates, but the posterior has estimated those very rates. So that part is taken out, and
the posterior's uncertainty about them is put in.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import optimize, special

from ...system.caution import RelabellingWarning, warn
from ...system.messages import Term, joined
from .relabel import RELIABLE_SHARE, Matching
from .search import thin

MOST_DRAWS = 1000
# The precision of a normal prior on logistic coefficients, so vague that it only keeps them finite.
RIDGE = 0.01


def true_clusters(matching: Matching) -> Int[np.ndarray, "draws rows"]:
    """Draws of each row's cluster. Those in which two clusters are one say nothing about their difference."""
    owners, count = matching.cluster_of_component, matching.labels.max() + 1
    complete = np.flatnonzero((owners[..., None] == np.arange(count)).any(1).all(1))
    remedy = Term("Ask partition() for fewer clusters, and pass its labels.", "Choose fewer clusters.")
    if not len(complete):
        raise ValueError(joined(f"No draw has a component for each of these {count} clusters.", remedy))
    if (share := len(complete) / len(owners)) < RELIABLE_SHARE:
        warn(
            joined(
                f"Only {share:.0%} of the draws have a component for each cluster, and the corrected "
                "estimates rest on those.",
                remedy,
            ),
            RelabellingWarning,
        )
    draws = complete[thin(len(complete), MOST_DRAWS)]
    return np.take_along_axis(owners[draws].astype(np.int16), matching.drawn[draws], 1)


def classification_tables(
    drawn: Int[np.ndarray, "draws rows"],
    shares: Float[np.ndarray, "clusters rows"],
    clusters: np.ndarray,
    weights: Float[np.ndarray, "clusters rows"] | None = None,
) -> Float[np.ndarray, "draws assigned true"]:
    """For each draw, the sum of the rows' ``shares`` over each true cluster, where they have ``weights``.

    The shares are a mean of the draws. Each draw is therefore paired with the mean of the others: its product
    with itself would shrink every difference by about one part in the number of draws.
    """
    tables = np.zeros((len(drawn), len(clusters), len(clusters)))
    for place, cluster in enumerate(clusters):
        inside = np.where(drawn == cluster, 1.0 if weights is None else weights[place], 0.0)
        tables[..., place] = inside @ shares.T
        if len(drawn) > 1:
            tables[:, place, place] -= inside.sum(1) / len(drawn)
            tables[..., place] *= len(drawn) / (len(drawn) - 1)
    return tables


def frequencies_of(drawn: Int[np.ndarray, "draws rows"], count: int) -> Float[np.ndarray, "clusters rows"]:
    return np.array([(drawn == cluster).mean(0) for cluster in range(count)])


def _news(
    probabilities: Float[np.ndarray, "clusters rows"], hints: Float[np.ndarray, "rows hints"]
) -> Float[np.ndarray, "clusters rows"]:
    """The factors by which some outside variables change each row's probabilities (Bakk and Kuha 2018)."""
    x = np.column_stack([np.ones(len(hints)), (hints - hints.mean(0)) / hints.std(0)])
    shares = probabilities.mean(1)

    def factors_at(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factors = special.softmax(x @ vector.reshape(x.shape[1], -1) + np.log(shares), 1) / shares
        return factors, (factors * probabilities.T).sum(1, keepdims=True).clip(1e-300)

    def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
        factors, totals = factors_at(vector)
        gradient = x.T @ (factors * (probabilities.T / totals - shares))
        return RIDGE * vector @ vector / 2 - np.log(totals).sum(), RIDGE * vector - gradient.ravel()

    start = np.zeros(x.shape[1] * len(shares))
    factors, totals = factors_at(optimize.minimize(loss, start, jac=True, method="L-BFGS-B").x)
    return (factors / totals).T


class Misclassification:
    """Among the rows that are ``used``, which may be harder or easier to classify than the others.

    ``weights`` say how much each row counts towards the rates, and must follow from its cells. ``hints`` are
    known for all rows, and may have decided which are used. The used rows' clusters then differ from what
    their cells alone suggest.
    """

    def __init__(
        self,
        drawn: Int[np.ndarray, "draws rows"],
        count: int,
        used: Bool[np.ndarray, " rows"],
        weights: Float[np.ndarray, " rows"] | None = None,
        hints: Sequence[Float[np.ndarray, " rows"]] = (),
    ) -> None:
        everywhere = frequencies_of(drawn, count)
        counted = np.ones_like(everywhere) * (1.0 if weights is None else weights)
        if not used.all() and (varying := [hint for hint in hints if np.ptp(hint)]):
            counted *= _news(everywhere, np.column_stack(varying))
        self.probabilities, self.counted = everywhere[:, used], counted[:, used]
        tables = classification_tables(drawn[:, used], self.probabilities, np.arange(count), self.counted)
        totals = tables.sum((0, 1))
        self.rates = np.where(totals > 0, tables.sum(0) / np.maximum(totals, 1e-9), np.eye(count))
        totals = tables.sum(1, keepdims=True)
        self.drawn_rates = np.where(totals > 0, tables / np.maximum(totals, 1e-9), self.rates)
        self.inverse = np.linalg.pinv(self.rates)
        # Given a row's true cluster, their mean is its indicator (Bolck, Croon and Hagenaars 2004).
        self.indicators = self.inverse @ self.probabilities

    def covariance(
        self, terms: Float[np.ndarray, "rows P"], totals: Float[np.ndarray, "true assigned P"]
    ) -> Float[np.ndarray, "P P"]:
        """Of the sum of the rows' ``terms``. ``totals[c, k]`` is the sum of s_ik over the true cluster c."""
        found = terms.T @ terms
        for own, counted, total in zip(self.probabilities * self.counted, self.counted, totals, strict=True):
            if own.any():
                spread = np.atleast_2d(np.cov(self.probabilities, aweights=own, ddof=0))
                found -= total.T @ spread @ total * (own @ counted) / own.sum() ** 2
        found += np.cov(np.einsum("dkc,ckp->pd", self.drawn_rates, totals), ddof=0)
        variances, directions = np.linalg.eigh(found)
        return directions * variances.clip(0) @ directions.T
