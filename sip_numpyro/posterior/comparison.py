"""Tests of outside variables across clusters."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..model.table import listed


def _anova(values: pd.Series, labels: np.ndarray) -> tuple[str, float, int, float]:
    groups = [group.to_numpy(float) for _, group in values.groupby(labels)]
    if len(values) <= len(groups) or not np.isfinite(values.to_numpy(float)).all():
        raise ValueError(f"An ANOVA of {values.name!r} needs finite values, and more rows than clusters.")
    result = stats.f_oneway(*groups)
    return "one-way ANOVA", result.statistic, len(groups) - 1, result.pvalue


def _trend(values: pd.Series, labels: np.ndarray) -> tuple[str, float, int, float]:
    """Szabo (2019), with the clusters as the multinomial outcome and equally spaced scores for the levels."""
    is_number = values.dtype.kind in "iuf"
    scores = (values if is_number else values.astype("category").cat.codes).astype(float)
    groups = (scores - scores.mean()).groupby(labels)
    statistic = (groups.sum() ** 2 / groups.size()).sum() / scores.var(ddof=0)
    return "Cochran-Armitage trend", statistic, len(groups) - 1, stats.chi2.sf(statistic, len(groups) - 1)


def _independence(values: pd.Series, labels: np.ndarray) -> tuple[str, float, int, float]:
    result = stats.chi2_contingency(pd.crosstab(values.to_numpy(), labels), correction=False)
    return "chi-squared", result.statistic, result.dof, result.pvalue


def compare(variables: Any, labels: np.ndarray, ordered: Collection[str] | bool) -> pd.DataFrame:
    frame = pd.DataFrame(variables if isinstance(variables, pd.DataFrame | dict) else pd.Series(variables))
    if len(frame) != len(labels):
        raise ValueError(f"The variables have {len(frame)} rows, but the clustered data has {len(labels)}.")
    ordered = (
        [ordered]
        if isinstance(ordered, str)
        else list(frame) * ordered
        if isinstance(ordered, bool)
        else ordered
    )
    if unknown := [name for name in ordered if name not in frame]:
        raise ValueError(f"ordered names {listed(unknown)}, but the variables are {listed(frame)}.")
    lines = {}
    for name, column in frame.items():
        known = column.notna().to_numpy()
        values, groups = column[known].infer_objects(), labels[known]
        if values.nunique() < 2 or len(np.unique(groups)) < 2:
            raise ValueError(f"Comparing {name!r} needs at least two clusters and two distinct values.")
        has_order, is_number = getattr(values.dtype, "ordered", False), values.dtype.kind in "iuf"
        if name in ordered and not (has_order or is_number):
            raise ValueError(f"The levels of {name!r} have no order. Use pd.Categorical(..., ordered=True).")
        test = _trend if has_order or name in ordered else _anova if is_number else _independence
        lines[name] = (*test(values, groups), len(values))
    return pd.DataFrame.from_dict(lines, "index", columns=["test", "statistic", "df", "p_value", "rows"])
