"""Files of earlier formats, brought up to the present one. No other module knows of those formats."""

import ast
import dataclasses
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpyro import distributions as dist

from ...distributions import ShiftedGeometric
from ...families.assembly import Family
from ...model.mixture import SIPMixture
from ...model.settings import left_to_default
from ...tables.table import Table
from . import settings
from .netcdf import FORMAT_VERSIONS, Saved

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
FORMAT_1_START_SIZE = 7  # every chain started from many clusters
# The fields of moves that some releases lacked, or did not keep with the state.
LATER_FIELDS = ("accept_birth_death", "accept_split_merge", "accept_guided_split_merge", "accept_hamiltonian")


class Rules(NamedTuple):
    """A run keeps those of the release that began it, and its checkpoint hands them on."""

    format_1_defaults: bool = False
    keeps_unused_levels: bool = True

    @classmethod
    def of(cls, metadata: Mapping[str, Any]) -> "Rules":
        return cls(*(metadata[name] for name in cls._fields))

    @property
    def fixes_effort(self) -> bool:
        return self.format_1_defaults


def _without_unused_levels(table: Table) -> Table:
    """Earlier releases gave a categorical column only the levels that occur."""
    values, levels = table.values.copy(), {}
    for column, declared in table.levels.items():
        known = ~np.isnan(values[:, column])
        used, values[known, column] = np.unique(values[known, column], return_inverse=True)
        levels[column] = tuple(declared[int(code)] for code in used)
    return dataclasses.replace(table, values=values, levels=levels)


def _checkpoint_of_format_1(saved: Saved) -> Saved:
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
    groups["state"]["start_size"] = groups["state"]["num_components"] * 0 + FORMAT_1_START_SIZE
    sites, stats = (groups.get(name, xr.Dataset()) for name in ("sites", "stats"))
    if "num_components" in sites:
        stats["at_capacity"] = sites["num_components"] == sites["weights"].shape[-1]
    metadata = {"identity": identity, "done": saved.metadata["done"], "effort": {}, "format_1_defaults": True}
    return Saved(groups, metadata, version=2)


def _completed_checkpoint(saved: Saved) -> Saved:
    groups, state = saved.groups, saved.groups["state"]
    for group, like in ((state, "gamma"), (groups.get("stats", xr.Dataset()), "log_joint")):
        if like in group:  # there are no extra fields before the first draw
            group.update({name: xr.zeros_like(group[like]) for name in LATER_FIELDS if name not in group})
    model = saved.metadata["identity"]["model"]
    if model["family"] == "skewed" and model.get("resolution") is None:  # its ties stay exact
        model["resolution"] = settings.encode_value({})
    absent = {"lap": None, "capacity": None, "location_units": None}
    earlier_rules = {"keeps_unused_levels": False, "has_own_rates": False}
    return saved._replace(metadata=absent | earlier_rules | saved.metadata)


def _completed_posterior(saved: Saved) -> Saved:
    metadata = {"annotations": {}, "outer_sites": {}, "run": {}, "shared_sites": [], **saved.metadata}
    descriptions = ("kinds", "limits", "levels", "scores", "steps", "transforms")
    metadata["columns"] = {name: [] for name in descriptions} | metadata.get("columns", {})
    metadata["names"] = {"sites": {}, "location": None} | metadata["names"]
    return saved._replace(metadata=metadata)


def upgrade(saved: Saved, kind: str) -> Saved:
    """A posterior or a checkpoint of any format, as the present release would have written it."""
    if kind == "posterior":
        saved = _completed_posterior(saved)
    else:
        saved = _completed_checkpoint(_checkpoint_of_format_1(saved) if saved.version == 1 else saved)
    return saved._replace(version=FORMAT_VERSIONS[kind])


def with_saved_defaults(model: SIPMixture, saved: Mapping[str, Any]) -> SIPMixture:
    """Where the user left a setting to its default, a file keeps the default that it was made with."""
    earlier = {"cov_scale": dist.LogUniform(0.05, 100.0), "num_components": ShiftedGeometric(3.0)}
    kept: dict[str, Any] = {
        name: value
        for name, value in earlier.items()
        if name in left_to_default(model) and saved[name] == settings.encode_value(value)
    }
    if "cov_scale" in kept and "cov_factor" in left_to_default(model):
        kept["cov_factor"] = bool(saved.get("cov_factor"))
    if (
        isinstance(model.family, Family)
        and "standardize" in left_to_default(model)
        and not saved["standardize"]
    ):
        kept["standardize"] = False
    # The ties of the table gave this resolution.
    if model.family == "skewed" and model.resolution is None and saved.get("resolution"):
        kept["resolution"] = settings.decode_value(saved["resolution"])
    if not kept:
        return model
    changed = model.replace(**kept)
    changed.fitted_tables = model.fitted_tables
    return changed


def as_begun(metadata: Mapping[str, Any], model: SIPMixture, y: Table) -> tuple[SIPMixture, Table]:
    """The model and the data as the release that began a checkpoint's run understood them."""
    identity = metadata["identity"]
    if identity["model"].get("limits") is None:
        y = dataclasses.replace(y, limits={})
    if "categorical" not in identity["probes"]:  # booleans counted as 0 and 1
        y = dataclasses.replace(y, levels={c: x for c, x in y.levels.items() if not isinstance(x[0], bool)})
    if not Rules.of(metadata).keeps_unused_levels:
        y = _without_unused_levels(y)
    return with_saved_defaults(model, identity["model"]), y
