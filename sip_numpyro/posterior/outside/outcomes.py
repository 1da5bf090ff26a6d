"""Each cluster's mean of outside variables, corrected for misclassification.

If a variable z depends on a row's cells only through its true cluster, then for the rows' membership
probabilities P and their true clusters C, as indicators, P'z = P'C means + P'noise. Solving that is the
correction of Bolck, Croon and Hagenaars (2004) with proportional assignment (Vermunt 2010). The estimate
takes C at its posterior mean. The interval draws C from the posterior, which carries the uncertainty of the
mixture too, and draws the noise from its sampling distribution.

Any part of z that the cells account for within the clusters needs no correction. Its mean in a cluster is
that over the rows, weighted by their probabilities.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import stats

from ...system.caution import DataWarning, warn
from ..partitions.annotations import Names
from ..partitions.misclassification import classification_tables, frequencies_of
from .dependence import Dependence, Explained
from .variables import as_columns, as_numbers, check_variables

SIMULATIONS = 8000
# A cluster needs this many rows in which the variable is known.
FEWEST_ROWS = 1.5


class Estimator(Protocol):
    """For one set of rows. Clusters that have too few of them are left out."""

    clusters: Int[np.ndarray, " clusters"]

    def estimate(
        self, values: Float[np.ndarray, " rows"], is_proportion: bool, prob: float
    ) -> Float[np.ndarray, "clusters 3"]: ...


class Correction:
    def __init__(self, drawn: Int[np.ndarray, "draws rows"], count: int) -> None:
        shares = frequencies_of(drawn, count)
        self.clusters = np.flatnonzero(shares.sum(1) >= FEWEST_ROWS)
        self.shares = shares[self.clusters]
        tables = classification_tables(drawn, self.shares, self.clusters)
        self.weights, self.inverses = np.linalg.pinv(tables.mean(0)) @ self.shares, np.linalg.pinv(tables)

    def estimate(
        self, values: Float[np.ndarray, " rows"], is_proportion: bool, prob: float
    ) -> Float[np.ndarray, "clusters 3"]:
        offset, ends = (0.0, (0, 1)) if is_proportion else (values.mean(), (values.min(), values.max()))
        values, rng = values - offset, np.random.default_rng(0)
        means, sizes = self.weights @ values, 1 / (self.weights**2).sum(1)
        if is_proportion:  # Agresti and Coull's (1998) variance, which is not 0 where a level is absent
            shrunk = (sizes * means.clip(0, 1) + 2) / (sizes + 4)
            variances, widening = shrunk * (1 - shrunk) * sizes / (sizes + 4), np.ones(1)
        else:
            free = np.maximum(sizes - 1, 0.5)
            spread = self.shares @ (values - means @ self.shares) ** 2 / self.shares.sum(1)
            variances = np.maximum(self.weights @ values**2 - means**2, spread / 4) * (free + 1) / free
            widening = np.sqrt(free / rng.chisquare(free, (SIMULATIONS, len(free))))
        covariance = self.shares * (variances @ self.shares) @ self.shares.T
        noise = (
            rng.multivariate_normal(np.zeros(len(means)), covariance, SIMULATIONS, check_valid="ignore")
            * widening
        )
        inverses = np.resize(self.inverses, (SIMULATIONS, len(means), len(means)))
        simulated = (inverses @ (self.shares @ values + noise)[..., None])[..., 0]
        found = offset + np.vstack([means, *np.quantile(simulated, [(1 - prob) / 2, (1 + prob) / 2], 0)]).T
        return found.clip(*ends)  # the correction can overshoot what the variable can be


class Outcomes:
    """The corrected means over one set of rows, of variables that may be related to the clustered columns."""

    def __init__(
        self,
        estimator: Estimator,
        dependence: Dependence,
        drawn: Int[np.ndarray, "draws rows"],
        weights: Float[np.ndarray, " rows"],
        membership: Float[np.ndarray, "rows clusters"],
    ) -> None:
        self.estimator, self.dependence, self.clusters = estimator, dependence, estimator.clusters
        self.drawn, self.weights, self.membership = drawn, weights, membership

    def _plain_means(self, values: np.ndarray) -> Float[np.ndarray, "2 clusters"]:
        """Of a function of the cells: its mean in each cluster, and the variance of that."""
        found, centred = np.zeros((2, len(self.clusters))), values - values.mean()
        for place, cluster in enumerate(self.clusters):
            own, inside = self.weights * self.membership[:, cluster], self.drawn == cluster
            mean, sizes = own @ values / own.sum(), inside @ self.weights
            by_draw = (inside @ (self.weights * centred))[sizes > 0] / sizes[sizes > 0]
            found[:, place] = (
                mean,
                (own * self.weights) @ (values - mean) ** 2 / own.sum() ** 2 + by_draw.var(),
            )
        return found

    def estimate(
        self, values: Float[np.ndarray, " rows"], is_proportion: bool, prob: float, is_derived: bool
    ) -> Float[np.ndarray, "clusters 3"]:
        nothing = np.zeros(self.membership.shape[1])
        part = Explained(values, nothing) if is_derived else self.dependence.explained(values)
        if part is None:
            return self.estimator.estimate(values, is_proportion, prob)
        means, variances = self._plain_means(part.values)
        half = stats.norm.ppf((1 + prob) / 2) * np.sqrt(variances + part.variances[self.clusters])
        middle, lower, upper = self.estimator.estimate(values - part.values, False, prob).T
        reaches = [0 * half, -np.hypot(middle - lower, half), np.hypot(upper - middle, half)]
        return (means + middle + np.array(reaches)).T.clip(values.min(), values.max())


def _make_sum_to_one(levels: list[Float[np.ndarray, "clusters 3"]]) -> None:
    """Corrected proportions do, until a negative one is raised to 0."""
    total = np.sum([block[:, 0] for block in levels], 0)
    for block in levels:
        block[:, 0] /= total
        block[:, 1], block[:, 2] = block.min(1), block.max(1)


def by_variable_and_cluster(variables: list, clusters: Names) -> pd.MultiIndex:
    """Its levels keep their order, so that ``unstack`` does too."""
    codes = np.indices((len(variables), len(clusters))).reshape(2, -1)
    return pd.MultiIndex([variables, clusters], codes, names=["variable", "cluster"])


def outcomes(
    variables: pd.DataFrame,
    estimator: Callable[[Bool[np.ndarray, " rows"]], Outcomes],
    clusters: Names,
    prob: float,
) -> pd.DataFrame:
    """``estimator`` takes the rows in which a variable is known."""
    check_variables(variables)
    count = len(clusters)
    last_known = None
    names = []
    blocks: list[np.ndarray] = []
    for variable, column in variables.items():
        known = column.notna().to_numpy()
        if last_known is None or (known != last_known).any():
            last_known, correction = known, estimator(known)
        if absent := [name for place, name in enumerate(clusters) if place not in correction.clusters]:
            warn(
                f"Cluster(s) {absent} have under two rows with {variable!r}, so its estimates there are NaN.",
                DataWarning,
            )
        numbers = as_numbers(variable, column[known])
        if original := correction.dependence.original(numbers):
            raise ValueError(
                f"{variable!r} repeats the clustered column {original!r}, so it defines the clusters and is "
                "no outcome of them. Its means are in summary(), among the profiles."
            )
        first, is_derived = len(blocks), bool(correction.dependence.source(numbers))
        for name, values, is_proportion in as_columns(variable, column[known]):
            block = np.full((count, 3), np.nan)
            if len(correction.clusters):
                block[correction.clusters] = correction.estimate(values, is_proportion, prob, is_derived)
            names.append(name)
            blocks.append(block)
        if len(levels := blocks[first:]) > 1:
            _make_sum_to_one(levels)
    if not blocks:
        raise ValueError("There are no variables. Pass a DataFrame, a Series or a dict of columns.")
    index = by_variable_and_cluster(names, clusters)
    return pd.DataFrame(np.vstack(blocks), index, ["estimate", "lower", "upper"])
