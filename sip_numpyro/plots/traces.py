"""Traces of the label-free scalars, drawn by ArviZ."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..posterior.diagnostics.convergence import COUNTS
from ..posterior.posterior import Posterior, analysis_of
from ..posterior.repulsions import Priors, priors_of
from ..posterior.storage.arviz_groups import as_arviz, dataset
from ..tables.table import listed
from .style import grid_of_axes, name_axes, one_axes

MOST_TRACES = 8


def _draw_counts(chains: np.ndarray, left: Axes, right: Axes) -> None:
    """Few distinct values, or only one, from which ArviZ cannot estimate a density."""
    values, width = np.unique(chains), 0.8 / len(chains)
    for index, chain in enumerate(chains):
        shares = (chain[:, None] == values).mean(0)
        left.bar(values - 0.4 + (index + 0.5) * width, shares, width, color=f"C{index}")
        right.plot(chain, linewidth=0.5, alpha=0.7, color=f"C{index}")
    for axis in (left.xaxis, right.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _draw_through_arviz(data: Any, name: str, left: Axes, right: Axes) -> None:
    import arviz  # slow to import, and needed only here

    if arviz.__version__.startswith("0."):
        arviz.plot_trace(data, var_names=[name], axes=np.array([[left, right]]), compact=False)
        return

    def onto(cell: Axes) -> Any:
        viz = {
            "/": xr.Dataset({"figure": ((), np.array(cell.figure, object))}),
            "plot": xr.Dataset({name: ((), np.array(cell, object))}),
        }
        return arviz.PlotCollection(
            data["posterior"].to_dataset()[[name]],
            xr.DataTree.from_dict(viz),
            aes={"color": ["chain"], "overlay": ["chain"]},
            backend="matplotlib",
        )

    hidden = dict.fromkeys(
        ["credible_interval", "point_estimate", "point_estimate_text", "remove_axis"], False
    )
    arviz.plot_dist(data, var_names=[name], plot_collection=onto(left), sample_dims=["draw"], visuals=hidden)
    arviz.plot_trace(data, var_names=[name], plot_collection=onto(right), visuals={"trace": {"width": 0.5}})


def _draw_priors(priors: Priors, ax: Axes) -> None:
    """The view grows to show the priors' bulk, but not so high that a spike at 0 would flatten the rest."""
    curves = {"prior": (priors.before, ":"), "prior given M": (priors.given_size, "--")}
    (left, right), top = ax.get_xlim(), ax.get_ylim()[1]
    highest = 2 * top
    for label, (curve, style) in curves.items():
        if curve:
            ax.plot(*curve, style, color="black", linewidth=1, label=label)
            left, right = min(left, curve.quantile(0.25)), max(right, curve.quantile(0.6))
            top = min(max(top, curve.density.max()), highest)
    ax.set(xlim=(left, right), ylim=(0, 1.15 * top))
    ax.legend(frameon=False, fontsize="small", loc="upper right")


def traces(posterior: Posterior, ax: Any = None, *, names: Sequence[str] | None = None) -> np.ndarray:
    """One row of axes for each site, with its distribution and its trace.

    By default the sites are ``gamma``, ``zeta``, ``tail_df`` and the first shared ones, where they vary, and
    ``num_clusters``. The repulsions are shown with their priors, before the data and given only the number
    of components M.

    >>> posterior = sip.fit(sip.data.penguins()[0], sip.SIPMixture(num_components=3), progress_bar=False)
    >>> sip.plots.traces(posterior).shape
    (2, 2)
    """
    record = analysis_of(posterior).record
    available = {name: record.sites[name] for name in record.label_free_sites} | record.shared_entries
    usual = [*[name for name in available if name not in COUNTS][:MOST_TRACES], "num_clusters"]
    entries = {
        site: [name for name in available if name.startswith(f"{site}[")] for site in record.shared_sites
    }
    names = usual if names is None else [entry for name in names for entry in entries.get(name) or [name]]
    if unknown := [name for name in names if name not in available]:
        raise ValueError(
            f"{listed(unknown)} did not vary in this fit. The scalar sites are {listed(available)}."
        )
    axes = grid_of_axes(ax, (len(names), 2), (3.8, 1.8))
    priors = priors_of(analysis_of(posterior))
    for name, (left, right) in zip(names, axes, strict=True):
        chains = available[name]
        if chains.dtype.kind in "biu" or not np.ptp(chains, 1).all():
            _draw_counts(chains, left, right)
        else:
            _draw_through_arviz(
                as_arviz({"posterior": dataset({"x": (["chain", "draw"], chains)})}), "x", left, right
            )
        if name in priors:
            _draw_priors(priors[name], left)
        for cell, labels in ((left, (name, None)), (right, ("draw", name))):
            name_axes(one_axes(cell), *labels)
            cell.set_title("")
    return axes
