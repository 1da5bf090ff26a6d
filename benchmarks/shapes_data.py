"""Made-up tables whose clusters are not Gaussian: three separated groups of unequal size, or one blob."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

SIZES = (500, 300, 200)


class Case(NamedTuple):
    name: str
    y: Any
    classes: np.ndarray
    settings: dict[str, Any]


def gaussian(shape: tuple[int, int], seed: int = 0) -> np.ndarray:
    """A table of the same size, to time the Gaussian family on."""
    rng = np.random.default_rng(seed)
    return _centres(rng, shape[1], 7.0)[np.repeat(range(3), SIZES)][: shape[0]] + rng.normal(size=shape)


def _centres(rng: np.random.Generator, columns: int, distance: float) -> np.ndarray:
    """A triangle with these sides, turned at random."""
    corners = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]]) * distance
    return corners @ np.linalg.qr(rng.normal(size=(columns, 2)))[0].T


def cases(seed: int = 0) -> Iterator[Case]:
    rng, classes = np.random.default_rng(seed), np.repeat(range(3), SIZES)
    rows, one = len(classes), np.zeros(sum(SIZES), int)

    def normal(columns: int, correlation: float = 0.4) -> np.ndarray:
        own, common = rng.normal(size=(rows, columns)), rng.normal(size=(rows, 1))
        return (1 - correlation) ** 0.5 * own + correlation**0.5 * common

    def t(columns: int) -> np.ndarray:
        return normal(columns) / np.sqrt(rng.chisquare(3, (rows, 1)) / 3)

    def groups(noise: Callable[[int], np.ndarray], columns: int, distance: float) -> np.ndarray:
        return _centres(rng, columns, distance)[classes] + noise(columns)

    def opposite(columns: int) -> np.ndarray:
        gamma, lognormal = rng.gamma(2, 0.7, (rows, columns)), np.exp(0.7 * normal(columns))
        return np.where((classes[:, None] + np.arange(columns)) % 2, gamma - 1.2, 1 - lognormal)

    heavy, skewed = {"family": "student_t"}, {"family": "skewed"}
    for columns in (2, 4):
        yield Case(f"t, {columns} columns", groups(t, columns, 11), classes, heavy)
        yield Case(f"skew, {columns} columns", groups(opposite, columns, 9), classes, skewed)
    y = groups(normal, 3, 8)
    floor = np.quantile(y[:, 0], 0.2)
    yield Case("a floor", np.maximum(y, [floor, -np.inf, -np.inf]), classes, {"limits": {0: (floor, None)}})

    profiles = np.array([[2, 2, 2.5, 6, 6, 5], [6, 6.5, 6, 6, 2, 2], [4, 1.5, 6, 1.5, 3.5, 6.5]])
    ratings = np.clip(np.round(profiles[classes] + 0.9 * normal(6)), 1, 7)
    yield Case("1-7 ratings", ratings, classes, {"column_types": "rounded"})
    agrees = np.where(np.arange(9) // 3 == classes[:, None], 0.93, 0.07)
    yield Case("nine binary items", rng.random((rows, 9)) < agrees, classes, {"column_types": "categorical"})

    mixed = pd.DataFrame(groups(normal, 2, 4.5), columns=["height", "mass"])
    mixed["visits"] = rng.poisson(rng.gamma(3, np.array([1.0, 6.0, 25.0])[classes] / 3))
    mixed["children"] = rng.poisson(np.array([3.0, 0.4, 1.5])[classes])
    mixed["region"] = pd.Categorical.from_codes(
        (classes + (rng.random(rows) < 0.3) * rng.integers(4, size=rows)) % 4, list("NESW")
    )
    mixed["smoker"] = rng.random(rows) < np.array([0.1, 0.5, 0.8])[classes]
    yield Case("mixed", mixed, classes, {"column_types": {"visits": "count", "children": "count"}})

    yield Case("t blob", t(3), one, heavy)
    yield Case("lognormal blob", np.exp(normal(2)), one, skewed)
    yield Case("exponential blob", rng.exponential(size=(rows, 3)), one, skewed)


def in_steps(seed: int = 0, num_values: int = 20) -> Iterator[Case]:
    """Skewed, heavy-tailed and lognormal groups, rounded to about this many distinct values a column."""

    def rounded(y: np.ndarray) -> np.ndarray:
        steps = np.geomspace(0.01, 1, 200) * np.ptp(y, 0)[:, None]
        counts = np.array(
            [[len(np.unique(np.round(x / h))) for h in own] for x, own in zip(y.T, steps, strict=True)]
        )
        step = np.array(
            [float(f"{h:.2g}") for h in steps[range(len(steps)), np.abs(counts - num_values).argmin(1)]]
        )
        return np.round(y / step) * step

    rng, classes = np.random.default_rng(seed), np.repeat(range(3), SIZES)
    shape = (len(classes), 3)
    tables = {
        "skewed": _centres(rng, 3, 7.0)[classes] + rng.gamma(2, 0.7, shape),
        "heavy-tailed": _centres(rng, 3, 9.0)[classes]
        + rng.normal(size=shape) / np.sqrt(rng.chisquare(4, (shape[0], 1)) / 4),
        "lognormal": np.exp(1.2 * np.eye(3)[classes] + 0.3 * rng.normal(size=shape)),
    }
    for name, y in tables.items():
        yield Case(f"{name}, in steps", rounded(y), classes, {})
