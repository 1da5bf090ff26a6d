"""Checkpoints of earlier formats, brought up to the present one."""

import ast
import dataclasses
import re

import numpy as np
import xarray as xr

from ...sampler.warmup import OVER_SPLIT
from ...tables.table import Table
from .netcdf import Saved

FORMAT_1_STATE = {
    "mixture.size": "num_components",
    "mixture.components.log_weight": "log_weights",
    "mixture.components.location": "locations",
    "mixture.components.params": "params",
    "mixture.gamma": "gamma",
    "mixture.zeta": "zeta",
    "mixture.cov_scale": "shared_cov_scale",
    "log_steps.means": "log_step_means",
    "log_steps.gamma": "log_step_gamma",
    "log_steps.zeta": "log_step_zeta",
}
FORMAT_1_PLAN = ("moves", "sweeps_per_draw", "birth_prob", "store_allocations", "num_gaps")


def without_unused_levels(table: Table) -> Table:
    """Earlier releases gave a categorical column only the levels that occur."""
    values, levels = table.values.copy(), {}
    for column, declared in table.levels.items():
        known = ~np.isnan(values[:, column])
        used, values[known, column] = np.unique(values[known, column], return_inverse=True)
        levels[column] = tuple(declared[int(code)] for code in used)
    return dataclasses.replace(table, values=values, levels=levels)


def from_format_1(saved: Saved) -> Saved:
    """Format 1 named the state after the classes that held it, and kept settings as Python's own text."""
    old, groups = saved.metadata["identity"], dict(saved.groups)
    model, probes = ast.literal_eval(
        old["another model"].replace(": inf", ": 1e999").replace(": -inf", ": -1e999")
    )
    # A count that was given as a NumPy integer is written as np.int64(8).
    plan = ast.literal_eval(re.sub(r"np\.\w+\((\d+)\)", r"\1", old["other sampler settings"]))
    identity = {
        "data": old["other data"],
        "model": {**model, "cov_factor": None if model["family"] else False},
        "probes": probes,
        "keys": old["another seed or number of chains"],
        "num_warmup": old["another num_warmup"],
        "start": old["another start"],
        "plan": dict(zip(FORMAT_1_PLAN, plan, strict=True)),
        "limit": None,
        "float64": old["another floating-point precision"],
    }
    groups["state"] = groups["state"].rename(
        {old: new for old, new in FORMAT_1_STATE.items() if old in groups["state"]}
    )
    # Every chain started from many clusters.
    groups["state"]["start_size"] = groups["state"]["num_components"] * 0 + OVER_SPLIT
    sites, stats = (groups.get(name, xr.Dataset()) for name in ("sites", "stats"))
    if "num_components" in sites:
        stats["at_capacity"] = sites["num_components"] == sites["weights"].shape[-1]
    metadata = {"identity": identity, "done": saved.metadata["done"], "effort": {}, "format_1_defaults": True}
    return Saved(groups, metadata, version=2)
