"""Odds ratios of membership, by the three-step maximum likelihood method of Vermunt (2010).

With the rows' probabilities p, their weights w and the rates D[k, c] = E[p_k | true cluster c], it maximises

    sum_i w_i sum_k p_ik log sum_c D[k, c] softmax(x_i B)_c.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import optimize, special, stats

from ...system.caution import DataWarning, warn
from ...tables.table import listed
from ..partitions.annotations import Names
from ..partitions.misclassification import RIDGE, Misclassification
from .dependence import UNEXPLAINED, Dependence
from .outcomes import by_variable_and_cluster
from .variables import as_columns, as_numbers, check_variables, taken_as

# A log odds ratio, for a level or a standard deviation, whose standard error is above this is not identified.
LARGEST_ERROR = 2.5
# The customary limit of the variance inflation factor.
LARGEST_INFLATION = 10.0


class Design(NamedTuple):
    matrix: Float[np.ndarray, "used 1+lines"]  # centred, and with an intercept
    scales: Float[np.ndarray, " lines"]  # by which the lines were divided
    lines: list
    used: Bool[np.ndarray, " rows"]


def _check_collinearity(matrix: Float[np.ndarray, "rows lines"], lines: list, owners: np.ndarray) -> None:
    correlations = np.atleast_2d(np.corrcoef(matrix.T))
    variances, directions = np.linalg.eigh(correlations)
    if (involved := (np.abs(directions[:, variances < 1e-9]) > 1e-3).any(1)).any():
        raise ValueError(
            f"The predictors {listed(line for line, is_in in zip(lines, involved, strict=True) if is_in)} "
            "are collinear: one follows from the others, so their effects cannot be told apart. Leave one "
            "out."
        )
    inflated = []
    for place, owner in enumerate(owners):  # the levels of one variable may well predict each other
        others = owners != owner
        own = correlations[place, others]
        if own @ np.linalg.solve(correlations[others][:, others], own) > 1 - 1 / LARGEST_INFLATION:
            inflated.append(lines[place])
    if inflated:
        warn(
            f"The predictors {listed(inflated)} are nearly collinear, so each one's odds ratio is imprecise. "
            "Leave one out, or combine them.",
            DataWarning,
        )


def design_of(variables: pd.DataFrame, weights: np.ndarray | None = None) -> Design:
    check_variables(variables)
    if not variables.shape[1]:
        raise ValueError("There are no variables. Pass a DataFrame, a Series or a dict of columns.")
    complete = variables.notna().all(axis=1).to_numpy()
    used, found = complete if weights is None else complete & (weights > 0), []
    for owner, (name, column) in enumerate(variables[used].items()):
        if column.nunique() < 2:
            raise ValueError(
                f"The predictor {name!r} does not vary in the {used.sum():,} rows that have all predictors. "
                "Leave it out."
            )
        own = list(as_columns(name, column))
        found += [(owner, *line) for line in own[len(own) > 1 :]]  # the first level is the reference
    owners, lines, columns, are_binary = zip(*found, strict=True)
    matrix = np.column_stack(columns)
    _check_collinearity(matrix, list(lines), np.array(owners))
    if not complete.all():
        warn(
            f"{(~complete).sum():,} of {len(complete):,} rows lack one of "
            f"{listed(variables.columns[variables.isna().any()])}, and are left out of the odds ratios.",
            DataWarning,
        )
    scales = np.where(are_binary, 1.0, matrix.std(0))
    return Design(
        np.column_stack([np.ones(len(matrix)), (matrix - matrix.mean(0)) / scales]), scales, list(lines), used
    )


def check_are_outside(variables: pd.DataFrame, dependence: Dependence) -> None:
    """``variables`` has the rows that are used."""
    related = []
    for name, column in variables.items():
        values = as_numbers(name, column)
        if (source := dependence.source(values)) and not _only_names_clusters(values, dependence.membership):
            raise ValueError(
                f"The predictor {name!r} follows from {source}, which helped to define the clusters, so its "
                "odds ratios would be circular. Leave it out, or describe it as an outcome."
            )
        if any(dependence.explained(line) for _, line, _ in as_columns(name, column)):
            related.append(name)
    if related:
        warn(
            f"Within the clusters, {listed(related)} is related to the clustered columns, which the "
            "correction of odds ratios assumes it is not. They are biased where the clusters overlap. "
            "Describe such a variable as an outcome, whose means allow for that relation.",
            DataWarning,
        )


def _only_names_clusters(values: np.ndarray, membership: Float[np.ndarray, "rows clusters"]) -> bool:
    """Then it follows from a column just because the clusters do, and the odds ratios show its separation."""
    residuals = values - membership @ np.linalg.lstsq(membership, values)[0]
    return len(np.unique(values)) <= membership.shape[1] and residuals.var() < UNEXPLAINED * values.var()


def complete_lines(variables: pd.DataFrame) -> list[Float[np.ndarray, " rows"]]:
    """Those of the predictors that no row lacks."""
    return [
        line for name, column in variables.dropna(axis=1).items() for _, line, _ in as_columns(name, column)
    ]


def captioned(ratios: pd.DataFrame, variables: pd.DataFrame) -> pd.DataFrame:
    """The table with a caption that says how each variable was read."""
    kinds, parts = taken_as(variables), []
    for kind, words in {"number": "per unit of", "levels": "by level of"}.items():
        if names := [str(name) for name in kinds if kinds[name] == kind]:
            parts.append(f"{words} {', '.join(names)}")
    ratios.columns.name, ratios.attrs["taken_as"] = "; ".join(parts), kinds
    return ratios


class Likelihood:
    """Of the coefficients of all clusters but the reference, as one vector."""

    def __init__(
        self, design: Design, errors: Misclassification, weights: np.ndarray, reference: int
    ) -> None:
        self.x, self.errors, self.reference = design.matrix, errors, reference
        self.weights, self.assigned = weights / weights.mean(), errors.probabilities.T
        self.free = np.delete(np.arange(len(errors.rates)), reference)
        self.size = len(self.free) * self.x.shape[1]

    def _probabilities(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each true cluster, and of each assigned one."""
        logits = np.insert(self.x @ vector.reshape(len(self.free), -1).T, self.reference, 0.0, 1)
        true = special.softmax(logits, 1)
        return true, np.maximum(true @ self.errors.rates.T, 1e-100)

    def _terms(self, true: np.ndarray, assigned: np.ndarray) -> Float[np.ndarray, "rows free"]:
        return (
            self.weights[:, None] * (true * (self.assigned / assigned @ self.errors.rates - 1))[:, self.free]
        )

    def loss(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        true, assigned = self._probabilities(vector)
        value = self.weights @ (self.assigned * np.log(assigned)).sum(1)
        gradient = (self._terms(true, assigned).T @ self.x).ravel()
        return RIDGE * vector @ vector / 2 - value, RIDGE * vector - gradient

    def information(self, vector: np.ndarray) -> Float[np.ndarray, "size size"]:
        (true, assigned), rates = self._probabilities(vector), self.errors.rates
        terms, ratios = self._terms(true, assigned), self.assigned / assigned**2

        def block(place: int, other: int) -> np.ndarray:
            first, second = self.free[place], self.free[other]
            curvature = true[:, first] * true[:, second] * (ratios @ (rates[:, first] * rates[:, second]) - 1)
            return self.x.T * (self.weights * curvature - terms[:, place] * (place == other)) @ self.x

        places = range(len(self.free))
        return np.block([[block(place, other) for other in places] for place in places]) + RIDGE * np.eye(
            self.size
        )

    def score_covariance(self, vector: np.ndarray) -> Float[np.ndarray, "size size"]:
        true, assigned = self._probabilities(vector)
        totals = np.zeros((*self.errors.rates.shape, len(self.free), self.x.shape[1]))
        for cluster, rates in enumerate(self.errors.rates):
            scores = self.weights[:, None] * true * (rates / assigned[:, [cluster]] - 1)
            totals[:, cluster] = np.stack([(true * scores[:, [c]]).T @ self.x for c in self.free], 1)
        terms = self._terms(true, assigned)[:, :, None] * self.x[:, None]
        return self.errors.covariance(terms.reshape(len(terms), -1), totals.reshape(*totals.shape[:2], -1))


def odds_ratios(
    design: Design,
    errors: Misclassification,
    weights: np.ndarray | None,
    names: Names,
    reference: int,
    prob: float,
) -> pd.DataFrame:
    own = np.ones(design.used.sum()) if weights is None else weights[design.used]
    likelihood = Likelihood(design, errors, own, reference)
    found = optimize.minimize(
        likelihood.loss,
        np.zeros(likelihood.size),
        jac=True,
        hess=likelihood.information,
        method="trust-exact",
    ).x
    inverse = np.linalg.inv(likelihood.information(found))
    variances = np.diag(inverse @ likelihood.score_covariance(found) @ inverse)
    logs, errors_of_logs, curvatures = (
        x.reshape(len(likelihood.free), -1)[:, 1:].T
        for x in (found, np.sqrt(variances.clip(0)), np.diag(inverse))
    )
    # Under separation the sandwich collapses, so the curvature decides.
    is_open = ~((curvatures > 0) & (curvatures < LARGEST_ERROR**2))
    half = np.where(is_open, np.inf, stats.norm.ppf((1 + prob) / 2) * errors_of_logs)
    others = tuple(names[cluster] for cluster in likelihood.free)
    if is_open.any():
        cells = [
            f"{design.lines[line]} in cluster {others[cluster]}" for line, cluster in np.argwhere(is_open)
        ]
        warn(
            f"The data does not bound the odds ratio of {listed(cells)}: a predictor all but separates that "
            f"cluster from cluster {names[reference]}, or one of them has too few rows. Such an interval "
            "runs from 0 to infinity, and its estimate gives only a direction. Join rare levels, leave the "
            "predictor out, or describe it as an outcome.",
            DataWarning,
        )
    with np.errstate(over="ignore"):
        ratios = np.exp(np.stack([logs, logs - half, logs + half], -1) / design.scales[:, None, None])
    return pd.DataFrame(
        ratios.reshape(-1, 3), by_variable_and_cluster(design.lines, others), ["estimate", "lower", "upper"]
    )
