"""The predictive distribution of one or two columns, drawn over the data."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..posterior.analysis import Analysis
from ..posterior.partitions.partitioning import check_prob
from ..posterior.partitions.search import thin
from ..posterior.posterior import Posterior, analysis_of
from ..posterior.predictive import Mixtures
from ..posterior.record import Record
from ..tables.transforms import TRANSFORMS
from .columns import MOST_POINTS, name_levels, shown_columns
from .style import COLORS, GREY, name_axes, one_axes

DRAWS = 500
# Without a closed form for the margin each point costs a factorisation, or several.
DRAWS_BY_MISSING, DRAWS_IF_CENSORED = 100, 30
NUM_BINS, MOST_BARS = 30, 60
PALE = "#DDDDDD"


def _evaluate(
    analysis: Analysis, shown: list[int], points: Float[np.ndarray, "points shown"], reduce: Callable
) -> np.ndarray:
    """``reduce`` of the (draws, points) densities or probabilities, with the other columns integrated out."""
    record, draws, marginal = analysis.record, DRAWS, analysis.marginal(shown)
    if marginal is not None:
        record, matrix = marginal.record, points
    elif record.family.user_code is not None:
        raise ValueError("A family of your own has no known marginals. Use log_density on all columns.")
    else:
        matrix = np.full((len(points), record.columns.width), np.nan)
        matrix[:, shown] = points
        draws = DRAWS_IF_CENSORED if record.family.censoring and len(shown) > 1 else DRAWS_BY_MISSING
    return Mixtures(record, *analysis.population(draws)).log_densities(matrix, lambda x: reduce(np.exp(x)))


def _span(record: Record, column: int, count: int) -> np.ndarray:
    """Within any limits, beyond which there is no density."""
    transform = TRANSFORMS[record.columns.transforms[column]]
    values = record.y.values[:, column]
    floor = max(record.columns.lowest[column], transform.low)
    ceiling = min(record.columns.highest[column], transform.high)
    low, high = max(np.nanmin(values), floor), min(np.nanmax(values), ceiling)
    margin = 0.1 * (high - low) or 1.0
    return np.linspace(
        max(low - margin, floor + margin / 100), min(high + margin, ceiling - margin / 100), count
    )


def _bins(values: np.ndarray, step: float) -> int | np.ndarray:
    """Each holds the same number of steps, or the histogram would be a comb."""
    if not (step and len(values)):
        return NUM_BINS
    width = step * max(np.ceil(np.ptp(values) / NUM_BINS / step), 1)
    return np.arange(values.min() - step / 2, values.max() + width, width)


def _one_column(analysis: Analysis, ax: Axes, column: int, prob: float) -> None:
    record, kind = analysis.record, analysis.record.columns.kinds[column]
    values = record.columns.clipped(record.y.values)[:, column]
    weights, seen = analysis.annotations.weights, ~np.isnan(values)
    weights = np.ones(seen.sum()) if weights is None else weights[seen]
    values, shares, levels = values[seen], weights / weights.sum(), [(1 - prob) / 2, (1 + prob) / 2]
    whole = kind in ("count", "categorical") or (kind == "rounded" and record.columns.steps[column] == 1)
    grid = np.arange(values.min(), values.max() + 1) if whole else _span(record, column, 300)
    grid = grid[thin(len(grid), 300)]
    mean, lower, upper = _evaluate(
        analysis, [column], grid[:, None], lambda x: np.vstack([x.mean(0), *np.quantile(x, levels, 0)])
    )
    if whole and len(grid) <= MOST_BARS:
        ax.bar(grid, (values == grid[:, None]) @ shares, color=PALE, label="data")
        ax.vlines(grid, lower, upper, color=COLORS[0], label=f"{prob:.0%} interval")
        ax.plot(grid, mean, "o", color=COLORS[0], markersize=4, label="mean")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        name_levels(ax.xaxis, record.y.levels.get(column))
    else:
        limits = [record.columns.floors[column], record.columns.ceilings[column]]
        inside = ~np.isin(values, limits)
        bins = _bins(values[inside], record.columns.steps[column])
        masses, edges = np.histogram(values[inside], bins, weights=shares[inside])
        ax.stairs(masses / np.diff(edges), edges, fill=True, color=PALE, label="data")
        ax.fill_between(
            grid, lower, upper, color=COLORS[0], alpha=0.25, linewidth=0, label=f"{prob:.0%} band"
        )
        ax.plot(grid, mean, color=COLORS[0], label="mean")
        for limit in set(limits) & set(values):
            ax.axvline(
                limit, color=GREY, linestyle=":", label=f"{shares[values == limit].sum():.0%} at {limit:.4g}"
            )
    ax.legend(frameon=False)
    name_axes(ax, record.y.columns[column], "probability" if whole else "density")


def density(
    posterior: Posterior, ax: Axes | None = None, *, columns: Sequence | None = None, prob: float = 0.9
) -> Axes:
    """The predictive density: with a credible band for one column, and as contours for two continuous ones.

    Other columns are integrated out. The contours enclose 25, 50, 75, 90 and 97% of the mass shown. A
    rounded, count or categorical column shows the probability of each value.

    >>> posterior = sip.fit(sip.data.penguins()[0], sip.SIPMixture(num_components=3), progress_bar=False)
    >>> sip.plots.density(posterior, columns=["body_mass_g"]).get_xlabel()
    'body_mass_g'
    """
    check_prob(prob)
    analysis = analysis_of(posterior)
    record, continuous = analysis.record, analysis.record.columns.where("continuous")
    shown = shown_columns(record, analysis.labels(None), columns, 2 if len(continuous) > 1 else 1)
    if len(shown) > 2:
        raise ValueError(f"density draws one or two columns, not {len(shown)}.")
    if len(shown) == 2 and not set(shown) <= set(continuous):
        raise ValueError("density draws contours for continuous columns only. Name one column at a time.")
    if len(shown) == 1:
        _one_column(analysis, ax := one_axes(ax), shown[0], prob)
        return ax
    first, second = np.meshgrid(
        *(_span(record, column, 50 if record.family.censoring else 100) for column in shown)
    )
    heights = _evaluate(
        analysis, shown, np.column_stack([first.ravel(), second.ravel()]), lambda x: x.mean(0)
    )
    ranked = np.sort(heights)
    levels = np.unique(
        ranked[np.searchsorted(np.cumsum(ranked) / ranked.sum(), [0.03, 0.1, 0.25, 0.5, 0.75])]
    )
    points, ax = record.y.values[thin(record.num_rows, MOST_POINTS)][:, shown], one_axes(ax)
    ax.scatter(points[:, 0], points[:, 1], s=6, color=GREY, linewidths=0)
    ax.contour(first, second, heights.reshape(first.shape), levels, colors=COLORS[0], linewidths=1)
    name_axes(ax, *(record.y.columns[column] for column in shown))
    return ax
