"""Each cluster's share of the population and its mean in each column, on the scale of the observed data."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.stats import norm

from .record import Record
from .relabel import UNMATCHED, Matching, interval

MOST_DRAWS = 1000
# The means of rounded, censored and skewed columns are sums over these quantiles of the standard normal.
SCORES = np.linspace(-6, 6, 600)


class Profiles(NamedTuple):
    """The first axis of each array holds the posterior mean and the ends of its interval."""

    shares: Float[np.ndarray, "3 clusters"]
    columns: list[int]  # those that hold numbers; none for a user's own family
    means: Float[np.ndarray, "3 clusters columns"]


def _shares(matching: Matching, weights: Float[np.ndarray, "draws K"]) -> Float[np.ndarray, "kept clusters"]:
    """A cluster has the weight of all of its components, among the components that hold rows."""
    parts = matching.cluster_of_component[..., None] == np.arange(matching.shared.shape[2])
    if not (kept := parts.any(1).all(1)).any():
        # No draw tells all clusters apart, so a component's weight is divided as its rows are.
        parts, kept = matching.shared / np.maximum(matching.shared.sum(2, keepdims=True), 1), ~kept
    totals = np.einsum("dk,dkc->dc", weights[kept].astype(float), parts[kept])
    return totals / totals.sum(1, keepdims=True)


def _observed_means(record: Record, sites: dict[str, np.ndarray]) -> dict[int, Float[np.ndarray, " draws"]]:
    """By column. ``sites`` holds one component of each of some draws."""
    columns, found = record.columns, {}
    for place, column in enumerate(columns.where("continuous", "rounded")):
        found[column] = sites["means"][:, place]
        if columns.is_coarse[column] or "skews" in sites:
            few = {name: values[:: -(-len(values) // MOST_DRAWS)] for name, values in sites.items()}
            quantiles = columns.observed(record.family.quantiles(few, place, SCORES), column)
            found[column] = np.average(quantiles, 1, norm.pdf(SCORES))
    return found | {column: sites["rates"][:, place] for place, column in enumerate(columns.where("count"))}


def profiles(record: Record, matching: Matching, draws: Int[np.ndarray, " draws"], prob: float) -> Profiles:
    """``draws`` are those at which the matching was made."""
    samples, components = record.samples, matching.component_of_cluster
    columns = list(record.columns.where("continuous", "rounded", "count")) * record.family.is_built_in
    means = np.full((3, components.shape[1], len(columns)), np.nan)
    for cluster, slots in enumerate(components.T if columns else ()):
        if (found := slots != UNMATCHED).any():
            sites = {
                name: samples[name][
                    (draws[found], slots[found]) if name in record.component_sites else draws[found]
                ]
                for name in samples.keys() - {"allocations", "imputed"}
            }
            drawn = _observed_means(record, sites)
            means[:, cluster] = np.transpose([interval(drawn[column], prob) for column in columns])
    return Profiles(interval(_shares(matching, samples["weights"][draws]), prob), columns, means)
