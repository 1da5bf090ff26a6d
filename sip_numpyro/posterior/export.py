"""A posterior in ArviZ's layout: as ArviZ's own object, and as a file."""

import contextlib
import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..families.assembly import build_family
from ..families.options import Options
from ..model.mixture import SIPMixture
from ..tables.columns import Columns
from ..tables.table import Table, listed
from . import saved_index, settings, storage
from .analysis import Analysis
from .predictive import Mixtures
from .record import Record

MAX_POINTWISE_CELLS = 250_000_000


def _dataset(variables: Mapping[str, Any], **named: Any) -> xr.Dataset:
    result = xr.Dataset(variables)
    return result.assign_coords(
        {dim: named.get(str(dim), np.arange(size)) for dim, size in result.sizes.items()}
    )


def _row_names(index: pd.Index | None) -> dict[str, Any]:
    """As netCDF and ArviZ can hold them: numbers, plain times, or else text."""
    if index is None:
        return {}
    is_simple = isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufM"
    return {
        "row": index.to_numpy() if is_simple else np.array([str(label) for label in index.tolist()], object)
    }


def _stored_names(record: Record) -> tuple[dict[str, str], dict[str, str]]:
    """Of the sites, and of their dimensions."""
    dims = storage.safe_names({"chain", "draw"}.union(*map(record.dims, record.sites)))
    return storage.safe_names(record.sites, dims.values()), dims


def _groups(record: Record) -> dict[str, xr.Dataset]:
    (stored, stored_dims), rows = _stored_names(record), _row_names(record.y.index)
    posterior = {
        stored[name]: (["chain", "draw", *map(stored_dims.get, record.dims(name))], value)
        for name, value in record.sites.items()
    }
    stats = {
        "lp" if name == "log_joint" else name: (["chain", "draw"], value)
        for name, value in record.stats.items()
    }
    groups = {
        "posterior": _dataset(
            posterior, **rows, **{dim: list(names) for dim, names in record.axis_names.items()}
        ),
        "sample_stats": _dataset(stats),
        "observed_data": _dataset(
            {"y": (["row", "column"], record.y.values)}, column=list(record.y.columns), **rows
        ),
    }
    if record.covariates:
        covariates = {"covariates": (["row", "covariate"], record.covariates.values)}
        groups["constant_data"] = _dataset(covariates, covariate=list(record.covariates.columns), **rows)
    return groups


def to_arviz(record: Record, log_likelihood: bool) -> Any:
    import arviz  # slow to import, and needed only here

    groups = _groups(record)
    if log_likelihood:
        if names := record.outer_sites.get("rows"):
            raise ValueError(
                f"The mixture's rows depend on {listed(names)}, so they are not the observations, and their "
                "density is no log likelihood. Use arviz.from_numpyro(mcmc, log_likelihood=True), which "
                "scores the surrounding model's observed sites."
            )
        if record.num_draws * record.num_rows > MAX_POINTWISE_CELLS:
            raise ValueError("The pointwise log likelihood would exceed 2 GB. Fit with fewer draws or rows.")
        values = Mixtures(record).log_densities(record.matrix, lambda block: block)
        values = values.reshape(*record.sites["weights"].shape[:2], -1)
        groups["log_likelihood"] = _dataset(
            {"y": (["chain", "draw", "row"], values)}, **_row_names(record.y.index)
        )
    return (
        arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)
    )


def save(analysis: Analysis, path: Path) -> None:
    record = analysis.record
    names = {
        "y": record.y.names,
        "covariates": record.covariates and record.covariates.names,
        "sites": {stored: name for name, stored in _stored_names(record)[0].items() if stored != name},
    }
    saved = analysis.saved_settings if analysis.model is None else settings.encode(analysis.model)
    columns = record.columns
    ends = (
        [float(end) if np.isfinite(end) else None for end in side]
        for side in (columns.floors, columns.ceilings)
    )
    types = {
        "kinds": columns.kinds,
        "limits": list(zip(*ends, strict=True)),
        "steps": columns.steps.tolist(),
        "transforms": columns.transforms,
        "levels": list(record.y.levels.items()),
        "scores": list(record.y.scores.items()),
    }
    groups = _groups(record)
    if record.y.index is not None:  # too long for an attribute
        text = json.dumps(saved_index.encode(record.y.index))
        groups["index"] = xr.Dataset({"json": ("byte", np.frombuffer(text.encode(), np.uint8))})
    metadata = {"model": saved, "names": names, "columns": types, "outer_sites": dict(record.outer_sites)}
    metadata["run"] = {"sweeps_per_draw": record.sweeps_per_draw, "stopped_in": record.stopped_in}
    storage.write(path, "posterior", groups, metadata)


def load(path: Path, model: SIPMixture | None) -> Analysis:
    groups, metadata, _ = storage.read(path, "posterior")
    names, saved = metadata["names"], metadata["model"]
    if model is None:
        with contextlib.suppress(settings.UserCode):
            model = settings.decode(saved)
    else:
        model = settings.with_saved_defaults(model, saved)

    def table(group: str, name: str) -> Table:
        return Table(groups[group][name].values, names[name] and tuple(names[name]))

    y, covariates = (
        table("observed_data", "y"),
        table("constant_data", "covariates") if "constant_data" in groups else None,
    )
    sites = {
        names.get("sites", {}).get(name, str(name)): value.values
        for name, value in groups["posterior"].items()
    }
    stats = {
        "log_joint" if name == "lp" else str(name): value.values
        for name, value in groups["sample_stats"].items()
    }
    # Densities need no prior, so they work even if a saved prior could not be rebuilt.
    options = Options(
        family=(model and model.family) or saved["family"], covariance=saved["covariance"], cov_scale=1.0
    )
    types = metadata.get(
        "columns", {"kinds": [], "limits": [], "levels": [], "scores": []}
    )  # format 1 had only numbers
    levels, scores = (
        {column: tuple(names) for column, names in types[kind]} for kind in ("levels", "scores")
    )
    index = (
        saved_index.decode(json.loads(groups["index"]["json"].values.tobytes()))
        if "index" in groups
        else None
    )
    y = dataclasses.replace(y, levels=levels, scores=scores, index=index)
    limits = {column: tuple(pair) for column, pair in enumerate(types["limits"])}
    kinds, steps, transforms = (
        dict(enumerate(types.get(key, ()))) for key in ("kinds", "steps", "transforms")
    )
    columns = Columns.of(y.values, kinds, limits, y.levels, steps, transforms)
    family = build_family(options, columns, len(covariates.columns) if covariates else 0)
    later = {"outer_sites": metadata.get("outer_sites", {}), **metadata.get("run", {})}
    record = Record(sites, stats, family, y, columns, covariates, **later)
    return Analysis(record, model, saved)
