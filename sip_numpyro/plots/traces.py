"""Traces of the label-free scalars, drawn by ArviZ."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..model.table import listed
from ..posterior.posterior import Posterior
from ..posterior.record import SCALARS
from .style import grid_of_axes, name_axes, one_axes


def traces(posterior: Posterior, ax: Any = None, *, names: Sequence[str] | None = None) -> np.ndarray:
    """One row of axes for each site, with its distribution and its trace.

    By default the sites are ``gamma`` and ``zeta``, where they vary, and ``num_clusters``.

    >>> posterior = sip.fit(sip.data.penguins()[0], sip.SIPMixture(num_components=3), progress_bar=False)
    >>> sip.plots.traces(posterior).shape
    (2, 2)
    """
    import arviz  # slow to import, and needed only here

    available = [name for name in posterior.samples if name in SCALARS]
    names = (
        [name for name in ("gamma", "zeta", "num_clusters") if name in available]
        if names is None
        else list(names)
    )
    if unknown := [name for name in names if name not in available]:
        raise ValueError(
            f"{listed(unknown)} did not vary in this fit. The scalar sites are {listed(available)}."
        )
    axes, data = grid_of_axes(ax, (len(names), 2), (3.8, 1.8)), posterior.to_arviz()
    if arviz.__version__.startswith("0."):
        arviz.plot_trace(data, var_names=names, axes=axes, compact=False)
    else:
        draws = data["posterior"].to_dataset()
        for name, (left, right) in zip(names, axes, strict=True):
            for cell, plot in ((left, arviz.plot_dist), (right, arviz.plot_trace)):
                viz = xr.DataTree.from_dict(
                    {
                        "/": xr.Dataset({"figure": ((), np.array(cell.figure, object))}),
                        "plot": xr.Dataset({name: ((), np.array(cell, object))}),
                    }
                )
                collection = arviz.PlotCollection(
                    draws[[name]], viz, aes={"color": ["chain"], "overlay": ["chain"]}, backend="matplotlib"
                )
                hidden = dict.fromkeys(
                    ["credible_interval", "point_estimate", "point_estimate_text", "remove_axis"], False
                )
                options = (
                    {"sample_dims": ["draw"], "visuals": hidden}
                    if cell is left
                    else {"visuals": {"trace": {"width": 0.5}}}
                )
                plot(data, var_names=[name], plot_collection=collection, **options)
    for name, (left, right) in zip(names, axes, strict=True):
        for cell, labels in ((left, (name, None)), (right, ("draw", name))):
            name_axes(one_axes(cell), *labels)
            cell.set_title("")
    return axes
