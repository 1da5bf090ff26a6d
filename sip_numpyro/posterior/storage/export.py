"""A posterior as a file, in ArviZ's layout."""

import contextlib
import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...families.assembly import build_family
from ...families.options import Options
from ...model.fitted import remember
from ...model.mixture import SIPMixture
from ...tables.columns import Columns
from ...tables.known_labels import KnownLabels
from ...tables.patterns import Patterns
from ...tables.table import Table
from ..analysis import Analysis
from ..partitions.annotations import Annotations, Partition
from ..record import Record
from . import netcdf, saved_index, settings
from .arviz_groups import groups_of, stored_names
from .upgrade import upgrade, with_saved_defaults


def _annotations(notes: Annotations) -> tuple[xr.Dataset, dict[str, Any]]:
    """As arrays, and as JSON."""
    known, patterns, named = notes.known, notes.patterns, notes.named
    arrays = {
        "known": known and (["row"], known.codes),
        "named": named and (["row"], named.labels),
        "weights": None if notes.weights is None else (["row"], notes.weights),
        "frequencies": patterns and (["pattern"], patterns.counts),
        "patterns": patterns and (["pattern", "column"], patterns.y.values),
        "covariates": patterns
        and patterns.covariates
        and (["pattern", "covariate"], patterns.covariates.values),
    }
    names = {"known": known and known.names, "named": named and named.names, "origin": notes.origin}
    return xr.Dataset({name: x for name, x in arrays.items() if x}), names


def _saved_annotations(
    group: xr.Dataset, names: Mapping[str, Any], y: Table, covariates: Table | None, index: pd.Index | None
) -> Annotations:
    arrays, patterns = {name: x.values for name, x in group.items()}, None
    if "patterns" in arrays:
        patterns = Patterns(
            dataclasses.replace(y, values=arrays["patterns"], index=index),
            covariates and dataclasses.replace(covariates, values=arrays["covariates"]),
            arrays["frequencies"],
        )
    known = KnownLabels(arrays["known"], tuple(names["known"])) if "known" in arrays else None
    named = Partition(arrays["named"], tuple(names["named"])) if "named" in arrays else None
    return Annotations(known, patterns, named, arrays.get("weights"), names.get("origin"))


def save(analysis: Analysis, path: Path) -> None:
    record = analysis.record
    names = {
        "y": record.y.names,
        "location": record.location_names,
        "covariates": record.covariates and record.covariates.names,
        "sites": {stored: name for name, stored in stored_names(record)[0].items() if stored != name},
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
    groups, (arrays, annotations) = groups_of(record), _annotations(analysis.annotations)
    if arrays:
        groups["annotations"] = arrays
    if (index := analysis.given_table.index) is not None:  # too long for an attribute
        text = json.dumps(saved_index.encode(index))
        groups["index"] = xr.Dataset({"json": ("byte", np.frombuffer(text.encode(), np.uint8))})
    metadata: dict[str, Any] = {
        "model": saved,
        "names": names,
        "columns": types,
        "outer_sites": dict(record.outer_sites),
    }
    metadata["run"] = {name: getattr(record, name) for name in ("sweeps_per_draw", "stopped_in", "merged_to")}
    metadata |= {"annotations": annotations, "shared_sites": record.shared_sites}
    netcdf.write(path, "posterior", groups, metadata)


def load(path: Path, model: SIPMixture | None) -> Analysis:
    groups, metadata, _ = upgrade(netcdf.read(path, "posterior"), "posterior")
    names, saved = metadata["names"], metadata["model"]
    if model is None:
        with contextlib.suppress(settings.UserCode):
            model = settings.decode(saved)
    else:
        model = with_saved_defaults(model, saved)

    def table(group: str, name: str) -> Table:
        return Table(groups[group][name].values, names[name] and tuple(names[name]))

    y = table("observed_data", "y")
    covariates = table("constant_data", "covariates") if "constant_data" in groups else None
    sites = {names["sites"].get(name, str(name)): value.values for name, value in groups["posterior"].items()}
    stats = {
        "log_joint" if name == "lp" else str(name): value.values
        for name, value in groups["sample_stats"].items()
    }
    # Densities need no prior, so they work even if a saved prior could not be rebuilt.
    options = Options(
        family=(model and model.family) or saved["family"],
        covariance=saved["covariance"],
        cov_scale=1.0,
        missing=saved["missing"],
    )
    types = metadata["columns"]
    levels, scores = (
        {column: tuple(names) for column, names in types[kind]} for kind in ("levels", "scores")
    )
    index = (
        saved_index.decode(json.loads(groups["index"]["json"].values.tobytes()))
        if "index" in groups
        else None
    )
    y = dataclasses.replace(y, levels=levels, scores=scores)
    arrays = groups.get("annotations", xr.Dataset())
    notes = _saved_annotations(arrays, metadata["annotations"], y, covariates, index)
    y = y if notes.patterns else dataclasses.replace(y, index=index)
    limits = {column: tuple(pair) for column, pair in enumerate(types["limits"])}
    kinds, steps, transforms = (dict(enumerate(types[key])) for key in ("kinds", "steps", "transforms"))
    columns = Columns.of(y.values, kinds, limits, y.levels, steps, transforms)
    if model is not None:
        remember(model, y, columns)
    family = build_family(options, columns, len(covariates.columns) if covariates else 0)
    record = Record(
        sites,
        stats,
        family,
        y,
        columns,
        covariates,
        shared_sites=tuple(metadata["shared_sites"]),
        outer_sites=metadata["outer_sites"],
        saved_location_names=names["location"],
        **metadata["run"],
    )
    return Analysis(record, model, saved, notes=notes)
