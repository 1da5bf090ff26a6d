"""Whether extra clusters only make up for a shape that the family lacks: ties, a pile-up, tails or skew."""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from ..tables.checks import FAR_OUTLIER
from ..tables.table import listed
from .partition import thin
from .record import Record
from .shapes import LEAST_VARIANCE, Cluster, Fitted, Shape, best_skewness, fit_mixture

MOST_ROWS = 2000
FEWEST_ROWS = 50
ROWS_A_COLUMN = 15
# A cluster sits on a tie if this share of its rows, and at least this many, have one value in a column.
TIED_SHARE, TIED_ROWS = 0.6, 10
# Two clusters share one mode unless the density between them falls below this share of the lower one's.
VALLEY = 0.5
# A mode with less than this share of the rows may be part of a tail.
OUTLIER_SHARE = 0.03
# In log likelihood, the other shape must beat the fitted clusters by the first, and Gaussian modes by the
# second. It may fall short of the former by this share of what they gain over the modes, as by a few
# outliers.
MARGINS = (3.0, 10.0)
UNEXPLAINED = 0.04
# A column is named if it has this share of the strongest one's evidence.
NAMED_SHARE = 0.25
WORDS: dict[Shape, str] = {"student_t": "heavy tails", "skewed": "skew"}


class MisfitWarning(UserWarning):
    """The clusters seem to come from the family's shape or from a bound of the prior, and not from groups."""


def _tie(values: Float[np.ndarray, " rows"], labels: Int[np.ndarray, " rows"]) -> list[float]:
    """The values on which a cluster sits."""
    found = set()
    for cluster in np.unique(labels):
        levels, counts = np.unique(values[(labels == cluster) & ~np.isnan(values)], return_counts=True)
        if len(counts) and counts.max() >= max(TIED_ROWS, TIED_SHARE * counts.sum()):
            found.add(float(levels[counts.argmax()]))
    return sorted(found)


def _ties(record: Record, rows: Int[np.ndarray, " rows"], labels: Int[np.ndarray, " rows"]) -> list[str]:
    limits, types, tied = {}, {}, []
    for column in record.columns.where("continuous"):
        values, name = record.y.values[:, column], record.y.labels[column]
        inside = record.columns.have_density(record.y.values[rows])[:, column]
        if not (ties := _tie(values[rows][inside], labels[inside])):
            continue
        levels = np.unique(values[~np.isnan(values)])
        if not (levels % 1).any() and (len(levels) <= 20 or levels[0] >= 0 and max(ties) <= 5):
            is_count = levels[0] == 0 and len(levels) > 11
            types[name] = "categorical" if len(levels) == 2 else "count" if is_count else "rounded"
        elif {levels[0], levels[-1]} & set(ties) and len(levels) > 20:
            limits[name] = tuple(float(end) if end in ties else None for end in levels[[0, -1]])
        else:
            tied.append(name)
    notes = {
        f"rows pile up at the end of column(s) {listed(limits)}. If that is a limit of the instrument, try "
        f"SIPMixture(limits={limits!r}).": limits,
        f"of ties in column(s) {listed(types)}. Try SIPMixture(column_types={types!r}).": types,
        f"of ties in column(s) {listed(tied)}. If a value there stands for a gap, make it NaN; if the values "
        "are "
        'steps, rescale them to whole numbers and give them the type "rounded" in column_types.': tied,
    }
    return [f"Some clusters may exist only because {note}" for note, columns in notes.items() if columns]


def _modes(
    x: Float[np.ndarray, "rows D"], shares: Float[np.ndarray, "clusters rows"]
) -> Int[np.ndarray, " rows"]:
    """Each cluster joins the higher one to which the density stays highest, unless a valley parts them."""
    clusters = [Cluster.of(x, weights) for weights in shares]
    centres, steps = np.array([cluster.centre for cluster in clusters]), np.linspace(0, 1, 12)[:, None]
    paths = centres[:, None, None] * (1 - steps) + centres[:, None] * steps
    log_weights = np.log(shares.mean(1) + 1e-300)
    heights = logsumexp(
        [w + cluster.log_normal(paths) for w, cluster in zip(log_weights, clusters, strict=True)], 0
    )
    peaks, saddles, modes = heights[:, 0, 0], heights.min(2), np.arange(len(clusters))
    order = np.argsort(-peaks)
    for rank, cluster in enumerate(order[1:], 1):
        higher = order[saddles[cluster, order[:rank]].argmax()]
        if saddles[cluster, higher] > peaks[cluster] + np.log(VALLEY):
            modes[cluster] = modes[higher]
    return modes[shares.argmax(0)]


def _evidence_by_column(
    x: Float[np.ndarray, "rows D"], fitted: Fitted, shape: Shape
) -> Float[np.ndarray, " D"]:
    if shape == "skewed":
        return np.sum([best_skewness(x, weights)[-1] for weights in fitted.shares], 0)
    labels = fitted.shares.argmax(0)
    groups = (x[labels == cluster] - np.median(x[labels == cluster], 0) for cluster in np.unique(labels))
    # Geary's ratio, which is 0 here for normal rows and grows with the tails.
    ratios = (
        len(r) * np.log((r.std(0) * (2 / np.pi) ** 0.5 + 1e-9) / (np.abs(r).mean(0) + 1e-9)) for r in groups
    )
    return np.sum(list(ratios), 0)


def _shapes(record: Record, rows: Int[np.ndarray, " rows"], labels: Int[np.ndarray, " rows"]) -> list[str]:
    columns = [c for c in record.columns.where("continuous") if not record.columns.is_censored[c]]
    x = record.y.values[rows][:, columns]
    complete = ~np.isnan(x).any(1)
    x, labels = x[complete], labels[complete]
    if not columns or len(x) < max(FEWEST_ROWS, ROWS_A_COLUMN * len(columns)) or not x.std(0).all():
        return []
    x = (x - x.mean(0)) / x.std(0)
    # An extreme outlier, which has a warning of its own, flattens the other rows into a point.
    if (np.ptp(np.quantile(x, [0.05, 0.95], 0), 0) < 1 / FAR_OUTLIER).any():
        return []
    # The floor that these fits put under a variance must not exceed the clusters' own.
    within = np.sqrt(sum(x[labels == k].var(0) * np.mean(labels == k) for k in np.unique(labels)))
    x = x / np.clip(within / LEAST_VARIANCE**0.5, 1 / FAR_OUTLIER, 1)
    as_fitted = fit_mixture(x, labels, "normal")
    modes = _modes(x, as_fitted.shares)
    without_outliers = np.where(np.bincount(modes)[modes] < OUTLIER_SHARE * len(x), -1, modes)
    starts = {len(np.unique(start[start >= 0])): start for start in (modes, without_outliers)}
    found = []
    for count, start in starts.items():
        if 0 < count < len(as_fitted.shares):
            plain = fit_mixture(x, start, "normal").score
            bar = max(
                as_fitted.score + MARGINS[0] - UNEXPLAINED * (as_fitted.score - plain), plain + MARGINS[1]
            )
            found += [(fit, shape) for shape in WORDS if (fit := fit_mixture(x, start, shape)).score > bar]
    if not found:
        return []
    fitted, shape = max(found, key=lambda pair: pair[0].score)
    evidence = _evidence_by_column(x, fitted, shape)
    names = [
        record.y.labels[columns[c]]
        for c in np.flatnonzero(evidence >= min(NAMED_SHARE * evidence.max(), evidence.max()))
    ]
    return [
        f"Some clusters may exist only because of {WORDS[shape]} in column(s) {listed(names)}: "
        f"{len(fitted.shares)} cluster(s) of that shape fit the rows as well as these "
        f"{len(as_fitted.shares)} Gaussian ones. Try "
        f'SIPMixture(family="{shape}").'
    ]


def misfits(record: Record, drawn: Int[np.ndarray, "draws rows"], count: int, is_gaussian: bool) -> list[str]:
    """Judged on one late draw with ``count`` clusters, or as near to that as there is."""
    late = drawn[thin(len(drawn), 40)][::-1]
    sizes = np.array([np.count_nonzero(np.bincount(labels)) for labels in late])
    if count < 2 or record.num_rows < FEWEST_ROWS or not record.family.is_built_in:
        return []
    rows = thin(record.num_rows, MOST_ROWS)
    labels = late[np.abs(sizes - count).argmin(), rows].astype(int)
    return _ties(record, rows, labels) or (_shapes(record, rows, labels) if is_gaussian else [])
