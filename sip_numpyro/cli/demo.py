"""What ``demo`` does."""

import argparse
import itertools
from pathlib import Path

import pandas as pd
from scipy.special import comb

from .. import data
from ..fitting.fit import fit
from .output import results


def adjusted_rand_index(table: pd.DataFrame) -> float:
    both, first, second = (
        comb(counts, 2).sum() for counts in (table.to_numpy(), table.sum(axis=0), table.sum(axis=1))
    )
    by_chance = first * second / comb(table.to_numpy().sum(), 2)
    return (both - by_chance) / ((first + second) / 2 - by_chance)


def demo(arguments: argparse.Namespace) -> None:
    names = (Path(f"sip-demo{f'-{number}' if number > 1 else ''}.png") for number in itertools.count(1))
    figure = arguments.figure or next(name for name in names if not name.exists())
    if not figure.parent.is_dir():
        raise FileNotFoundError(f"The folder {figure.parent} does not exist. Create it, or change --figure.")
    y, species = data.penguins()
    print("Clustering the Palmer penguins (Gorman and Palmer Station LTER; CC0) without their species.\n")
    posterior = fit(y, seed=arguments.seed)
    table = pd.crosstab(species, posterior.partition(), colnames=["cluster"])
    print(f"\n{posterior.summary()}\n\n{table}\n")
    print(
        f"Found {table.shape[1]} clusters. "
        f"Agreement with the species (adjusted Rand index): {adjusted_rand_index(table):.3f}"
    )
    results.save_overview(posterior, figure)
    print(f"Saved {figure}")
