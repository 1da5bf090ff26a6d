"""Checking ``init_params`` and taking them to the units of the prior."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..model.binding import Data
from ..model.labelling import UNLABELLED_WEIGHTS
from ..model.prior import Prior
from ..model.program import SITE_DIMS
from ..system.arguments import is_traced
from ..tables.table import listed


def _consecutive_labels(labels: Any, num_rows: int, prior: Prior) -> Any:
    if np.shape(labels) != (num_rows,):
        raise ValueError(
            f"init_params['allocations'] has shape {np.shape(labels)}, but y has {num_rows} rows."
        )
    if is_traced(labels):
        return jnp.minimum(jnp.unique(labels, return_inverse=True, size=num_rows)[1], prior.capacity - 1)
    names, labels = np.unique(np.asarray(labels), return_inverse=True)
    largest = (
        np.flatnonzero(np.isfinite(prior.log_size_base))[-1] + 1 if prior.random_size else prior.capacity
    )
    if len(names) > largest:
        raise ValueError(
            f"init_params['allocations'] has {len(names)} clusters, but the model allows {largest}. Merge "
            "some, or raise max_components or num_components."
        )
    return labels.astype(np.int32)


def _padded(name: str, value: Any, capacity: int) -> Any:
    xp: Any = jnp if is_traced(value) else np
    value = xp.asarray(value, float)
    if value.ndim == 0 or len(value) > capacity:
        raise ValueError(f"init_params[{name!r}] needs one entry for each of at most {capacity} components.")
    if xp is np and not np.isfinite(value).all():
        raise ValueError(f"init_params[{name!r}] is not finite. Correct it, or leave it out.")
    widths = [(0, capacity - len(value))] + [(0, 0)] * (value.ndim - 1)
    return xp.pad(value, widths, mode="constant" if name == "weights" else "edge")


def prepare(init_params: Mapping[str, Any] | None, data: Data, prior: Prior) -> dict[str, Any]:
    params, family = dict(init_params or {}), prior.family
    if UNLABELLED_WEIGHTS in params and prior.has_own_rates:
        params["weights"] = params[UNLABELLED_WEIGHTS]
    whole = ["weights", "means", *family.sites.required]
    # A whole draw can be passed as it stands, with the sites that follow from others.
    if unknown := params.keys() - {*SITE_DIMS, *whole, *family.sites.optional, "cov_scale", "cov_factor"}:
        raise ValueError(
            f"init_params has unknown sites {listed(unknown)}. Use 'allocations', or {listed(whole)}."
        )
    given = {name: params[name] for name in prior.hyperparameter_sites if name in params}
    for name, value in given.items():
        if name in prior.learned and not is_traced(value) and not np.all(np.asarray(value) > 0):
            raise ValueError(f"init_params[{name!r}] must be positive, got {value}.")
    if params.keys() & set(whole):
        if absent := [name for name in whole if name not in params]:
            raise ValueError(
                f"init_params lacks {listed(absent)}. Give all of {listed(whole)}, or 'allocations'."
            )
        sites = {name: params[name] for name in whole}
        for name, value in sites.items():
            if (SITE_DIMS.get(name) or family.sites.dims(name, np.ndim(value)))[:1] == ["component"]:
                sites[name] = _padded(name, value, prior.capacity)
        if sites["means"].shape[1:] != (family.location_size,):
            raise ValueError(f"init_params['means'] needs the shape (components, {family.location_size}).")
        if not prior.random_size and len(params["weights"]) != prior.capacity:
            raise ValueError(
                f"init_params has {len(params['weights'])} components, the model {prior.capacity}."
            )
        return {**given, **family.sites.standardize(sites, data.units)}
    if "allocations" in params:
        given["allocations"] = _consecutive_labels(params["allocations"], len(data.matrix), prior)
    return given
