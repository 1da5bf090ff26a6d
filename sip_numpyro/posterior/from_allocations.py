"""``from_allocations``: partitions and relabelled parameters from the draws of any mixture."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..system.caution import ConvergenceWarning, warn
from ..tables.table import Table
from .clustering import Clustering
from .diagnostics.convergence import COMPARED_ROWS, Diagnosis
from .partitions.partitioning import Partitioning, check_prob
from .partitions.relabel import Clusters, relabel
from .partitions.search import thin


class Allocations(Partitioning):
    def __init__(self, draws: Int[np.ndarray, "chains draws rows"], params: dict[str, np.ndarray]) -> None:
        self.draws = draws.reshape(-1, draws.shape[-1])
        self.params = {name: x.reshape(len(self.draws), *x.shape[2:]) for name, x in params.items()}
        counts = np.array([np.count_nonzero(np.bincount(labels)) for labels in self.draws])
        super().__init__(
            Table(np.zeros((draws.shape[-1], 0))), counts.reshape(draws.shape[:2]), int(draws.max()) + 1
        )

    def allocations(self, draws: Any, rows: Any = slice(None)) -> Int[np.ndarray, "draws rows"]:
        return self.draws[:, rows][draws]

    def clusters(self, labels: Any, prob: float) -> Clusters:
        check_prob(prob)
        partition = self.resolve(labels)
        found = relabel(self.matching(partition), self.params, self.used_draws, (), {}, prob)
        return dataclasses.replace(found, names=partition.names)


def _checked_params(params: Mapping[str, Any], draws: np.ndarray) -> dict[str, np.ndarray]:
    if not isinstance(params, Mapping):
        raise TypeError(f"params must be a dict of arrays by name, got a {type(params).__name__}.")
    found, leading = {str(name): np.asarray(x, float) for name, x in params.items()}, draws.shape[:-1]
    for name, values in found.items():
        if values.shape[: len(leading)] != leading or values.ndim == len(leading):
            raise ValueError(
                f"params[{name!r}] has the shape {values.shape}, but needs "
                f"{(*leading, 'components', '...')}. Leave out what belongs to no component, and take all "
                "draws from the same get_samples call."
            )
    if len(sizes := {values.shape[len(leading)] for values in found.values()}) > 1:
        shapes = ", ".join(f"{name} {values.shape}" for name, values in found.items())
        raise ValueError(
            f"The params differ in their number of components: {shapes}. Put that axis after the draws."
        )
    if sizes and not 0 <= draws.min() <= draws.max() < (size := sizes.pop()):
        raise ValueError(
            f"allocations run from {draws.min():g} to {draws.max():g}, but the params have {size} "
            "components. Number the components from 0."
        )
    return found


def from_allocations(allocations: Any, params: Mapping[str, Any] | None = None) -> Clustering:
    """Partitions, similarities, the credible ball and relabelled parameters from any mixture's draws.

    It warns if the chains disagree about the partition. Labels may switch freely between the draws.

    :param allocations: each row's component in each draw, of shape (chains, draws, rows) or (draws, rows).
    :param params: the components' parameters by name, each of shape (chains, draws, components, ...).

    >>> allocations = np.array([[[0, 0, 1], [1, 1, 0]]])
    >>> means = np.array([[[-2.0, 5.0], [5.2, -2.2]]])
    >>> sip.from_allocations(allocations, {"means": means}).clusters().mean["means"].round(1).tolist()
    [-2.1, 5.1]
    """
    draws = np.asarray(allocations)
    if draws.ndim not in (2, 3) or not draws.size:
        raise ValueError(f"allocations has the shape {draws.shape}, but needs (chains, draws, rows).")
    if draws.dtype.kind not in "biuf" or (
        draws.dtype.kind == "f" and not (np.isfinite(draws).all() and (draws == draws.round()).all())
    ):
        raise ValueError(
            "allocations must be whole numbers. If you have probabilities, draw components from them."
        )
    found = _checked_params({} if params is None else params, draws)
    if draws.ndim == 2:
        draws, found = draws[None], {name: values[None] for name, values in found.items()}
    if not found:  # some samplers never reuse a label
        draws = np.apply_along_axis(lambda labels: pd.factorize(labels)[0].astype(np.int32), -1, draws)
    analysis = Allocations(draws.astype(np.int16 if draws.max() < 2**15 else np.int32), found)
    if draws.shape[1] >= 4:  # the fewest that can be diagnosed
        compared = draws[..., thin(draws.shape[-1], COMPARED_ROWS)].astype(int)
        for problem in Diagnosis.of({"num_clusters": analysis.counts}, {}, compared).problems():
            warn(
                f"{problem} Run the chains for longer, and compare each one's partition.", ConvergenceWarning
            )
    return Clustering(analysis)
