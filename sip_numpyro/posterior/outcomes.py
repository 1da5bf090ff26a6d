"""Each cluster's mean of outside variables, corrected for misclassification.

If a variable z depends on a row's cells only through its true cluster, then for the rows' membership
probabilities P and their true clusters C, as indicators, P'z = P'C means + P'noise. Solving that is the
correction of Bolck, Croon and Hagenaars (2004) with proportional assignment (Vermunt 2010). The estimate
takes C at its posterior mean. The interval draws C from the posterior, which carries the uncertainty of the
mixture too, and draws the noise from its sampling distribution.

P is itself a mean of drawn C. Each draw is therefore paired with the mean of the other draws: its product
with itself would shrink every difference by about one part in the number of draws.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..system.caution import warn
from ..tables.checks import DataWarning
from ..tables.levels import encode, levels_of
from .partition import thin
from .relabel import RELIABLE_SHARE, Matching, RelabellingWarning

MOST_DRAWS = 1000
SIMULATIONS = 8000
MOST_LEVELS = 50
# A cluster needs this many rows in which the variable is known.
FEWEST_ROWS = 1.5


def _true_clusters(matching: Matching) -> Int[np.ndarray, "draws rows"]:
    """Draws of each row's cluster. Those in which two clusters are one say nothing about their difference."""
    owners, count = matching.cluster_of_component, matching.labels.max() + 1
    complete = np.flatnonzero((owners[..., None] == np.arange(count)).any(1).all(1))
    remedy = "Ask partition() for fewer clusters, and pass its labels."
    if not len(complete):
        raise ValueError(f"No draw has a component for each of these {count} clusters. {remedy}")
    if (share := len(complete) / len(owners)) < RELIABLE_SHARE:
        warn(
            f"Only {share:.0%} of the draws have a component for each cluster, and the outcomes rest on "
            f"those. {remedy}",
            RelabellingWarning,
        )
    draws = complete[thin(len(complete), MOST_DRAWS)]
    return np.take_along_axis(owners[draws].astype(np.int16), matching.drawn[draws], 1)


def _as_columns(name: Any, values: pd.Series) -> Iterator[tuple[Any, Float[np.ndarray, " known"], bool]]:
    """Each with its name, and whether its mean is a proportion."""
    kind = pd.api.types.infer_dtype(values)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
        numbers = values.to_numpy(float)
        if not np.isfinite(numbers).all():
            raise ValueError(f"{name!r} has infinite values. Replace them, or make them gaps.")
        yield name, numbers, bool(np.isin(numbers, [0, 1]).all())
        return
    if kind.startswith(("date", "time", "period")):
        raise ValueError(f"{name!r} holds dates or durations. Convert them to numbers, such as days.")
    values = values.cat.remove_unused_categories() if values.dtype == "category" else values
    if len(levels := levels_of(values)) > min(MOST_LEVELS, max(len(values) / 2, 5)):
        raise ValueError(
            f"{name!r} has {len(levels)} levels in {len(values)} rows, too many for proportions. Leave it "
            "out if it is an identifier, or group its levels."
        )
    codes = encode(values, levels, "the variables")
    for code, level in enumerate(levels):
        yield f"{name}={level}", (codes == code).astype(float), True


def check_variables(variables: pd.DataFrame) -> None:
    for name, column in variables.items():
        if column.isna().all():
            raise ValueError(f"{name!r} has no value in any of the clustered rows. Leave it out.")
        next(_as_columns(name, column.dropna()))


class Correction:
    """For one set of rows. Clusters that have too few of them are left out."""

    def __init__(self, drawn: Int[np.ndarray, "draws rows"], count: int) -> None:
        shares = np.array([(drawn == cluster).mean(0) for cluster in range(count)])
        self.clusters = np.flatnonzero(shares.sum(1) >= FEWEST_ROWS)
        self.shares = shares[self.clusters]
        tables = np.zeros((len(drawn), len(self.clusters), len(self.clusters)))
        for place, cluster in enumerate(self.clusters):
            tables[..., place] = (drawn == cluster).astype(np.float32) @ self.shares.T
            if len(drawn) > 1:
                tables[:, place, place] -= (drawn == cluster).sum(1) / len(drawn)
                tables[..., place] *= len(drawn) / (len(drawn) - 1)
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


def _make_sum_to_one(levels: list[Float[np.ndarray, "clusters 3"]]) -> None:
    """Corrected proportions do, until a negative one is raised to 0."""
    total = np.sum([block[:, 0] for block in levels], 0)
    for block in levels:
        block[:, 0] /= total
        block[:, 1], block[:, 2] = block.min(1), block.max(1)


def outcomes(variables: pd.DataFrame, matching: Matching, prob: float) -> pd.DataFrame:
    check_variables(variables)
    drawn, count = _true_clusters(matching), matching.labels.max() + 1
    corrections: dict[bytes, Correction] = {}
    names = []
    blocks: list[np.ndarray] = []
    for variable, column in variables.items():
        known = column.notna().to_numpy()
        if known.tobytes() not in corrections:
            corrections[known.tobytes()] = Correction(drawn[:, known], count)
        correction = corrections[known.tobytes()]
        if absent := sorted(set(range(count)) - set(correction.clusters)):
            warn(
                f"Cluster(s) {absent} have under two rows with {variable!r}, so its estimates there are NaN.",
                DataWarning,
            )
        first = len(blocks)
        for name, values, is_proportion in _as_columns(variable, column[known]):
            block = np.full((count, 3), np.nan)
            if len(correction.clusters):
                block[correction.clusters] = correction.estimate(values, is_proportion, prob)
            names.append(name)
            blocks.append(block)
        if len(levels := blocks[first:]) > 1:
            _make_sum_to_one(levels)
    if not blocks:
        raise ValueError("There are no variables. Pass a DataFrame, a Series or a dict of columns.")
    index = pd.MultiIndex.from_product([names, range(count)], names=["variable", "cluster"])
    return pd.DataFrame(np.vstack(blocks), index, ["estimate", "lower", "upper"])
