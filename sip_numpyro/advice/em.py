"""Small mixtures of normal, Student-t or skewed clusters, fitted by EM in NumPy."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln, logsumexp

from ..numerics.skew import transform

Shape = Literal["normal", "tied", "student_t", "skewed"]
EM_STEPS = {"normal": 6, "tied": 6, "student_t": 10, "skewed": 3}
DEGREES = np.geomspace(1.5, 60, 12)
# The skewness values to try, as shares of the one at which the short tail ends on the outermost row.
SKEWNESS, POWERS = (x.ravel() for x in np.meshgrid(np.tanh(np.arange(-7, 8) * 0.4), [0.05, 0.33]))
# Each covariance holds one more row, of this variance in standardised columns.
LEAST_VARIANCE = 0.01
# Two clusters share one mode unless the density between them falls below this share of the lower one's.
VALLEY = 0.5
# A mode with less than this share of the rows may be part of a tail.
OUTLIER_SHARE = 0.03


class Cluster(NamedTuple):
    centre: Float[np.ndarray, " D"]
    whitener: Float[np.ndarray, "D D"]

    @classmethod
    def of(cls, x: Float[np.ndarray, "rows D"], weights: Float[np.ndarray, " rows"]) -> "Cluster":
        total = weights.sum() + 1e-9
        centre = weights @ x / total
        scatter = (x - centre).T * weights @ (x - centre) + LEAST_VARIANCE * np.eye(x.shape[1])
        return cls(centre, np.linalg.inv(np.linalg.cholesky(scatter / (total + 1))))

    def distances(self, x: Float[np.ndarray, "... D"]) -> Float[np.ndarray, "..."]:
        return (((x - self.centre) @ self.whitener.T) ** 2).sum(-1)

    @property
    def log_scale(self) -> float:
        return np.log(self.whitener.diagonal()).sum()

    def log_normal(self, x: Float[np.ndarray, "... D"]) -> Float[np.ndarray, "..."]:
        return self.log_scale - (self.distances(x) + x.shape[-1] * np.log(2 * np.pi)) / 2


class Fitted(NamedTuple):
    log_likelihood: float
    num_parameters: float
    shares: Float[np.ndarray, "clusters rows"]

    @property
    def size(self) -> int:
        return len(self.shares)

    @property
    def aic(self) -> float:
        """On the scale of the log likelihood, as is ``bic``: the higher, the better."""
        return self.log_likelihood - self.num_parameters

    @property
    def bic(self) -> float:
        return self.log_likelihood - self.num_parameters / 2 * np.log(self.shares.shape[1])


def _log_t(distances: np.ndarray, df: float, width: int) -> np.ndarray:
    gammas = gammaln((df + width) / 2) - gammaln(df / 2) - width / 2 * np.log(df * np.pi)
    return gammas - (df + width) / 2 * np.log1p(distances / df)


def best_skewness(
    x: Float[np.ndarray, "rows D"], weights: Float[np.ndarray, " rows"]
) -> tuple[np.ndarray, ...]:
    """For each column: the centre, skewness and power that suit it, and the log likelihood that they gain."""
    counted = weights >= weights.max() / 50
    x, weights = x[counted], weights[counted] + 1e-9
    centre, size = weights @ x / weights.sum(), weights.sum()
    own = x[weights >= weights.max() / 2] - centre
    candidates = SKEWNESS[:, None] / np.maximum(
        np.where(SKEWNESS[:, None] > 0, -own.min(0), own.max(0)), 1e-3
    )
    values, log_slopes = transform(x - centre, candidates[:, None], POWERS[:, None, None])
    scatter = weights @ values**2 - (weights @ values) ** 2 / size + LEAST_VARIANCE
    profile = weights @ log_slopes - size / 2 * np.log(scatter)
    best = profile.argmax(0)
    return (
        centre,
        candidates[best, range(len(best))],
        POWERS[best],
        profile.max(0) - profile[np.abs(SKEWNESS).argmin()],
    )


def _log_skewed(x: Float[np.ndarray, "rows D"], weights: Float[np.ndarray, " rows"]) -> np.ndarray:
    centre, skewness, power, _ = best_skewness(x, weights)
    values, log_slopes = transform(x - centre, skewness, power)
    return Cluster.of(values, weights).log_normal(values) + log_slopes.sum(1)


def _tied(x: Float[np.ndarray, "rows D"], shares: Float[np.ndarray, "clusters rows"]) -> list[Cluster]:
    centres = shares @ x / (shares.sum(1, keepdims=True) + 1e-9)
    scatter = (
        x.T * shares.sum(0) @ x - centres.T * shares.sum(1) @ centres + LEAST_VARIANCE * np.eye(x.shape[1])
    )
    whitener = np.linalg.inv(np.linalg.cholesky(scatter / (shares.sum() + 1)))
    return [Cluster(centre, whitener) for centre in centres]


def fit_mixture(
    x: Float[np.ndarray, "rows D"], labels: Int[np.ndarray, " rows"], shape: Shape, steps: int | None = None
) -> Fitted:
    """From these labels, of which negative ones belong to no cluster yet."""
    shares = (labels == np.unique(labels[labels >= 0])[:, None]).astype(float)
    width, scalings = x.shape[1], np.ones_like(shares)
    for _ in range(steps or EM_STEPS[shape]):
        if shape == "skewed":
            log_densities = np.array([_log_skewed(x, weights) for weights in shares])
        else:
            clusters = _tied(x, shares) if shape == "tied" else [Cluster.of(x, w) for w in shares * scalings]
            log_densities = np.array([cluster.log_normal(x) for cluster in clusters])
        if shape == "student_t":
            distances = np.array([cluster.distances(x) for cluster in clusters])
            df = max(DEGREES, key=lambda df, d=distances, s=shares: (s * _log_t(d, df, width)).sum())  # type: ignore[misc]
            log_densities = _log_t(distances, df, width) + [[cluster.log_scale] for cluster in clusters]
            scalings = (df + width) / (df + distances)
        terms = np.log(shares.sum(1, keepdims=True) / shares.sum() + 1e-300) + log_densities
        shares = np.exp(terms - terms.max(0))
        shares /= shares.sum(0)
    of_covariances = width * (width + 1) / 2 * (1 if shape == "tied" else len(shares))
    of_others = len(shares) * (1 + width + 1.5 * width * (shape == "skewed")) + (shape == "student_t")
    return Fitted(logsumexp(terms, 0).sum(), of_covariances + of_others, shares)


def starts_at_modes(x: Float[np.ndarray, "rows D"], fitted: Fitted) -> list[Int[np.ndarray, " rows"]]:
    """Labels with fewer clusters, if there are any: one for each mode, with and without those of outliers.

    Each cluster joins the higher one to which the density stays highest, unless a valley parts them.
    """
    clusters = [Cluster.of(x, weights) for weights in fitted.shares]
    centres, steps = np.array([cluster.centre for cluster in clusters]), np.linspace(0, 1, 12)[:, None]
    paths = centres[:, None, None] * (1 - steps) + centres[:, None] * steps
    log_weights = np.log(fitted.shares.mean(1) + 1e-300)
    heights = logsumexp(
        [w + cluster.log_normal(paths) for w, cluster in zip(log_weights, clusters, strict=True)], 0
    )
    peaks, saddles, modes = heights[:, 0, 0], heights.min(2), np.arange(len(clusters))
    order = np.argsort(-peaks)
    for rank, cluster in enumerate(order[1:], 1):
        higher = order[saddles[cluster, order[:rank]].argmax()]
        if saddles[cluster, higher] > peaks[cluster] + np.log(VALLEY):
            modes[cluster] = modes[higher]
    labels = modes[fitted.shares.argmax(0)]
    without_outliers = np.where(np.bincount(labels)[labels] < OUTLIER_SHARE * len(x), -1, labels)
    starts = {len(np.unique(start[start >= 0])): start for start in (labels, without_outliers)}
    return [start for count, start in starts.items() if 0 < count < fitted.size]
