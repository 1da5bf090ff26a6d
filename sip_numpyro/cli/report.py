"""report.html: one file that holds a whole study, figures included."""

import base64
import dataclasses
import io
from collections.abc import Callable, Iterable
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..posterior.classification import are_outliers
from ..posterior.posterior import Posterior, analysis_of
from ..posterior.summary import Summary
from ..tables.files.reader import Spreadsheet
from .methods import paragraph

# The number of clusters counts as uncertain below this probability.
CLEAR = 0.7


@dataclasses.dataclass(frozen=True)
class Study:
    file_name: str
    sheet: Spreadsheet
    posterior: Posterior
    labels: np.ndarray
    summary: Summary
    outcomes: pd.DataFrame | None
    cautions: list[str]  # about the data; the summary has those about the run
    run: dict[str, Any]
    loss: str | None
    merge: int | None  # the number of clusters that merging was asked for


class Grid(NamedTuple):
    corner: str
    columns: list[str]
    rows: list[tuple[str, list[Any]]]  # a cell is text, or an estimate's text with its interval's


def _picture(size: tuple[float, float], shape: tuple[int, int], draw: Callable[[Any], Any]) -> str:
    from matplotlib.figure import Figure  # slow to import, and not needed to report an error

    figure, buffer = Figure(size, layout="constrained"), io.BytesIO()
    draw(figure.subplots(*shape))
    figure.savefig(buffer, format="png", dpi=140)
    return base64.b64encode(buffer.getvalue()).decode()


def _pictures(study: Study) -> dict[str, str]:
    from .. import plots
    from ..plots.partition_space import similarity_order

    posterior, labels, record = study.posterior, study.labels, analysis_of(study.posterior).record
    panels, side = (
        bool(record.location_names) + bool(record.y.levels),
        min(max(record.columns.width - 1, 1), 3),
    )
    order, count = similarity_order(posterior, labels), analysis_of(posterior).count_if_merged
    shows_tree = record.is_merged or (count is not None and count <= labels.max())
    return {
        "count": _picture((5, 3), (1, 1), lambda ax: plots.num_clusters(posterior, ax)),
        "profiles": _picture(
            (7.5, 3.6 * panels), (panels, 1), lambda ax: plots.profiles(posterior, ax, labels=labels)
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


def _estimates(lines: Iterable[tuple[Any, np.ndarray]], count: int) -> Grid:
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
    return Grid("", [f"Cluster {cluster}" for cluster in range(count)], rows)


def _profiles(summary: Summary) -> Grid:
    lines = [("Share of the population", summary.estimates["share"][""])]
    lines += [line for kind in ("means", "probabilities") for line in summary.estimates.get(kind, {}).items()]
    grid, counts = _estimates(lines, len(summary.clusters.sizes)), summary.clusters.sizes
    sizes = [
        (f"{n:,}", "likely outliers") if is_tiny else f"{n:,}"
        for n, is_tiny in zip(counts, are_outliers(counts), strict=True)
    ]
    return grid._replace(rows=[("Rows", sizes), *grid.rows])


def _outcomes(outcomes: pd.DataFrame, count: int) -> Grid:
    return _estimates(((name, x.to_numpy().T) for name, x in outcomes.groupby("variable", sort=False)), count)


def _plain(frame: pd.DataFrame, corner: str, formats: list[str]) -> Grid:
    rows = [
        (str(name), list(map(format, line, formats)))
        for name, line in zip(frame.index, frame.to_numpy(), strict=True)
    ]
    return Grid(corner, list(map(str, frame.columns)), rows)


def render(study: Study) -> str:
    import jinja2

    posterior, summary, sheet = study.posterior, study.summary, study.sheet
    analysis, count = analysis_of(posterior), len(summary.clusters.sizes)
    record, counts = analysis.record, summary.num_clusters
    classified = posterior.classification_table(study.labels).rename(
        index="Cluster {}".format, columns="Cluster {}".format
    )
    scalars = summary.scalars[["r_hat", "ess"]].set_axis(["R-hat", "Effective draws"], axis=1)
    template = files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    return (
        jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        .from_string(template)
        .render(
            file_name=study.file_name,
            num_rows=record.num_rows,
            used=list(
                zip(record.y.columns, record.columns.kinds, np.isnan(record.y.values).sum(0), strict=True)
            ),
            left_out={name: reason.partition(";")[0] for name, reason in sheet.left_out.items()},
            reading_notes=sheet.notes,
            converged=not analysis.doubts,
            doubts=[*summary.notes, *study.cautions],
            scalars=_plain(scalars, "Quantity", [".3f", ",.0f"]),
            is_fixed="num_components" not in record.sites and not record.is_merged,
            is_merged=record.is_merged,
            is_chosen=record.is_merged and study.merge is not None,
            likeliest=counts.idxmax(),
            likeliest_share=counts.max(),
            is_clear=counts.max() >= CLEAR,
            counts=_plain(counts[counts >= 0.005].to_frame("Probability"), "Clusters", [".2f"]),
            count=count,
            prob=summary.prob,
            has_limits=bool(posterior.model.limits),
            profiles=_profiles(summary),
            entropy=summary.relative_entropy,
            classification=_plain(classified, "Assigned to", [".3f"] * count),
            outcomes=None if study.outcomes is None else _outcomes(study.outcomes, count),
            pictures=_pictures(study),
            methods=paragraph(
                posterior.model, analysis, study.run, study.loss, study.merge, study.outcomes is not None
            ),
            model=repr(posterior.model),
        )
    )
