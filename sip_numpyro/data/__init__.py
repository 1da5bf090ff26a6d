"""Example data: the Palmer penguins, and the paper's simulation."""

from importlib.resources import files

import numpy as np
import pandas as pd

from ..system.arguments import as_count

__all__ = ["penguins", "simulate"]


def penguins() -> tuple[pd.DataFrame, pd.Series]:
    """Four body measurements of 342 penguins, and their species.

    Two further penguins of the source have no measurements and are left out. Collected by Kristen Gorman
    and the Palmer Station Antarctica LTER, and published under CC0 by Horst, Hill and Gorman (2020).

    >>> y, species = sip.data.penguins()
    >>> y.shape, species.nunique()
    ((342, 4), 3)
    """
    measurements = ["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]
    with files(__name__).joinpath("penguins.csv").open(encoding="utf-8") as file:
        frame = pd.read_csv(file).dropna(subset=measurements).reset_index(drop=True)
    return frame[measurements], frame["species"]


def simulate(num_rows: int = 300, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Rows and true labels from the paper's design: four broad, overlapping clusters and a tight one.

    >>> y, labels = sip.data.simulate(300)
    >>> y.shape, int(labels.max())
    ((300, 2), 4)
    """
    rng = np.random.default_rng(seed)
    means = np.array([[-3, -2.5], [-3, 3], [3, -3], [3, 3], [-1, 0]])
    roots = np.linalg.cholesky([[[3, 1], [1, 3]]] * 4 + [[[0.25, 0], [0, 0.25]]])
    labels = rng.choice(5, as_count("num_rows", num_rows), p=[0.2, 0.2, 0.2, 0.3, 0.1])
    return means[labels] + np.einsum("nij,nj->ni", roots[labels], rng.normal(size=(num_rows, 2))), labels
