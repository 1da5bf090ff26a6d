"""What the user has said about the rows and the clusters, besides the data."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ...tables.known_labels import KnownLabels
from ...tables.levels import Level, plain
from ...tables.patterns import Patterns
from ...tables.table import listed
from .search import canonical

Labels = Int[np.ndarray, " rows"]
Names = tuple[Level, ...]


class Partition(NamedTuple):
    labels: Labels  # 0, 1, ...; with frequencies, of the expanded table
    names: Names  # of the clusters; by default their numbers


class Annotations(NamedTuple):
    known: KnownLabels | None = None
    patterns: Patterns | None = None
    named: Partition | None = None  # it takes the place of the default partition
    weights: Float[np.ndarray, " rows"] | None = None  # survey weights
    origin: Mapping[str, Any] | None = None  # the command's account of its file and its run


def title(name: Level) -> str:
    return name if isinstance(name, str) else f"cluster {name}"


def of_values(values: np.ndarray) -> Partition:
    """Any labels name their clusters, which are numbered from the largest down."""
    labels = canonical(pd.factorize(values)[0])
    return Partition(labels, tuple(map(plain, values[np.unique(labels, return_index=True)[1]])))


def reordered(partition: Partition, order: Sequence[int], names: Sequence[Any]) -> Partition:
    return Partition(np.argsort(order)[partition.labels], tuple(map(plain, names)))


def renamed(partition: Partition, names: Any) -> Partition:
    old = partition.names
    if isinstance(names, pd.Series):
        names = names.to_dict()
    if isinstance(names, str | set) or not pd.api.types.is_list_like(names):
        raise TypeError(f'names must be a list or a dict, such as {{1: "low", 0: "high"}}, got {names!r}.')
    if isinstance(names, Mapping):
        order, new = [position_of(key, old) for key in names], list(names.values())
    else:
        order = list(range(len(new := list(names))))
    if sorted(order) != list(range(len(old))):
        raise ValueError(
            f"There are {len(old)} clusters ({listed(old, 20)}), and each needs one name, but got "
            f"{listed(new, 20)}."
        )
    if any(pd.isna(name) or not str(name).strip() for name in new) or len({str(x) for x in new}) < len(new):
        raise ValueError(
            f"The names must differ and not be empty, got {listed(new, 20)}. To join clusters, use merged()."
        )
    return reordered(partition, order, new)


def position_of(cluster: Any, names: Names) -> int:
    """Of a cluster that is given by its name, or else by its number."""
    if cluster in names:
        return names.index(cluster)
    if isinstance(cluster, int | np.integer) and 0 <= cluster < len(names):
        return int(cluster)
    raise ValueError(f"There is no cluster {cluster!r}. The clusters are {listed(names, 20)}.")


def clusters_of_names(labels: Labels, known: KnownLabels | None) -> list[int]:
    """For each known name, the cluster with most of its rows."""
    codes = range(len(known.names)) if known else ()
    return [int(np.bincount(labels[known.codes == code]).argmax()) for code in codes if known]


def with_names_first(labels: Labels, known: KnownLabels | None) -> Labels:
    """The j-th known name has the cluster j to itself. The others follow from the largest down."""
    if not known:
        return labels
    count, claims = len(known.names), clusters_of_names(labels, known)
    found = count + labels
    for code, cluster in reversed(list(enumerate(claims))):
        found[labels == cluster] = code
    found = np.where(known.codes >= 0, known.codes, found)
    if (is_new := found >= count).any():
        found[is_new] = count + canonical(found[is_new])
    return found


def with_known_names(labels: Labels, known: KnownLabels | None) -> Partition:
    """A cluster without a known name is "new 1", "new 2" and so on, or the next number after numbers."""
    if not known:
        return Partition(labels, tuple(range(labels.max() + 1)))
    claims, names = clusters_of_names(labels, known), []
    numbers = [name for name in known.names if type(name) is int]
    spare = (
        max(numbers) + step if len(numbers) == len(claims) else f"new {step}"
        for step in range(1, labels.max() + len(claims) + 2)
    )
    for cluster in range(labels.max() + 1):
        if own := [name for name, claim in zip(known.names, claims, strict=True) if claim == cluster]:
            names.append(own[0] if len(own) == 1 else " + ".join(map(str, own)))
        else:
            names.append(next(name for name in spare if name not in known.names))
    return Partition(labels, tuple(names))
