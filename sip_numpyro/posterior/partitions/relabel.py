"""Matching each draw's components to the clusters of a point partition, by the rows that they share."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from ...system.messages import Message, Term
from ...system.progress import HIDDEN, Progress
from .losses import shared_rows

UNMATCHED = -1
# A component that holds a second cluster at least this large, relative to the first, has merged the two.
MERGED_SHARE = 0.25
# Relabelling has failed for a cluster that has a component of its own in fewer of the draws than this.
SIMILARITY = Term("similarity()", "the last figure of the report")
RELIABLE_SHARE = 0.7


class Matching:
    """With known labels the j-th component always belongs to the cluster ``claims[j]``."""

    def __init__(
        self, drawn: np.ndarray, labels: np.ndarray, capacity: int, claims: Sequence[int] = ()
    ) -> None:
        self.drawn, self.labels, self.claims = drawn, labels, list(claims)
        self.shared = shared_rows(drawn, labels, capacity, labels.max() + 1)

    @cached_property
    def cluster_of_component(self) -> np.ndarray:
        """(draws, K): the cluster with most of the component's rows.

        A cluster that is outnumbered everywhere, as a small one within a wide one is, takes the component
        with most of its own rows, unless another cluster needs that one.
        """
        owners = np.where(self.shared.any(2), self.shared.argmax(2), UNMATCHED)
        owners[:, : len(self.claims)] = self.claims
        best, draws = self.shared.argmax(1), np.arange(len(owners))
        for cluster, slots in enumerate(best.T):
            is_spare = (best[draws, owners[draws, slots]] != slots) & (slots >= len(self.claims))
            takes = ~(owners == cluster).any(1) & is_spare & self.shared[draws, slots, cluster].astype(bool)
            owners[draws[takes], slots[takes]] = cluster
        return owners

    @property
    def component_of_cluster(self) -> np.ndarray:
        """(draws, clusters): the component that holds most of the cluster, and no other cluster."""
        best, held = self.shared.argmax(1), self.shared.max(1)
        rivals = (best[:, :, None] == best[:, None]) & (held[:, None] > MERGED_SHARE * held[:, :, None])
        mutual = np.take_along_axis(self.cluster_of_component, best, 1) == np.arange(best.shape[1])
        is_own = mutual & (rivals.sum(2) == 1) & (2 * held >= np.bincount(self.labels))
        found = np.where(is_own, best, UNMATCHED)
        for slot, cluster in enumerate(self.claims):
            if self.claims.count(cluster) == 1:
                found[:, cluster] = slot
        return found

    def membership(self, drawn: np.ndarray | None = None, progress: Progress = HIDDEN) -> np.ndarray:
        """(rows, clusters): how often each row is in a component of each cluster.

        ``drawn`` holds the same draws for other rows.
        """
        drawn = self.drawn if drawn is None else drawn
        count = self.shared.shape[2]
        owners = self.cluster_of_component
        # The last column takes the components that the matched rows left empty.
        totals, first = np.zeros(drawn.shape[1] * (count + 1)), (count + 1) * np.arange(drawn.shape[1])
        for index in progress.over(range(len(owners)), "memberships"):
            totals[first + (owners[index] % (count + 1))[drawn[index]]] += 1
        return np.divide(totals, len(owners), out=totals).reshape(-1, count + 1)[:, :count]


@dataclasses.dataclass(frozen=True, repr=False)
class Clusters:
    """Parameters of the clusters of a partition, with the clusters on the first axis of every array.

    ``mean``, ``lower`` and ``upper`` map each site, such as ``"means"``, to its posterior mean and
    interval, over the draws in which the cluster has a component of its own. ``matched`` is the share of
    such draws; where it is 0 the estimates are NaN. ``names`` has each cluster's name.
    """

    sizes: np.ndarray
    matched: np.ndarray
    mean: dict[str, np.ndarray]
    lower: dict[str, np.ndarray]
    upper: dict[str, np.ndarray]
    columns: tuple[str, ...]
    by_column: Mapping[str, tuple[str, ...]]  # for the sites whose axes are columns or levels, their names
    names: tuple = ()

    @property
    def problem(self) -> str | None:
        """In words, where relabelling has failed."""
        failed = np.flatnonzero(self.matched < RELIABLE_SHARE)
        if not len(failed):
            return None
        shares = ", ".join(f"{self.names[k]} ({self.matched[k]:.0%}, {self.sizes[k]} rows)" for k in failed)
        return Message(
            "{} cluster(s) {}: only that share of the draws gives them a component of their own, and "
            "their estimates rest on those draws. See {}, or {} fewer clusters.",
            Term("Relabelling is unreliable for", "The draws do not consistently show"),
            shares,
            SIMILARITY,
            Term("ask partition() for", "choose"),
        )

    def to_frame(self) -> pd.DataFrame:
        """One line for each cluster and parameter."""
        lines = []
        for cluster, name in enumerate(self.names):
            for site, values in self.mean.items():
                for index in np.ndindex(values.shape[1:]):
                    inside = ", ".join(
                        self.by_column[site][i] if site in self.by_column else str(i) for i in index
                    )
                    estimates = (part[site][cluster][index] for part in (self.mean, self.lower, self.upper))
                    lines.append((name, f"{site}[{inside}]" if index else site, *estimates))
        frame = pd.DataFrame(lines, columns=["cluster", "parameter", "mean", "lower", "upper"])
        return frame.set_index(["cluster", "parameter"])

    def __repr__(self) -> str:
        return repr(self.to_frame())


def interval(draws: np.ndarray, prob: float) -> np.ndarray:
    """The mean of the draws and the ends of their equal-tailed interval, on the first axis."""
    draws = draws.astype(float)
    return np.array([draws.mean(0), *np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], 0)])


def relabel(
    matching: Matching,
    sites: Mapping[str, np.ndarray],
    draws: np.ndarray,
    columns: tuple[str, ...],
    by_column: Mapping[str, tuple[str, ...]],
    prob: float,
) -> Clusters:
    """``draws`` indexes the ``sites`` at which the matching was made."""
    components = matching.component_of_cluster
    found = components != UNMATCHED
    estimates: dict[str, np.ndarray] = {}
    for site, values in sites.items():
        estimates[site] = np.full((3, found.shape[1], *values.shape[2:]), np.nan)
        for cluster in np.flatnonzero(found.any(0)):
            own = values[draws[found[:, cluster]], components[found[:, cluster], cluster]]
            estimates[site][:, cluster] = interval(own, prob)
    mean, lower, upper = ({site: value[part] for site, value in estimates.items()} for part in range(3))
    sizes = np.bincount(matching.labels)
    return Clusters(sizes, found.mean(0), mean, lower, upper, columns, by_column, tuple(range(len(sizes))))
