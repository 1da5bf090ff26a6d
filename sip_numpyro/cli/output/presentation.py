"""From a posterior and the flags to all that is reported of it."""

import argparse
import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ...posterior.partitions.annotations import Names, Partition
from ...posterior.posterior import Posterior, analysis_of
from ...posterior.summary import Summary
from ...system.caution import DataWarning, RelabellingWarning
from ...system.messages import for_command
from ...tables.table import listed
from ..origin import Origin
from ..outside import Outside


@dataclasses.dataclass(frozen=True)
class Study:
    posterior: Posterior
    partition: Partition
    origin: Origin
    summary: Summary
    importance: pd.DataFrame
    outcomes: pd.DataFrame | None
    predictors: pd.DataFrame | None
    reference: Any  # the cluster with which the odds ratios compare
    cautions: list[str]  # about the data; the summary has those about the run

    @property
    def sizes(self) -> pd.DataFrame | None:
        return (
            None
            if self.origin.sizes is None
            else pd.DataFrame(self.origin.sizes["table"]).set_index("num_components")
        )

    def __str__(self) -> str:
        tables = {
            "How well each column tells the clusters apart": self.importance,
            "Outcomes": self.outcomes,
            f"Odds ratios of membership, against cluster {self.reference}": self.predictors,
        }
        parts = [
            f"{title}\n{x.to_string(float_format='{:.4g}'.format)}"
            for title, x in tables.items()
            if x is not None
        ]
        return "\n\n".join([str(self.summary), *parts, *(f"Note: {caution}" for caution in self.cautions)])


@contextlib.contextmanager
def collecting(cautions: list[str]) -> Iterator[None]:
    """Warnings about the data join the list. The summary has its own notes on the run."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    cautions += [for_command(x.message) for x in caught if x.category in (DataWarning, RelabellingWarning)]


@contextlib.contextmanager
def forgiving(what: str | None) -> Iterator[None]:
    """After a long run an error becomes a caution, since the fit is still worth keeping."""
    try:
        yield
    except ValueError as error:
        if what is None:
            raise
        warnings.warn(f"{what} {for_command(error)}", DataWarning, stacklevel=1)


def merged(posterior: Posterior, flag: bool | int) -> Posterior:
    return posterior if flag is False else posterior.merged(None if flag is True else flag)


def _cluster(text: str, names: Names) -> Any:
    """The cluster that the user typed, by its name or else by its number."""
    found = {str(place): name for place, name in enumerate(names)} | {str(name): name for name in names}
    if text not in found:
        raise ValueError(f"There is no cluster {text!r}. The clusters are {listed(names, 20)}.")
    return found[text]


def arranged(
    posterior: Posterior, loss: str | None, names: list[str], order: list[str]
) -> tuple[Posterior, Partition]:
    """The partition to report, with its names and in its order."""
    analysis = analysis_of(posterior)
    partition = analysis.resolve(None if loss is None else posterior.partition(loss))  # type: ignore[arg-type]
    if names:
        pairs = [name.partition("=") for name in names]
        are_pairs = all(sign for _, sign, _ in pairs)
        given = {_cluster(old, partition.names): new for old, _, new in pairs} if are_pairs else names
        posterior = posterior.named(given, partition)
        partition = analysis_of(posterior).resolve(None)
    if order:
        posterior = posterior.named(
            {name: name for name in (_cluster(text, partition.names) for text in order)}, partition
        )
        partition = analysis_of(posterior).resolve(None)
    return posterior, partition


def present(
    posterior: Posterior, arguments: argparse.Namespace, outside: Outside, origin: Origin, is_saved: bool
) -> Study:
    prob, outcomes, predictors, reference = arguments.prob or 0.9, None, None, None
    cautions = list(origin.cautions)

    def attempt(what: str) -> contextlib.AbstractContextManager:
        return forgiving(None if is_saved else what)

    with collecting(cautions):
        with attempt("The components were not merged."):
            posterior = merged(posterior, arguments.merge)
        posterior, partition = arranged(
            posterior, arguments.loss, *(getattr(arguments, x, []) for x in ("names", "order"))
        )
        if outside.weights is not None:
            with attempt("The weights were not used."):
                analysis_of(posterior).true_clusters(partition.labels)
                posterior = posterior.weighted(outside.weights.to_numpy())
        if outside.outcomes.size:
            with attempt("The outcomes were not estimated."):
                outcomes = posterior.outcomes(outside.outcomes, partition, prob=prob)
        if outside.predictors.size:
            with attempt("The odds ratios were not estimated."):
                reference = (
                    partition.names[0]
                    if arguments.reference is None
                    else _cluster(arguments.reference, partition.names)
                )
                predictors = posterior.predictors(
                    outside.predictors, partition, reference=reference, prob=prob
                )
        summary, importance = posterior.summary(partition, prob=prob), posterior.importance(partition)
    summary = dataclasses.replace(summary, notes=list(map(for_command, summary.notes)))
    posterior = Posterior(analysis_of(posterior).annotated(origin=origin.to_json()))
    return Study(
        posterior,
        partition,
        origin,
        summary,
        importance,
        outcomes,
        predictors,
        reference,
        [caution for caution in dict.fromkeys(cautions) if caution not in summary.notes],
    )
