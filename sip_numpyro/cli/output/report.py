"""report.html: one file that holds a whole study, figures included."""

import base64
import copy
import dataclasses
import io
from collections.abc import Callable, Iterable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...fitting.sizes import Sizes
from ...posterior.diagnostics.convergence import QUANTITIES
from ...posterior.partitions.annotations import Names, title
from ...posterior.partitions.classification import are_outliers
from ...posterior.posterior import Posterior, analysis_of
from ...posterior.summary import Summary
from .labels import labelled, short_labels, under_headings
from .methods import paragraph
from .presentation import Study

# The number of clusters counts as uncertain below this probability.
CLEAR = 0.7
SIZES_COLUMNS = {
    "loo": ("LOO score", ",.1f"),
    "loo_difference": ("Less the best", ",.1f"),
    "loo_se": ("Its error", ",.1f"),
    "bic": ("BIC", ",.1f"),
    "entropy": ("Entropy", ".2f"),
    "smallest_class": ("Smallest cluster", ".1%"),
    "converged": ("Chains agree", ""),
}


class Grid(NamedTuple):
    corner: str
    columns: list[str]
    rows: list[tuple[str, list[Any]]]  # a cell is text, or an estimate with its interval; a heading has none

    @property
    def layout(self) -> str:
        """The classes of a table that is too wide for a telephone, or for the page."""

        def length(cell: Any) -> float:
            return len(cell) if isinstance(cell, str) else max(len(cell[0]), 0.8 * len(cell[1]))

        widths = [
            max(
                [
                    1.2 * max(map(len, name.split() or [""])),
                    *(length(cells[place]) for _, cells in self.rows if cells),
                ]
            )
            for place, name in enumerate(self.columns)
        ]
        width = sum(widths) + 2 * len(widths)
        return " ".join(name for name, most in (("wide", 25), ("widest", 72)) if width > most)


def _picture(size: tuple[float, float], shape: tuple[int, int], draw: Callable[[Any], Any]) -> str:
    from matplotlib.figure import Figure  # slow to import, and not needed to report an error

    figure, buffer = Figure(size, layout="constrained"), io.BytesIO()
    draw(figure.subplots(*shape))
    figure.savefig(buffer, format="png", dpi=140)
    return base64.b64encode(buffer.getvalue()).decode()


def _with_labels(study: Study) -> Posterior:
    """For the figures, a copy whose columns have the names that a reader knows."""
    analysis = copy.copy(analysis_of(study.posterior))
    y = analysis.record.y
    analysis.record = dataclasses.replace(
        analysis.record, y=dataclasses.replace(y, names=short_labels(y.columns, study.origin.labels))
    )
    return Posterior(analysis)


def _pictures(study: Study) -> dict[str, str]:
    from ... import plots
    from ...plots.partition_space import similarity_order

    posterior, labels, record = _with_labels(study), study.partition, analysis_of(study.posterior).record
    entries = max(len(record.location_names), sum(len(x) - (len(x) == 2) for x in record.y.levels.values()))
    prob, sizes = study.summary.prob, study.sizes
    panels = bool(record.location_names) + bool(record.y.levels)
    side = min(max(record.columns.width - 1, 1), 3)
    order, count = similarity_order(posterior, labels), analysis_of(posterior).count_if_merged
    shows_tree = record.is_merged or (count is not None and count < len(labels.names))
    return {
        "count": ""
        if record.fixed_size
        else _picture((5, 3), (1, 1), lambda ax: plots.num_clusters(posterior, ax)),
        "sizes": ""
        if sizes is None
        else _picture((6.4, 2.8), (1, 2), lambda ax: plots.sizes(Sizes({}, sizes), ax)),
        "profiles": _picture(
            (np.clip(4 + 0.24 * entries, 7.5, 11), 4.0 * panels),
            (panels, 1),
            lambda ax: plots.profiles(posterior, ax, labels=labels, prob=prob),
        ),
        "rows": _picture(
            (3.5 + 1.4 * side, 2.2 + 1.4 * side),
            (side, side),
            lambda ax: plots.clusters(posterior, ax, labels=labels),
        ),
        "tree": _picture((6, 3.4), (1, 1), lambda ax: plots.tree(posterior, ax)) if shows_tree else "",
        "similarity": _picture((5, 4), (1, 1), lambda ax: plots.similarity(posterior, ax, rows=order)),
    }


def _number(value: float, width: float) -> str:
    """To two digits of the interval's width."""
    return f"{value:,.{int(np.clip(1 - np.floor(np.log10(width)), 0, 8)) if width > 0 else 2}f}"


def _heading(name: Any) -> str:
    return name if isinstance(name, str) else title(name).capitalize()


def _estimates(lines: Iterable[tuple[Any, np.ndarray]], names: Names, labels: Mapping[str, str]) -> Grid:
    """Each line has a name, and for each cluster an estimate with the ends of its interval."""
    rows = []
    for name, values in lines:
        width = np.nanmax([0, *(values[2] - values[1])])
        cells = [
            (_number(middle, width), f"{_number(lower, width)} to {_number(upper, width)}")
            if middle == middle
            else "–"
            for middle, lower, upper in values.T
        ]
        rows.append((str(name), cells))
    return Grid("", list(map(_heading, names)), under_headings(rows, labels))


def _profiles(summary: Summary, labels: Mapping[str, str]) -> Grid:
    lines = [("Share of the population", summary.estimates["share"][""])]
    lines += [line for kind in ("means", "probabilities") for line in summary.estimates.get(kind, {}).items()]
    grid, counts = _estimates(lines, summary.clusters.names, labels), summary.clusters.sizes
    sizes = [
        (f"{n:,}", "likely outliers") if is_tiny else f"{n:,}"
        for n, is_tiny in zip(counts, are_outliers(counts), strict=True)
    ]
    return grid._replace(rows=[("Rows assigned", sizes), *grid.rows])


def _by_variable(frame: pd.DataFrame) -> list[tuple[Any, np.ndarray]]:
    return [(name, x.to_numpy().T) for name, x in frame.groupby("variable", sort=False)]


def _odds_ratios(study: Study, frame: pd.DataFrame) -> Grid:
    def cell(middle: float, lower: float, upper: float) -> tuple[str, str]:
        if np.isinf(upper):
            return "above 1" if middle > 1 else "below 1", "not bounded"
        digits = max(2, int(1 - np.log10(max(min(upper - lower, lower), 1e-6))))
        return f"{middle:,.{digits}f}", f"{lower:,.{digits}f} to {upper:,.{digits}f}"

    rows = [(str(name), [cell(*x) for x in values.T]) for name, values in _by_variable(frame)]
    return Grid(
        "",
        [_heading(name) for name in frame.index.unique("cluster")],
        under_headings(rows, study.origin.labels),
    )


def _taken_as(ratios: pd.DataFrame, labels: Mapping[str, str]) -> dict[str, list[str]]:
    kinds = ratios.attrs["taken_as"]
    return {kind: [labelled(x, labels) for x in kinds if kinds[x] == kind] for kind in ("number", "levels")}


def _plain(frame: pd.DataFrame, corner: str, formats: list[str]) -> Grid:
    rows = [
        (str(name), ["–" if pd.isna(x) else format(x, spec) for x, spec in zip(line, formats, strict=True)])
        for name, line in zip(frame.index, frame.to_numpy(), strict=True)
    ]
    return Grid(corner, list(map(str, frame.columns)), rows)


def _sizes(table: pd.DataFrame) -> Grid:
    table = table.assign(converged=np.where(table["converged"], "yes", "no")).rename(index="Size {}".format)
    titles, formats = zip(*SIZES_COLUMNS.values(), strict=True)
    return _plain(table[list(SIZES_COLUMNS)].set_axis(titles, axis=1), "Components", list(formats))


def render(study: Study) -> str:
    import jinja2

    posterior, summary, origin, names = study.posterior, study.summary, study.origin, study.partition.names
    analysis, labels = analysis_of(posterior), origin.labels
    record, counts = analysis.record, summary.num_clusters
    classified = posterior.classification_table(study.partition).rename(index=_heading, columns=_heading)
    scalars = summary.scalars[["r_hat", "ess"]].set_axis(["R-hat", "Effective draws"], axis=1)
    importance = study.importance.rename(index=lambda name: labelled(name, labels), columns=str.capitalize)
    columns = [labelled(name, labels) for name in record.y.columns]
    template = files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(template)
    return page.render(
        file_name=Path(origin.path).name if origin.path else "a saved fit",
        num_rows=record.num_rows,
        used=list(zip(columns, record.columns.kinds, np.isnan(record.y.values).sum(0), strict=True)),
        left_out={
            labelled(name, labels): reason.partition(";")[0] for name, reason in origin.left_out.items()
        },
        reading_notes=origin.notes,
        converged=not analysis.convergence_warnings,
        doubts=[*summary.notes, *study.cautions],
        scalars=_plain(
            scalars.rename(index=lambda x: str(QUANTITIES.get(x, x)).capitalize()),
            "Quantity",
            [".3f", ",.0f"],
        ),
        fixed_size=summary.fixed_size,
        is_merged=record.is_merged,
        is_weighted=analysis.annotations.weights is not None,
        likeliest=counts.idxmax(),
        likeliest_share=counts.max(),
        is_clear=counts.max() >= CLEAR,
        counts=_plain(counts[counts >= 0.005].to_frame("Probability"), "Clusters", [".2f"]),
        sizes=None if study.sizes is None else _sizes(study.sizes),
        comparison=origin.sizes,
        count=len(names),
        prob=f"{summary.prob * 100:g}%",
        has_limits=bool(posterior.model.limits),
        profiles=_profiles(summary, labels),
        importance=_plain(importance, "Column", [".2f"]),
        entropy=summary.relative_entropy,
        classification=_plain(classified, "Assigned to", [".3f"] * len(names)),
        outcomes=None if study.outcomes is None else _estimates(_by_variable(study.outcomes), names, labels),
        predictors=None if study.predictors is None else _odds_ratios(study, study.predictors),
        taken_as={} if study.predictors is None else _taken_as(study.predictors, labels),
        reference=None if study.predictors is None else _heading(study.reference),
        pictures=_pictures(study),
        methods=paragraph(study),
    )
