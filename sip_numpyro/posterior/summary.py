"""The readable summary of a posterior."""

import dataclasses
import textwrap
from typing import Any

import pandas as pd

from ..model import capacity
from . import diagnostics
from .analysis import Analysis
from .classification import relative_entropy
from .record import frequencies
from .relabel import Clusters

MOST_SHOWN = {"means": 8, "skews": 8, "rates": 8, "probabilities": 24}


def _excess_note(found: int, likely: int, from_binder: bool) -> list[str]:
    note = f"The partition has {found} clusters, though {likely} is the most probable number."
    why = ' Binder\'s loss gives doubtful rows small clusters of their own; the loss "vi" does so less.'
    return [note + why * from_binder] if found > likely else []


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """Prints as text; its fields hold the numbers."""

    heading: str
    num_clusters: pd.Series
    scalars: pd.DataFrame
    clusters: Clusters
    prob: float
    notes: list[str]
    relative_entropy: float | None = None  # None for one cluster

    def _cluster_table(self) -> str:
        clusters = self.clusters
        frame = clusters.to_frame()
        lines = {"rows": clusters.sizes.astype(str), "matched draws": [f"{m:.0%}" for m in clusters.matched]}
        counted = {f"log({name})" for name in clusters.by_column.get("rates", ())}
        shown, more = {"weights"}, 0
        for site, most in MOST_SHOWN.items():
            names = [name for name in clusters.by_column.get(site, ()) if name not in counted]
            shown |= {f"{site}[{name}]" for name in names[:most]}
            more += len(names[most:])
        hidden = tuple(f"{site}[" for site in clusters.by_column)
        for name, part in frame.groupby("parameter", sort=False):
            if name in shown or not name.startswith(hidden):
                cells = [f"{m:.4g} ({lo:.4g}, {up:.4g})" if m == m else "-" for m, lo, up in part.to_numpy()]
                lines[name] = cells
        table = pd.DataFrame(lines).T.rename(columns="cluster {}".format)
        return table.to_string(line_width=120) + f"\n... and {more} more lines: see clusters()" * (more > 0)

    def __repr__(self) -> str:
        likely = self.num_clusters[self.num_clusters >= 0.0005]
        counts = "\n".join(f"{k:>4}  {p:5.3f}  {'#' * round(40 * p)}".rstrip() for k, p in likely.items())
        parts = [
            self.heading,
            f"Posterior of the number of clusters\n{counts}",
            self.scalars.to_string(float_format="{:.3f}".format, formatters={"ess": "{:.0f}".format}),
            f"Clusters of the partition, with {self.prob:.0%} intervals\n{self._cluster_table()}",
            *([] if self.relative_entropy is None else [f"Relative entropy {self.relative_entropy:.3f}"]),
            *(textwrap.fill(f"Note: {note}", 110) for note in self.notes),
        ]
        return "\n\n".join(parts)


def summarize(analysis: Analysis, labels: Any, prob: float) -> Summary:
    record, labels = analysis.record, analysis.labels(labels)
    clusters, counts = (
        analysis.clusters(labels, prob),
        frequencies(record.sites["num_clusters"], "num_clusters"),
    )
    notes = _excess_note(
        len(clusters.sizes), counts.idxmax(), analysis.losses_that_gave(labels) == {"binder"}
    )
    notes += [*analysis.diagnosis.problems(), *analysis.misfits, *filter(None, [clusters.problem])]
    if record.presses_on_capacity:
        notes.append(capacity.message(record.capacity))
    entropy = relative_entropy(analysis.membership(labels))
    return Summary(
        record.heading, counts, diagnostics.scalar_table(record.scalars, prob), clusters, prob, notes, entropy
    )
