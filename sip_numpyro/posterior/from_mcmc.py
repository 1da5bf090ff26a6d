"""Collecting a finished ``MCMC`` run, of any kernel, into a record."""

import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC

from ..model import calls
from ..model.binding import family_of
from ..model.mixture import SIPMixture
from ..model.program import SITE_DIMS
from ..model.reading import columns_of, describe
from ..tables.known_labels import known_labels_of
from ..tables.table import as_table
from . import outer_sites
from .analysis import Analysis
from .partitions.annotations import Annotations
from .predictive import Mixtures
from .record import MERGED_INTO, Record


def _find(mcmc: MCMC, site: str | None, draw: dict[str, Any]) -> calls.Found:
    # NumPyro has no accessor for the arguments of a run.
    return calls.find(mcmc.sampler.model, mcmc._args, mcmc._kwargs, draw, site)  # noqa: SLF001


def _other_sites(mcmc: MCMC, draw: dict[str, Any]) -> list[str]:
    """Those that belong to no mixture, and so to no label."""
    trace = calls.trace_of(mcmc.sampler.model, mcmc._args, mcmc._kwargs, draw)  # noqa: SLF001
    inside = calls.mixture_sites(trace)
    prefixes = [name.removesuffix("means") for name in inside if name.endswith("means")]
    inside += [prefix + name for prefix in prefixes for name in SITE_DIMS]
    inside += [name for name, site in trace.items() if calls.is_derived(site)]
    return [name for name in draw if name not in inside and np.isfinite(draw[name]).all()]


def collect(mcmc: MCMC, site: str | None) -> Analysis:
    if not isinstance(mcmc, MCMC) or mcmc.last_state is None or not _has_draws(mcmc):
        raise ValueError(
            "Posterior.from_mcmc needs a numpyro MCMC that has draws. Call mcmc.run(key, y) first."
        )
    model, draws = mcmc.sampler.model, jax.device_get(mcmc.get_samples(group_by_chain=True))
    first = {name: value[0, 0] for name, value in draws.items()}
    found = (find := partial(_find, mcmc, site))(first)
    mixture, y, columns = describe(found.model, found.y)
    covariates = None if found.covariates is None else as_table(found.covariates, "covariates")
    outer = {} if isinstance(model, SIPMixture) else outer_sites.dependencies(find, first, columns)
    moving = None
    if "rows" in outer:
        mixture, columns = found.model, columns_of(found.model, y)  # the ties of one draw say nothing
        moving = np.asarray(jax.lax.map(lambda draw: outer_sites.rows_of(find(draw)), mcmc.get_samples()))
        means, extra = np.split(moving.mean(0, dtype=float), [columns.width], 1)
        y = dataclasses.replace(y, values=means)
        covariates = covariates and dataclasses.replace(covariates, values=extra)

    prefix = found.names.get("means", "means").removesuffix("means")
    family = family_of(mixture, columns, len(covariates.columns) if covariates else 0)
    derived = family.sites.optional + ([] if mixture.rho is None else ["zeta"])
    own = (
        [*found.names, *derived, "weights", "num_clusters", "allocations", "imputed"]
        if found.names
        else draws
    )
    sites = {name: np.asarray(draws[prefix + name]) for name in own if prefix + name in draws}
    if absent := {"weights", "means"} - sites.keys():
        raise ValueError(
            f"The run left out {sorted(absent)}, which a Posterior needs. Only allocations can go."
        )
    if getattr(mcmc.sampler, "blocks", ()) and "allocations" not in sites:
        sites.pop("num_clusters", None)  # it is counted below, in the allocations that are kept
    taken = {*own, *SITE_DIMS, *family.sites.declared, MERGED_INTO}
    others = [name for name in _other_sites(mcmc, first) if name not in taken] if found.names else []
    sites |= {name: np.asarray(draws[name]) for name in others}
    fields = jax.device_get(mcmc.get_extra_fields(group_by_chain=True))
    stats = {name: np.asarray(value) for name, value in fields.items() if np.ndim(value) == 2}
    if of_blocks := [stats.pop(name) for name in list(stats) if name.endswith(".diverging")]:
        stats["diverging"] = np.any(of_blocks, 0)
    shared = (*family.sites.shared_by_user, *others)
    record = Record(sites, stats, family, y, columns, covariates, outer_sites=outer, shared_sites=shared)
    known = known_labels_of(found.known_labels, y)
    if "allocations" not in sites and (outer.keys() - {"prior"} or "num_clusters" not in sites):
        drawn = (
            outer_sites.draw_allocations(find, mcmc.get_samples(), prefix, columns, known)
            if "likelihood" in outer
            else Mixtures(record).allocations(
                record.matrix if moving is None else moving, known and known.codes
            )
        )
        sites["allocations"] = drawn.reshape(*sites["weights"].shape[:2], -1)
    if "allocations" in sites:
        sites["num_clusters"] = np.sum(
            [(sites["allocations"] == slot).any(-1) for slot in range(record.capacity)], 0
        )
    return Analysis(record, mixture, notes=Annotations(known))


def _has_draws(mcmc: MCMC) -> bool:
    """After ``warmup`` alone, NumPyro's buffers hold zeros."""
    return any(np.any(value) for value in jax.tree.leaves(mcmc.get_samples()))
