"""The credible ball of Wade and Ghahramani (2018)."""

from typing import NamedTuple

import numpy as np

from .losses import Partitions
from .search import canonical


class CredibleBall(NamedTuple):
    """The smallest ball around ``center`` with the asked probability, and three partitions on its edge."""

    center: np.ndarray
    radius: float
    probability: float
    farthest: np.ndarray
    coarsest: np.ndarray  # the farthest of those with the fewest clusters
    finest: np.ndarray  # the farthest of those with the most


def credible_ball(draws: Partitions, center: np.ndarray, prob: float) -> CredibleBall:
    distances, sizes = draws.distances(center), np.bincount(draws.owner)
    radius = float(np.quantile(distances, prob, method="inverted_cdf"))
    inside = distances <= radius + 1e-9

    def farthest(among: np.ndarray) -> np.ndarray:
        return canonical(draws.labels[np.where(among, distances, -1).argmax()])

    coarsest, finest = (
        farthest(inside & (sizes == size)) for size in (sizes[inside].min(), sizes[inside].max())
    )
    return CredibleBall(center, radius, float(inside.mean()), farthest(inside), coarsest, finest)
