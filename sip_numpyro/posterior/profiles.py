"""Each cluster's share of the population and its mean in each column, on the scale of the observed data."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.stats import norm

from .partitions.relabel import UNMATCHED, Matching, interval
from .partitions.search import thin
from .record import Record

MOST_DRAWS = 1000
# A column's mean that is not its location is a sum over these quantiles of the standard normal.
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


def _observed_means(
    record: Record, draws: np.ndarray, slots: np.ndarray
) -> Float[np.ndarray, "components columns"]:
    """Of the components in these slots of these draws, for the columns that hold numbers."""
    own, columns, forms, found = record.component_sites, record.columns, record.family.closed_forms, {}
    sites = {
        name: values[draws, slots] if name in own else values[draws]
        for name, values in record.samples.items()
        if name not in ("allocations", "imputed", *record.shared_sites)
    }
    for place, column in enumerate(columns.where("continuous", "rounded")):
        found[column] = sites["means"][:, place]
        if forms and (columns.is_censored[column] or columns.transforms[column] or "skews" in sites):
            quantiles = columns.recorded(forms.quantiles(sites, place, SCORES), column)
            if columns.transforms[column] and not forms.is_normal:
                # The exponential of a heavy tail has no mean, so the tail ends at the largest value seen.
                quantiles = np.minimum(quantiles, np.nanmax(record.y.values[:, column]))
            found[column] = np.average(quantiles, 1, norm.pdf(SCORES))
    found |= {column: sites["rates"][:, place] for place, column in enumerate(columns.where("count"))}
    return np.column_stack([found[column] for column in sorted(found)])


def profiles(record: Record, matching: Matching, draws: Int[np.ndarray, " draws"], prob: float) -> Profiles:
    """``draws`` are those at which the matching was made."""
    weights, matched = record.samples["weights"], matching.component_of_cluster
    columns = [] if record.family.user_code else list(record.columns.where("continuous", "rounded", "count"))
    means = np.full((3, matched.shape[1], len(columns)), np.nan)
    by_quantiles = any(record.columns.is_censored) or record.columns.is_transformed or "skews" in record.sites
    most = MOST_DRAWS if by_quantiles else len(draws)
    for cluster, slots in enumerate(matched.T if columns else ()):
        if len(found := np.flatnonzero(slots != UNMATCHED)):
            found = found[thin(len(found), most)]
            # A merged cluster has several components in each draw.
            places, members = np.nonzero(record.merged_into(draws[found]) == slots[found, None])
            own = weights[draws[found][places], members].astype(float).clip(1e-30)
            totals = np.zeros((len(found), len(columns)))
            np.add.at(totals, places, own[:, None] * _observed_means(record, draws[found][places], members))
            means[:, cluster] = interval(totals / np.bincount(places, own)[:, None], prob)
    return Profiles(interval(_shares(matching, record.cluster_sites["weights"][draws]), prob), columns, means)
