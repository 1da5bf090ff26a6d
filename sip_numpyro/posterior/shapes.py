"""Small mixtures of normal, Student-t or skewed clusters, fitted by EM in NumPy, for ``misfit``."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln, logsumexp, softmax

from ..numerics.skew import transform

Shape = Literal["normal", "student_t", "skewed"]
EM_STEPS = {"normal": 6, "student_t": 10, "skewed": 3}
DEGREES = np.geomspace(1.5, 60, 12)
# The skewness values to try, as shares of the one at which the short tail ends on the outermost row.
SKEWNESS, POWERS = (x.ravel() for x in np.meshgrid(np.tanh(np.arange(-7, 8) * 0.4), [0.05, 0.33]))
# Each covariance holds one more row, of this variance in standardised columns.
LEAST_VARIANCE = 0.01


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
    score: float  # the log likelihood, less the number of parameters (Akaike)
    shares: Float[np.ndarray, "clusters rows"]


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
    values, log_slopes = transform(x - centre, candidates[:, None], POWERS[:, None, None], np)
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
    values, log_slopes = transform(x - centre, skewness, power, np)
    return Cluster.of(values, weights).log_normal(values) + log_slopes.sum(1)


def fit_mixture(x: Float[np.ndarray, "rows D"], labels: Int[np.ndarray, " rows"], shape: Shape) -> Fitted:
    """From these labels, of which negative ones belong to no cluster yet."""
    shares = (labels == np.unique(labels[labels >= 0])[:, None]).astype(float)
    width, scalings = x.shape[1], np.ones_like(shares)
    for _ in range(EM_STEPS[shape]):
        if shape == "skewed":
            log_densities = np.array([_log_skewed(x, weights) for weights in shares])
        else:
            clusters = [Cluster.of(x, weights) for weights in shares * scalings]
            log_densities = np.array([cluster.log_normal(x) for cluster in clusters])
        if shape == "student_t":
            distances = np.array([cluster.distances(x) for cluster in clusters])
            df = max(DEGREES, key=lambda df, d=distances, s=shares: (s * _log_t(d, df, width)).sum())  # type: ignore[misc]
            log_densities = _log_t(distances, df, width) + [[cluster.log_scale] for cluster in clusters]
            scalings = (df + width) / (df + distances)
        terms = np.log(shares.sum(1, keepdims=True) / shares.sum() + 1e-300) + log_densities
        shares = softmax(terms, 0)
    each = 1 + width * (width + 3) / 2 + 1.5 * width * (shape == "skewed")
    return Fitted(logsumexp(terms, 0).sum() - len(shares) * each - (shape == "student_t"), shares)
