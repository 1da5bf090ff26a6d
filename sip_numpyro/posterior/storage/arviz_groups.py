"""A posterior in ArviZ's layout."""

import contextlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.gibbs import latent_sample_sites

from ...model.mixture import SIPMixture
from ...tables.checks import lacks_digits
from ...tables.table import listed
from ..analysis import Analysis
from ..predictive import Mixtures
from ..record import Record
from . import netcdf

PRIOR_DRAWS = 500
MAX_POINTWISE_CELLS = 250_000_000


def dataset(variables: Mapping[str, Any], **named: Any) -> xr.Dataset:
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


def stored_names(record: Record) -> tuple[dict[str, str], dict[str, str]]:
    """Of the sites, and of their dimensions."""
    dims = netcdf.safe_names({"chain", "draw"}.union(*map(record.dims, record.sites)))
    return netcdf.safe_names(record.sites, dims.values()), dims


def _sites(record: Record, sites: Mapping[str, np.ndarray]) -> xr.Dataset:
    stored, stored_dims = stored_names(record)
    variables = {
        stored[name]: (["chain", "draw", *map(stored_dims.get, record.dims(name))], value)
        for name, value in sites.items()
    }
    names = {dim: list(names) for dim, names in record.axis_names.items()}
    return dataset(variables, **_row_names(record.y.index), **names)


def groups_of(record: Record) -> dict[str, xr.Dataset]:
    rows = _row_names(record.y.index)
    stats = {
        "lp" if name == "log_joint" else name: (["chain", "draw"], value)
        for name, value in record.stats.items()
    }
    groups = {
        "posterior": _sites(record, record.sites),
        "sample_stats": dataset(stats),
        "observed_data": dataset(
            {"y": (["row", "column"], record.y.values)}, column=list(record.y.columns), **rows
        ),
    }
    if record.covariates:
        covariates = {"covariates": (["row", "covariate"], record.covariates.values)}
        groups["constant_data"] = dataset(covariates, covariate=list(record.covariates.columns), **rows)
    return groups


def as_arviz(groups: dict[str, xr.Dataset]) -> Any:
    import arviz  # slow to import, and needed only here

    return (
        arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)
    )


def _tables(record: Record, values: np.ndarray) -> xr.Dataset:
    """Simulated tables. They get the data's missing values, so that like is compared with like."""
    values = np.where(
        np.isnan(record.y.values), np.nan, values.reshape(*values.shape[:2], *record.y.values.shape)
    )
    coords = {"column": list(record.y.columns), **_row_names(record.y.index)}
    return dataset({"y": (["chain", "draw", "row", "column"], values)}, **coords)


def _enough_digits(record: Record) -> contextlib.AbstractContextManager:
    return jax.enable_x64() if lacks_digits(record.y).any() else contextlib.nullcontext()


def _log_prior(analysis: Analysis, model: SIPMixture) -> xr.Dataset:
    """Of each site, given those before it."""
    record = analysis.record
    covariates, known = record.covariates and record.covariates.values, analysis.annotations.known

    def of_draw(draw: dict[str, Any]) -> dict[str, Any]:
        program = handlers.trace(handlers.substitute(model, draw))
        trace = program.get_trace(record.y, covariates, known_labels=known)
        return {name: trace[name]["fn"].log_prob(draw[name]).sum() for name in latent_sample_sites(trace)}

    draws = {name: x for name, x in record.samples.items() if name not in ("allocations", "imputed")}
    with _enough_digits(record):
        logs = jax.lax.map(of_draw, jax.tree.map(jnp.asarray, draws))
    stored, shape = stored_names(record)[0], record.sites["weights"].shape[:2]
    return dataset(
        {stored[name]: (["chain", "draw"], np.reshape(np.asarray(x), shape)) for name, x in logs.items()}
    )


def _prior(record: Record, model: SIPMixture, key: jax.Array) -> dict[str, xr.Dataset]:
    """The data sets the units of the prior, and the number of rows."""
    covariates = record.covariates and record.covariates.values
    with _enough_digits(record):
        drawn = Predictive(handlers.uncondition(model), num_samples=PRIOR_DRAWS)(key, record.y, covariates)
    sites = {name: np.asarray(drawn[name])[None] for name in record.sites if name in drawn}
    if record.is_merged:  # the prior counts components
        del sites["num_clusters"]
    return {"prior": _sites(record, sites), "prior_predictive": _tables(record, np.asarray(drawn["y"])[None])}


def _check_size(cells: int, what: str) -> None:
    if cells > MAX_POINTWISE_CELLS:
        raise ValueError(f"The {what} would exceed 2 GB. Fit with fewer draws or rows.")


def to_arviz(
    analysis: Analysis,
    model: SIPMixture | None,
    *,
    log_likelihood: bool,
    log_prior: bool,
    prior: bool,
    predictive: bool,
    seed: int,
) -> Any:
    """``model`` is given if its prior is wanted."""
    record, groups = analysis.record, groups_of(analysis.record)
    shape = record.sites["weights"].shape[:2]
    if (names := record.outer_sites.get("rows")) and (log_likelihood or predictive):
        raise ValueError(
            f"The mixture's rows depend on {listed(names)}, so they are not the observations, and have no "
            "log likelihood or predictive distribution. Use arviz.from_numpyro(mcmc, ...), which works with "
            "the surrounding model's observed sites."
        )
    if names:
        del groups["observed_data"]
    if log_likelihood:
        _check_size(record.num_draws * record.num_rows, "pointwise log likelihood")
        values = Mixtures(record).log_densities(record.matrix, lambda block: block, analysis.known_codes)
        groups["log_likelihood"] = dataset(
            {"y": (["chain", "draw", "row"], values.reshape(*shape, -1))}, **_row_names(record.y.index)
        )
    if model and record.outer_sites:
        raise ValueError(
            "The mixture depends on other sites of a larger model, whose prior a Posterior does not hold. "
            "Use numpyro.infer.Predictive with that model."
        )
    if model and log_prior:
        groups["log_prior"] = _log_prior(analysis, model)
    if model and prior:
        _check_size(PRIOR_DRAWS * record.y.values.size, "prior predictive")
        groups |= _prior(record, model, jax.random.fold_in(jax.random.key(seed), 1))
    if predictive:
        _check_size(record.num_draws * record.y.values.size, "posterior predictive")
        values = Mixtures(record).replicates(record.matrix[:, record.columns.width :], jax.random.key(seed))
        groups["posterior_predictive"] = _tables(record, values.reshape(*shape, -1))
    return as_arviz(groups)
