"""Whether extra clusters only make up for a shape that the family lacks: ties, a pile-up, tails or skew.

The drawn clusters are the evidence. The remedy comes from ``advice``, as that of ``suggest_model`` does.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...advice.em import LEAST_VARIANCE, fit_mixture, starts_at_modes
from ...advice.rules import FEWEST_ROWS, dithered
from ...advice.shapes import WORDS, telling_columns
from ...tables.checks import FAR_OUTLIER
from ...tables.table import listed
from ...tables.ties import TIED_ROWS
from ..partitions.search import thin
from ..record import Record

MOST_ROWS = 2000
ROWS_PER_COLUMN = 15
# A cluster sits on a tie if this share of its rows have one value in a column, in a chain's worth of
# the few draws that are looked at.
TIED_SHARE = 0.6
DRAWS_PER_CHAIN = 2
# In log likelihood, the other shape must beat the fitted clusters by the first, and Gaussian modes by the
# second. It may fall short of the former by this share of what they gain over the modes, as by a few
# outliers.
MARGINS = (3.0, 10.0)
UNEXPLAINED = 0.04


class Misfit(NamedTuple):
    evidence: str
    tied_columns: tuple[str | int, ...] = ()  # none if it is the shape that does not fit


def tied_values(values: Float[np.ndarray, " rows"], labels: Int[np.ndarray, " rows"]) -> set[float]:
    """The values on which a cluster sits."""
    found = set()
    for cluster in np.unique(labels):
        levels, counts = np.unique(values[labels == cluster], return_counts=True)
        if counts.max() >= max(TIED_ROWS, TIED_SHARE * counts.sum()):
            found.add(float(levels[counts.argmax()]))
    return found


def _ties(
    record: Record, rows: Int[np.ndarray, " rows"], drawn: Int[np.ndarray, "draws rows"]
) -> Misfit | None:
    """With a resolution a cluster may well lie in one step, so the tie must also outweigh its neighbours."""
    values, tied = record.y.values[rows], []
    is_inside = record.columns.within_limits(values)
    for column in record.columns.where("continuous"):
        inside, step = is_inside[:, column], record.columns.steps[column]
        cells = values[inside, column]
        if np.unique(cells, return_counts=True)[1].max(initial=0) < TIED_ROWS:
            continue
        found = Counter(value for labels in drawn for value in tied_values(cells, labels[inside]))
        if any(
            count >= DRAWS_PER_CHAIN
            and np.mean(cells[np.abs(cells - value) <= 1.5 * step] == value) >= TIED_SHARE
            for value, count in found.items()
        ):
            tied.append(record.y.labels[column])
    return Misfit(f"ties in column(s) {listed(tied)}", tuple(tied)) if tied else None


def _shape(record: Record, rows: Int[np.ndarray, " rows"], labels: Int[np.ndarray, " rows"]) -> Misfit | None:
    x = dithered(record.y.values[rows], record.columns)
    is_cut_off = ~(record.columns.within_limits(record.y.values) | np.isnan(record.y.values)).all(0)
    columns = [column for column in record.columns.where("continuous") if not is_cut_off[column]]
    complete = ~np.isnan(x[:, columns]).any(1)
    x, labels = x[complete][:, columns], labels[complete]
    if not columns or len(x) < max(FEWEST_ROWS, ROWS_PER_COLUMN * len(columns)) or not x.std(0).all():
        return None
    x = (x - x.mean(0)) / x.std(0)
    # An extreme outlier, which has a warning of its own, flattens the other rows into a point.
    if (np.ptp(np.quantile(x, [0.05, 0.95], 0), 0) < 1 / FAR_OUTLIER).any():
        return None
    # The floor that these fits put under a variance must not exceed the clusters' own.
    within = np.sqrt(sum(x[labels == k].var(0) * np.mean(labels == k) for k in np.unique(labels)))
    x = x / np.clip(within / LEAST_VARIANCE**0.5, 1 / FAR_OUTLIER, 1)
    as_fitted, found = fit_mixture(x, labels, "normal"), []
    for start in starts_at_modes(x, as_fitted):
        plain = fit_mixture(x, start, "normal").aic
        bar = max(as_fitted.aic + MARGINS[0] - UNEXPLAINED * (as_fitted.aic - plain), plain + MARGINS[1])
        found += [(fit, shape) for shape in WORDS if (fit := fit_mixture(x, start, shape)).aic > bar]
    if not found:
        return None
    fitted, shape = max(found, key=lambda pair: pair[0].aic)
    names = listed(record.y.labels[columns[column]] for column in telling_columns(x, fitted, shape))
    return Misfit(
        f"{WORDS[shape]} in column(s) {names}: {fitted.size} cluster(s) of that shape fit the rows as well "
        f"as these {as_fitted.size} Gaussian ones"
    )


def find_misfit(
    record: Record, drawn: Int[np.ndarray, "draws rows"], count: int, is_gaussian: bool
) -> Misfit | None:
    """Ties are sought in every chain. The shape is judged on a late draw with about ``count`` clusters."""
    code = record.family.user_code
    if record.num_rows < FEWEST_ROWS or (code and not code.has_continuous_cells):
        return None
    rows, num_draws = thin(record.num_rows, MOST_ROWS), DRAWS_PER_CHAIN * len(record.sites["weights"])
    spread = drawn[((np.arange(num_draws) + 0.5) / num_draws * len(drawn)).astype(int)][:, rows]
    if ties := _ties(record, rows, spread[np.ptp(spread, 1) > 0]):  # a single cluster cannot choose its rows
        return ties
    if count < 2 or not is_gaussian:
        return None
    late = drawn[thin(len(drawn), 40)][::-1]
    sizes = np.array([np.count_nonzero(np.bincount(labels)) for labels in late])
    return _shape(record, rows, late[np.abs(sizes - count).argmin(), rows].astype(int))
