"""What the prior buys: the probability of the true number of groups, beside other ways to have few."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
from numpyro.distributions import LogUniform

import sip_numpyro as sip

from . import peers
from .common import quiet_fit

ROWS, REPLICATES = 400, 2
COUNTS, GAMMAS = (1, 2, 3, 5, 8), (0, 0.25, 1, 3)
RUN = {"num_chains": 2, "num_warmup": 200, "num_samples": 250, "sweeps_per_draw": 2}
# Each has the mean 0 and the variance 1.
SHAPES = {
    "Gaussian": lambda rng, size: rng.normal(size=size),
    "skewed": lambda rng, size: (rng.gamma(4, size=size) - 4) / 2,
    "heavy-tailed": lambda rng, size: rng.standard_t(5, size) * 0.6**0.5,
}
MODELS = {
    "default": sip.SIPMixture(),
    **{f"γ = {gamma}": sip.SIPMixture(gamma=float(gamma)) for gamma in GAMMAS},
    "Dirichlet": sip.SIPMixture(gamma=0.0, num_components=sip.ShiftedGeometric(3.0)),
    "heavy charge": sip.SIPMixture(gamma=0.0, num_components=sip.ShiftedGeometric(1e-6)),
    "sparse finite": sip.SIPMixture(gamma=0.0, alpha=0.01, num_components=12),
}
# The exponent with which the means repel, and the precision of their prior. Zeta alone sets both.
LOCATIONS = {
    "as default": (0.1, 0.1),
    "no repulsion": (0.001, 0.1),
    "strong repulsion": (1.0, 0.1),
    "wide": (0.1, 0.001),
}


def groups(count: int, sizes: str, shape: str, seed: int) -> np.ndarray:
    """On a circle, with 8 standard deviations between neighbours. Unequal ones each have 0.7 of the last."""
    rng = np.random.default_rng([seed, count])
    weights = (0.7 if sizes == "unequal" else 1.0) ** np.arange(count)
    labels = np.searchsorted(np.cumsum(weights / weights.sum()), (np.arange(ROWS) + 0.5) / ROWS)
    angles = 2 * np.pi * (labels / count + rng.random())
    centres = 4 / np.sin(np.pi / max(count, 2)) * np.column_stack([np.cos(angles), np.sin(angles)])
    return centres + SHAPES[shape](rng, (ROWS, 2))


def _with_locations(y: np.ndarray, repulsion: float, precision: float) -> tuple[np.ndarray, sip.SIPMixture]:
    """Rescaling the rows changes the prior's width in their units, and leaves its repulsion as it is."""
    square = precision / repulsion
    scale = LogUniform(0.05 * square, 100 * square)
    model = sip.SIPMixture(gamma=0.25, zeta=repulsion, cov_scale=scale, standardize=False)
    return square**0.5 * (y - y.mean(0)) / y.std(0), model


def measure() -> pd.DataFrame:
    lines = []
    for count, sizes, shape, seed in itertools.product(
        COUNTS, ("equal", "unequal"), SHAPES, range(REPLICATES)
    ):
        if count == 1 and sizes == "unequal":
            continue
        y = groups(count, sizes, shape, seed)
        fits = {name: (y, model) for name, model in MODELS.items()}
        fits |= {name: _with_locations(y, *pair) for name, pair in LOCATIONS.items()} if seed == 0 else {}
        line = {
            name: quiet_fit(*fit, seed=seed, **RUN).num_clusters().get(count, 0.0)
            for name, fit in fits.items()
        }
        labels = peers.mclust(y)[1]
        line["mclust"] = np.nan if labels is None else float(len(set(labels)) == count)
        lines.append({"shape": shape, "sizes": sizes, "groups": count, **line})
    return pd.DataFrame(lines)


def draw(table: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    few, is_gaussian = table.groups.between(2, 5), table["shape"] == "Gaussian"
    panels = {
        "2 to 5 Gaussian groups": table[few & is_gaussian],
        "2 to 5 skewed or heavy-tailed groups": table[few & ~is_gaussian],
        "8 groups of any shape": table[table.groups == 8],
    }
    others = {
        "Dirichlet": ("#7f7f7f", "-"),
        "heavy charge": ("#e69f00", "--"),
        "sparse finite": ("#009e73", "-."),
        "mclust": ("#cc79a7", ":"),
    }
    figure = Figure((10, 3.4), layout="constrained")
    for ax, (title, part) in zip(figure.subplots(1, 3, sharey=True), panels.items(), strict=True):
        means = part.mean(numeric_only=True)
        ax.plot(
            [means[f"γ = {gamma}"] for gamma in GAMMAS],
            "o-",
            color="#0072b2",
            linewidth=2.5,
            label="SIP prior",
            zorder=3,
        )
        for name, (color, style) in others.items():
            ax.axhline(means[name], color=color, linestyle=style, label=name)
        ax.set_xticks(range(len(GAMMAS)), map(str, GAMMAS))
        ax.set(xlabel="repulsion γ", ylim=(-0.03, 1.03))
        ax.set_title(title, fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("probability of the true number")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def run() -> None:
    table = measure()
    table["kind"] = np.where(table["shape"] == "Gaussian", "Gaussian", "other")
    for keys in (["kind", "groups"], ["kind", "sizes"], ["shape"]):
        print(table.groupby(keys)[[*MODELS, "mclust", *LOCATIONS]].mean().round(2).to_string())
    draw(table, Path(__file__).parents[1] / "docs/figures/sparsity.png")
