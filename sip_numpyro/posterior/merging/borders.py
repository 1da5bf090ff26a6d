"""Whether two neighbouring components are two groups, or two pieces of one flat shape.

Their rows are projected on Fisher's discriminant, and two densities with about as many parameters compete for
the histogram: the two components' own normal ones, and a plateau with soft edges.
"""

import functools
import itertools

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

# Of the histogram, in standard deviations of the projected rows. The outer bins have no end.
EDGES = np.linspace(-2.75, 2.75, 23)
# The standard deviation with which an edge of a plateau is blurred, in units of its length.
BLURS = (0.02, 0.07, 0.15, 0.3)
# Added to every bin's probability, so that no single outlier decides.
BACKGROUND = 1e-3

Memberships = Float[np.ndarray, "draws rows"]


def _in_bins(cumulative: Float[np.ndarray, "*count edges"]) -> Float[np.ndarray, "*count bins"]:
    return np.diff(cumulative, prepend=0, append=1)


@functools.cache
def _plateaus() -> Float[np.ndarray, "plateaus bins"]:
    """Each has the mean 0 and the variance 1."""
    x, found = np.linspace(-2, 3, 2000), []
    for left, right in itertools.product(BLURS, repeat=2):
        masses = ndtr(x / left) * ndtr((1 - x) / right)
        masses /= masses.sum()
        centred = x - masses @ x
        found.append(np.interp(EDGES, centred / np.sqrt(masses @ centred**2), masses.cumsum()))
    return _in_bins(np.array(found))


def _mean_and_deviation(x: Memberships, weights: Memberships) -> Float[np.ndarray, "2 draws 1"]:
    mean = np.average(x, 1, weights, keepdims=True)
    return np.array([mean, np.sqrt(np.average((x - mean) ** 2, 1, weights, keepdims=True))])


def _discriminant(one: Memberships, other: Memberships, features: Float[np.ndarray, "rows D"]) -> Memberships:
    """The rows' scores, standardised among the rows of the two components."""
    scatter, centres = features.T * (one + other)[:, None] @ features + 1e-6 * np.eye(features.shape[1]), []
    for weights in (one, other):
        size = weights.sum(1, keepdims=True)
        centres.append(centre := weights @ features / size)
        scatter -= (size * centre)[:, :, None] * centre[:, None]
    scores = np.linalg.solve(scatter, (centres[1] - centres[0])[..., None])[..., 0] @ features.T
    mean, deviation = _mean_and_deviation(scores, one + other)
    return (scores - mean) / (deviation + 1e-12)


def log_odds_of_two_groups(
    one: Memberships, other: Memberships, features: Float[np.ndarray, "rows D"]
) -> Float[np.ndarray, " draws"]:
    """The log likelihood ratio of two normal groups against the best plateau."""
    one, other = one + 1e-12, other + 1e-12  # a component may hold none of a sample of the rows
    scores, both, num_bins = _discriminant(one, other, features), one + other, len(EDGES) + 1
    bins = np.searchsorted(EDGES, scores) + num_bins * np.arange(len(both))[:, None]
    counts = np.bincount(bins.ravel(), both.ravel(), num_bins * len(both)).reshape(-1, num_bins)
    normals = np.zeros(counts.shape)
    for weights in (one, other):
        mean, deviation = _mean_and_deviation(scores, weights)
        normals += (weights.sum(1) / both.sum(1))[:, None] * _in_bins(
            ndtr((EDGES - mean) / (deviation + 1e-3))
        )
    of_plateaus = counts @ np.log(_plateaus() + BACKGROUND).T
    return (counts * np.log(normals + BACKGROUND)).sum(1) - of_plateaus.max(1)
