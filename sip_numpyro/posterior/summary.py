"""The readable summary of a posterior."""

import dataclasses
import re
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from ..model.settings import unheeded_gamma
from ..system.messages import Message, Term, joined
from .analysis import Analysis
from .diagnostics import convergence
from .outside.outcomes import by_variable_and_cluster
from .outside.survey import Survey
from .partitions.annotations import title
from .partitions.classification import are_outliers, cautions, relative_entropy
from .partitions.relabel import Clusters
from .profiles import Profiles
from .record import Record, frequencies
from .repulsions import describe_gamma

MOST_SHOWN = {"means": 8, "skews": 8, "probabilities": 24}


def _note_on_count(analysis: Analysis, labels: np.ndarray) -> list[str]:
    found, likely = int(labels.max()) + 1, analysis.likeliest_count
    clusters = "1 cluster" if found == 1 else f"{found} clusters"
    note = f"The partition has {clusters}, though {likely} is the most probable number."
    if found > likely and analysis.losses_that_gave(labels) == {"binder"}:
        return [
            joined(
                note,
                Term("Binder's loss", "The chosen way to assign rows (Binder's loss)"),
                "gives doubtful rows small clusters of their own.",
            )
        ]
    if found < likely and None in analysis.losses_that_gave(labels):
        return [
            f"{note} The other {likely - found} have no stable rows: they hold different rows from draw to "
            "draw, so no row is most likely to be in one."
        ]
    return [note] if found > likely else []


def _note_on_merging(analysis: Analysis, found: int) -> list[str]:
    count = analysis.count_if_merged
    if count is None or count >= min(found, analysis.likeliest_count):
        return []
    groups = f"{count} separated groups" if count > 1 else "a single group"
    return [
        Message(
            "These {} clusters form {}, within which they overlap. If you are looking for groups of any "
            "shape, use {}.",
            found,
            groups,
            Term("merged()", "--merge"),
        )
    ]


def _wrapped(note: str) -> str:
    """A call gets a line of its own, from which it can be copied whole."""
    parts = re.split(r" ?((?:sip\.fit\(.*?\)|sip-numpyro .*?--overwrite)(?=\.(?: |$)))\. ?", note)
    return "\n".join(f"    {x}" if index % 2 else textwrap.fill(x, 110) for index, x in enumerate(parts) if x)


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
    # By the kind of line and its name, the mean and the interval for each cluster.
    estimates: dict[str, dict[str, np.ndarray]] = dataclasses.field(default_factory=dict)
    fixed_size: str | None = None  # in words, if the user chose the number
    learned_gamma: str | None = None  # in words, what moved it from its prior

    def to_frame(self) -> pd.DataFrame:
        """Each cluster's share and profile: ``estimate``, ``lower`` and ``upper`` by variable and cluster."""
        lines = {
            f"{kind}[{name}]" if name else kind: values
            for kind, named in self.estimates.items()
            for name, values in named.items()
        }
        index = by_variable_and_cluster(list(lines), self.clusters.names)
        return pd.DataFrame(np.hstack(list(lines.values())).T, index, ["estimate", "lower", "upper"])

    def _cluster_table(self) -> str:
        clusters = self.clusters
        lines = {"rows": clusters.sizes.astype(str), "matched draws": [f"{m:.0%}" for m in clusters.matched]}
        if (is_tiny := are_outliers(clusters.sizes)).any():
            lines["likely outliers"] = np.where(is_tiny, "yes", "")
        more = 0
        for kind, named in self.estimates.items():
            shown = list(named.items())[: MOST_SHOWN.get(kind)]
            more += len(named) - len(shown)
            for name, values in shown:
                cells = [f"{m:.4g} ({lo:.4g}, {up:.4g})" if m == m else "-" for m, lo, up in values.T]
                lines[f"{kind}[{name}]" if name else kind] = cells
        table = pd.DataFrame(lines, list(map(title, clusters.names))).T
        text = table.to_string(line_width=120)
        return f"{text}\n... and {more} more lines: see clusters()" if more else text

    def _count(self) -> str:
        if self.fixed_size:
            with_fewer = self.num_clusters.iloc[: int(self.fixed_size.split()[0]) - 1].sum()
            if with_fewer < 0.005:
                return f"{self.fixed_size}."
            return f"{self.fixed_size}. In {with_fewer:.0%} of the draws, fewer held rows."
        likely = self.num_clusters[self.num_clusters >= 0.0005]
        counts = "\n".join(f"{k:>4}  {p:5.3f}  {'#' * round(40 * p)}".rstrip() for k, p in likely.items())
        return f"Posterior of the number of clusters\n{counts}"

    def __repr__(self) -> str:
        parts = [
            self.heading,
            self._count(),
            self.scalars.to_string(float_format="{:.3f}".format, formatters={"ess": "{:.0f}".format}),
            *filter(None, [self.learned_gamma]),
            f"Clusters of the partition, with {self.prob:.0%} intervals\n{self._cluster_table()}",
            *([] if self.relative_entropy is None else [f"Relative entropy {self.relative_entropy:.3f}"]),
            *(_wrapped(f"Note: {note}") for note in self.notes),
        ]
        return "\n\n".join(parts)


def _estimates(record: Record, clusters: Clusters, observed: Profiles) -> dict[str, dict[str, np.ndarray]]:
    """What a reader would quote: shares and means as they are observed, and the family's other parameters."""
    means = {
        record.y.columns[column]: observed.means[..., place] for place, column in enumerate(observed.columns)
    }
    found = {"share": {"": observed.shares}, "means": means}
    for site in ("skews", "probabilities") if record.family.user_code is None else clusters.mean.keys():
        if site in clusters.mean and site != "weights":
            values = np.array([part[site] for part in (clusters.mean, clusters.lower, clusters.upper)])
            names = clusters.by_column.get(site)
            found[site] = {
                ", ".join(names[i] if names else str(i) for i in index): values[(..., *index)]
                for index in np.ndindex(values.shape[2:])
            }
    return found


def summarize(analysis: Analysis, labels: Any, prob: float) -> Summary:
    record, partition = analysis.record, analysis.resolve(labels)
    labels, heading = partition.labels, record.heading
    clusters = analysis.clusters(partition, prob)
    counts = frequencies(record.sites["num_clusters"], "num_clusters")
    notes = [*_note_on_count(analysis, labels), *_note_on_merging(analysis, len(clusters.sizes))]
    notes += [
        *analysis.convergence_warnings,
        *analysis.record.early_end,
        *analysis.misfits,
        *filter(None, [clusters.problem]),
    ]
    notes += unheeded_gamma(analysis.model) if analysis.model else []
    notes += record.capacity_warnings
    weights = analysis.annotations.weights
    entropy = relative_entropy(membership := analysis.membership(labels), weights)
    notes += cautions(membership, partition, weights)
    if weights is not None:
        notes += Survey(analysis, partition).notes()
        heading += (
            f"\nShares and profiles use survey weights, worth {weights.sum() ** 2 / (weights**2).sum():,.0f} "
            "equal rows. The clusters were found without them."
        )
    scalars = convergence.scalar_table(record.scalars, prob)
    estimates = _estimates(record, clusters, analysis.profiles(partition, prob))
    return Summary(
        heading,
        counts,
        scalars,
        clusters,
        prob,
        notes,
        entropy,
        estimates,
        record.fixed_size,
        describe_gamma(analysis),
    )
