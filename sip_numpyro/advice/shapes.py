"""The scale, the shape and the covariance under which a table needs the fewest clusters, judged by BIC.

Every comparison is between mixtures, each with its own best number of clusters. So separated groups are never
taken for the skew or the tails of one.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.cluster.hierarchy import fcluster, linkage

from .em import Fitted, Shape, best_skewness, fit_mixture, starts_at_modes

MOST_CLUSTERS = 9
SEARCH_STEPS = 20
# The search ends when this many further clusters have not improved on the best fit.
PATIENCE = 2
# In log likelihood after BIC's charge: Kass and Raftery's (1995) very strong evidence.
MARGIN = 5.0
# Clusters overlap if the rows' largest probabilities have a mean below the first of these, and below the
# second they hide their skew.
SEPARATED, SKEW_SHOWS = 0.97, 0.95
# A table is small if a cluster has fewer rows than this for each entry of its covariance.
ROWS_PER_ENTRY = 20
# One covariance for all may reveal this many further clusters.
MOST_REVEALED = 2
# A column is named if it has this share of the strongest one's evidence.
NAMED_SHARE = 0.25
WORDS: dict[Shape, str] = {"student_t": "heavy tails", "skewed": "skew"}

Values = Float[np.ndarray, "rows D"]


class Search(NamedTuple):
    """Mixtures of 1, 2, ... clusters."""

    x: Values  # standardised
    log_jacobian: float  # of that, from the recorded values
    fits: list[Fitted]

    @property
    def best(self) -> Fitted:
        return max(self.fits, key=lambda fit: fit.bic)

    @property
    def score(self) -> float:
        return self.best.bic + self.log_jacobian


def _split(x: Values, fit: Fitted) -> np.ndarray:
    """Labels with the cluster of the largest scatter cut across its long axis."""
    labels = fit.shares.argmax(0)
    groups = {k: x[labels == k] - x[labels == k].mean(0) for k in np.unique(labels)}
    widest = max(groups, key=lambda k: (groups[k] ** 2).sum())
    axis = np.linalg.eigh(groups[widest].T @ groups[widest])[1][:, -1]
    labels[np.flatnonzero(labels == widest)[groups[widest] @ axis > 0]] = labels.max() + 1
    return labels


def search(values: Values, shape: Shape = "normal", log_slopes: float = 0.0) -> Search:
    """Each size starts from Ward's partition, and from a split of the size before."""
    x = (values - values.mean(0)) / values.std(0)
    tree, fits = linkage(x, "ward"), [fit_mixture(x, np.zeros(len(x), int), shape, 1)]
    for count in range(2, MOST_CLUSTERS + 1):
        starts = fcluster(tree, count, "maxclust"), _split(x, fits[-1])
        fits.append(max((fit_mixture(x, s, shape, SEARCH_STEPS) for s in starts), key=lambda fit: fit.bic))
        if len(fits) - 1 - np.argmax([fit.bic for fit in fits]) >= PATIENCE:
            break
    return Search(x, log_slopes - len(x) * np.log(values.std(0)).sum(), fits)


def _gains_of_logs(values: Values, fit: Fitted) -> Float[np.ndarray, " D"]:
    """In log likelihood, for each column alone within these clusters."""

    def log_variances(x: Values) -> np.ndarray:
        shares = fit.shares / (fit.shares.sum(1, keepdims=True) + 1e-9)
        x = x - x.mean(0)
        return np.log(np.maximum(shares @ x**2 - (shares @ x) ** 2, 1e-6 * x.var(0)))

    logs = np.log(values)
    return fit.shares.sum(1) @ (log_variances(values) - log_variances(logs)) / 2 - logs.sum(0)


def choose_logs(values: Values, allowed: Bool[np.ndarray, " D"]) -> tuple[Bool[np.ndarray, " D"], Search]:
    """The columns that are better modelled by their logarithms, and the search on the chosen scale."""

    def on_scale(logged: np.ndarray) -> Search:
        logs = np.log(np.where(logged, values, 1.0))
        return search(np.where(logged, logs, values), log_slopes=-logs.sum())

    def gaining(among: np.ndarray, fit: Fitted) -> np.ndarray:
        found = among.copy()
        found[among] = _gains_of_logs(values[:, among], fit) > MARGIN
        return found

    plain = on_scale(none := np.zeros(values.shape[1], bool))
    # A candidate leans to the right as a whole. The logged mixture then shows if it does in its clusters.
    if not (candidates := gaining(allowed & (values > 0).all(0), plain.fits[0])).any():
        return none, plain
    logged = on_scale(candidates)
    if not (chosen := gaining(candidates, logged.best)).any():
        return none, plain
    logged = logged if (chosen == candidates).all() else on_scale(chosen)
    return (chosen, logged) if logged.score > plain.score + MARGIN else (none, plain)


def _is_separated(fit: Fitted, least: float = SEPARATED) -> bool:
    return bool(fit.shares.max(0).mean() >= least)


def better_shape(gaussian: Search) -> tuple[Shape, Fitted] | None:
    """Heavy tails or skew, if fewer clusters of that shape fit clearly better than the Gaussian ones."""
    x, best = gaussian.x, gaussian.best
    smaller = [fit.shares.argmax(0) for fit in gaussian.fits if fit.size < best.size]
    found: list[tuple[Shape, Fitted]] = []
    for start in [*starts_at_modes(x, best), *smaller]:
        # A gain that Gaussian clusters make from the same start is the start's, and not the shape's.
        bar = max(best.bic, fit_mixture(x, start, "normal", SEARCH_STEPS).bic) + MARGIN
        found += [(shape, fit) for shape in WORDS if (fit := fit_mixture(x, start, shape)).bic > bar]
    if not found:
        return None
    shape, fit = max(found, key=lambda pair: pair[1].bic)
    # Skew and an overlapping neighbour look alike, so the rows cannot tell which it is.
    is_unclear = (best.size, fit.size) == (2, 1) or (shape == "skewed" and not _is_separated(fit, SKEW_SHOWS))
    return None if is_unclear else (shape, fit)


def suits_tied(gaussian: Search) -> Fitted | None:
    """One covariance for all clusters, where few rows in overlapping groups cannot inform one for each."""
    rows, width = gaussian.x.shape
    if width < 2 or rows >= ROWS_PER_ENTRY * MOST_CLUSTERS * width * (width + 1) / 2:
        return None
    tied = search(gaussian.x, "tied").best
    is_small = rows < ROWS_PER_ENTRY * tied.size * width * (width + 1) / 2
    # Groups of unequal spread look like more groups of one shape, once the wider ones are cut up.
    free = gaussian.best
    is_cut = tied.size > free.size + (0 if free.size > 1 and _is_separated(free) else MOST_REVEALED)
    suits = is_small and not is_cut and not _is_separated(tied)
    return tied if suits and tied.bic > gaussian.best.bic + MARGIN else None


def telling_columns(x: Values, fitted: Fitted, shape: Shape) -> Int[np.ndarray, " telling"]:
    """Those that speak most strongly for this shape."""
    if shape == "skewed":
        evidence = np.sum([best_skewness(x, weights)[-1] for weights in fitted.shares], 0)
    else:
        labels, evidence = fitted.shares.argmax(0), np.zeros(x.shape[1])
        for cluster in np.unique(labels):
            r = x[labels == cluster] - np.median(x[labels == cluster], 0)
            # Geary's ratio, which is 0 here for normal rows and grows with the tails.
            evidence += len(r) * np.log((r.std(0) * (2 / np.pi) ** 0.5 + 1e-9) / (np.abs(r).mean(0) + 1e-9))
    return np.flatnonzero(evidence >= min(NAMED_SHARE * evidence.max(), evidence.max()))
