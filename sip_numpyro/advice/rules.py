"""The one source of advice: from a table and the settings so far, to the settings that suit it."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..families.options import BY_COLUMN, Options
from ..model.reading import checked_cells, columns_of, describe, table_of
from ..tables.columns import MEASURED, Columns
from ..tables.keywords import by_position
from ..tables.table import Table, as_frame, listed, names_of
from . import shapes
from .columns import Finding, examine, type_by_dtype

MOST_ROWS = 1000
# Mixtures are compared if there are this many rows, and this many for each column.
FEWEST_ROWS, ROWS_PER_COLUMN = 50, 10
# Beyond this many columns, or with fewer rows than this for each, full covariances are too many numbers.
MOST_CORRELATED, FEWEST_ROWS_PER_COLUMN = 40, 3
# A column with more of its cells than this missing or at a limit is judged alone.
MOST_UNSEEN = 0.15
MOST_AT_AN_END = 1 / 3


class Change(NamedTuple):
    keyword: str
    column: str | int | None  # None: the whole table
    value: Any
    reason: str


@dataclasses.dataclass
class Advice:
    options: Options  # with the changes so far
    labels: tuple[str | int, ...]
    fixed: Collection[str] = ()  # keywords for the whole table that the user gave, though as their default
    changes: list[Change] = dataclasses.field(default_factory=list)

    def given(self, keyword: str) -> dict[int, Any]:
        names = [label for label in self.labels if isinstance(label, str)]
        return by_position(getattr(self.options, keyword), names, len(self.labels), keyword)

    def change(self, keyword: str, value: Any, reason: str, column: int | None = None) -> None:
        """What the user has said stands."""
        if keyword in self.fixed:
            return
        if column is None:
            self.options = self.options._replace(**{keyword: value})
            self.changes.append(Change(keyword, None, value, reason))
        elif column not in (given := self.given(keyword)) and value is not None:
            merged = {self.labels[c]: x for c, x in sorted({**given, column: value}.items())}
            self.options = self.options._replace(**{keyword: merged})  # type: ignore[arg-type]
            self.changes.append(Change(keyword, self.labels[column], value, reason))

    @property
    def keywords(self) -> dict[str, Any]:
        """Those that have changed, each with its whole new value."""
        return {change.keyword: getattr(self.options, change.keyword) for change in self.changes}


def _with_piled_ratings_as_categories(findings: dict[int, Finding], table: Table) -> dict[int, Finding]:
    """Cells at the end of a scale say little about a value behind them, so its clusters would be vague."""
    if not (ratings := [column for column, found in findings.items() if found.kind == "rounded"]):
        return findings
    cells = table.values[:, ratings]
    at_ends = [(cells == end(cells, 0)).sum(0) for end in (np.nanmin, np.nanmax)]
    if (share := np.max(at_ends, 0).sum() / (~np.isnan(cells)).sum()) <= MOST_AT_AN_END:
        return findings
    reason = f"{share:.0%} of the ratings lie at one end of their scale, which hides any shape behind them"
    return findings | dict.fromkeys(ratings, Finding("categorical", reasons={"column_types": reason}))


def _choose_columns(advice: Advice, y: Any) -> Table:
    def is_described(column: int) -> bool:
        return any(column in advice.given(keyword) for keyword in BY_COLUMN[1:])

    if not isinstance(y, Table):
        for column, (_, cells) in enumerate(y.items()):
            if found := type_by_dtype(cells):
                advice.change("column_types", found.kind, found.reasons["column_types"], column)
    table, findings = table_of(advice.options, y), {}
    for column, values in enumerate(table.values.T):
        kind = "categorical" if column in table.levels else advice.given("column_types").get(column)
        findings[column] = examine(values, kind or ("continuous" if is_described(column) else None))
    for column, found in _with_piled_ratings_as_categories(findings, table).items():
        for keyword, value in zip(("column_types", "resolution", "limits"), found, strict=False):
            advice.change(keyword, value, found.reasons.get(keyword, ""), column)
    if (missing := np.isnan(table.values)).any() and advice.options.missing != "impute":
        rows = missing.any(1).sum()
        advice.change("missing", "impute", f"{rows:,} row(s) have missing values, and none need be dropped")
    # Columns that have just become categorical need their levels.
    return table_of(
        advice.options, y.to_frame().set_axis(list(y.labels), axis=1) if isinstance(y, Table) else y
    )


def dithered(
    values: Float[np.ndarray, "rows columns"], columns: Columns
) -> Float[np.ndarray, "rows columns"]:
    """The cells on the model's scale, spread over their intervals so that EM cannot settle on a tie.

    Those at a limit are NaN.
    """
    spread, uniforms = values.copy(), np.random.default_rng(0).random(values.shape)
    for column in np.flatnonzero(columns.steps):
        cells, step = values[:, column], columns.steps[column]
        # Within an interval the log density rises as it does from the interval below to the one above.
        ranks = np.searchsorted(np.sort(cells), cells + step * np.array([[-1.5], [-0.5], [0.5], [1.5]]))
        below, _, above = np.diff(ranks, axis=0) + 0.1
        slope = np.log(above / below) / 2 + 1e-6
        spread[:, column] += step * (np.log1p(uniforms[:, column] * np.expm1(slope)) / slope - 0.5)
    return np.where(columns.within_limits(values), columns.transformed(spread), np.nan)


def _choose_scales(
    advice: Advice, table: Table, columns: Columns, x: Float[np.ndarray, "rows columns"], chosen: list[int]
) -> shapes.Search | None:
    x = x[:, chosen][~np.isnan(x[:, chosen]).any(1)]
    if not chosen or len(x) < max(FEWEST_ROWS, ROWS_PER_COLUMN * len(chosen)) or not x.std(0).all():
        return None
    # A logarithm has no value at 0, unless that is a floor or stands for an interval.
    lowest = np.nanmin(table.values, 0)
    allowed = (lowest > 0) | (columns.floors >= 0) | ((lowest == 0) & (columns.steps > 0))
    allowed &= (np.array(columns.kinds) == "continuous") & [name is None for name in columns.transforms]
    x = np.where(allowed[chosen], np.abs(x), x)
    logged, found = shapes.choose_logs(x, allowed[chosen])
    for column in np.array(chosen)[logged].tolist():
        advice.change("transforms", "log", "within its clusters it has a long right tail", column)
    return found


def _choose_shape(advice: Advice, table: Table) -> None:
    columns = columns_of(advice.options, table)
    measured, is_full = columns.where(*MEASURED), advice.options.covariance == "full"
    rows, width = len(table.values), len(measured)
    if is_full and width > 2 and (width > MOST_CORRELATED or rows < FEWEST_ROWS_PER_COLUMN * width):
        advice.change("covariance", "diagonal", f"{rows:,} rows cannot inform covariances of {width} columns")
    if not measured and advice.options.family:
        advice.change("family", None, "no measured column is left for it to shape")
    if width > MOST_CORRELATED:
        return
    x = dithered(table.values[np.sort(np.random.default_rng(0).permutation(rows)[:MOST_ROWS])], columns)
    together = [column for column in measured if np.isnan(x[:, column]).mean() <= MOST_UNSEEN]
    if (gaussian := _choose_scales(advice, table, columns, x, together)) is None:
        together = []
    for column in sorted(set(columns.where("continuous")) - set(together)):
        _choose_scales(advice, table, columns, x, [column])
    if gaussian is None or advice.options.family or advice.options.covariance != "full":
        return
    if "family" not in advice.fixed and (found := shapes.better_shape(gaussian)):
        shape, fitted = found
        names = listed(advice.labels[together[c]] for c in shapes.telling_columns(gaussian.x, fitted, shape))
        advice.change(
            "family",
            shape,
            f"with {shapes.WORDS[shape]} in {names}, {fitted.size} cluster(s) fit better than "
            f"{gaussian.best.size} Gaussian ones",
        )
    elif tied := shapes.suits_tied(gaussian):
        reason = f"the rows are few, and {tied.size} overlapping clusters of one shape fit them best"
        advice.change("covariance", "tied", reason)


def advise(y: Any, options: Options, fixed: Collection[str] = ()) -> Advice:
    """``y`` is a ``Table``, or anything that ``fit`` takes."""
    y = y if isinstance(y, Table) else as_frame(y, "y")
    advice = Advice(
        options, tuple(y.labels if isinstance(y, Table) else names_of(y) or range(y.shape[1])), fixed
    )
    table = _choose_columns(advice, y)
    checked_cells(describe(advice.options._replace(standardize=options.standardize is not False), table))
    _choose_shape(advice, table)
    return advice
