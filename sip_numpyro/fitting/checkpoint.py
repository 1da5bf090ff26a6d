"""Saving running chains, and resuming them only for the same data, model and settings."""

import dataclasses
import json
import math
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ..families.components import Atom
from ..model.mixture import SIPMixture
from ..model.settings import left_to_default
from ..posterior.storage import netcdf, settings
from ..posterior.storage.upgrade import Rules, as_begun, upgrade
from ..sampler.chain import Chain
from ..sampler.problem import Problem
from ..system import files
from ..system.caution import warn
from ..tables.table import Table
from ..tables.units import Units
from .chains import Chains
from .growth import Stage

# Writing waits this long, and at least ten times as long as the last write took.
MIN_SECONDS_BETWEEN = 1.0
DIFFERENCES = {
    "data": "other data",
    "model": "another model",
    "probes": "another model",
    "keys": "another seed or number of chains",
    "num_warmup": "another num_warmup",
    "start": "another start",
    "plan": "other sampler settings",
    "limit": "other sampler settings",
    "float64": "another floating-point precision",
}


class OtherRun(ValueError):
    def __init__(self, path: Path, difference: str) -> None:
        super().__init__(path, difference)
        self.path, self.difference = path, difference

    def __str__(self) -> str:
        return (
            f"The checkpoint {self.path} comes from a run with {self.difference}, so it was left as it is. "
            "Repeat that run's arguments, or choose another path."
        )


def _probes(problem: Problem) -> list[str]:
    """Users' own code has no name to compare, so its values at fixed points stand for it."""
    prior, family = problem.prior, problem.prior.family
    points = np.geomspace(0.01, 100, 9)[:, None]
    values = [jax.jit(hyperprior.log_prob)(points) for hyperprior in prior.learned.values()]
    values += [prior.log_size_base] if prior.random_size else []
    if family.user_code is not None:
        atom = Atom(
            *(jnp.linspace(0.3, 0.7, size) for size in (family.location_size, family.blank_params.size))
        )
        block = jnp.asarray(problem.data.matrix[:16].T)
        if shared := {name: 0.3 + 0 * x for name, x in family.shared_prior.start({}).items()}:
            values, family = [*values, family.shared_prior.log_prob(shared)], family.given(shared)
        values += [family.log_prior(atom.params), family.log_likelihood(atom, block)]
    # The table's dtypes may have set these, and the settings would not show it.
    types = [] if problem.data.columns.is_plain else list(problem.data.columns.kinds)
    return [*(f"{value:.4g}" for probe in values for value in np.ravel(probe)), *types]


def _agree(saved: list[str], own: list[str]) -> bool:
    """Whether probes differ by at most their last digit, which another device may round otherwise."""

    def are_close(first: str, second: str) -> bool:
        try:
            return math.isclose(float(first), float(second), rel_tol=1e-3, abs_tol=1e-5)
        except ValueError:
            return False

    return len(saved) == len(own) and all(a == b or are_close(a, b) for a, b in zip(saved, own, strict=True))


def _stored_names(arrays: dict[str, np.ndarray]) -> dict[str, str]:
    return netcdf.safe_names(
        arrays, [f"{n}_axis_{axis}" for n, x in arrays.items() for axis in range(x.ndim)]
    )


def _as_dataset(arrays: dict[str, np.ndarray]) -> xr.Dataset:
    stored = {new: arrays[name] for name, new in _stored_names(arrays).items() if arrays[name].size}
    return xr.Dataset({n: ([f"{n}_axis_{axis}" for axis in range(x.ndim)], x) for n, x in stored.items()})


class Checkpoint:
    def __init__(self, path: Path) -> None:
        netcdf.require_netcdf()
        files.check_writable(path)
        self.path, self.next_write = path, 0.0
        self.saved = upgrade(netcdf.read(path, "checkpoint"), "checkpoint") if path.exists() else None
        self.rules = Rules.of(self.saved.metadata) if self.saved else Rules()
        self.capacity = self.saved and self.saved.metadata["capacity"]  # only if the run has raised it

    def as_begun(self, model: SIPMixture, y: Table) -> tuple[SIPMixture, Table]:
        """The model and the data as this run understood them when it began."""
        return (model, y) if self.saved is None else as_begun(self.saved.metadata, model, y)

    def with_saved_prior(self, problem: Problem) -> Problem:
        """The prior under which this run began. A ``Family``'s units may round otherwise elsewhere."""
        if self.saved is None:
            return problem
        saved, data, prior = self.saved.metadata, problem.data, problem.prior
        prior = dataclasses.replace(prior, has_own_rates=prior.has_own_rates and saved["has_own_rates"])
        if data.units.location and np.shape(saved["location_units"] or ()) == (2, prior.family.location_size):
            data = data._replace(
                units=data.units._replace(location=Units(*np.array(saved["location_units"])))
            )
            prior = dataclasses.replace(prior, family=prior.family.in_units(data.units))
        return dataclasses.replace(problem, data=data, prior=prior)

    def attach(self, model: SIPMixture, chains: Chains) -> None:
        """From here on save these chains, which resume first if the file exists."""
        self.chains, problem = chains, chains.problem
        units = problem.prior.family.sites.location_units(problem.data.units)
        self.identity: dict[str, Any] = {
            "data": netcdf.digest(problem.data.table, units.center, units.scale),
            "model": settings.encode(model),
            "probes": _probes(problem),
            "keys": netcdf.digest(jax.random.key_data(chains.keys)),
            "num_warmup": chains.effort.num_warmup,
            "start": netcdf.digest(*jax.tree.leaves(chains.given)),
            "plan": {
                "moves": problem.plan.moves,
                "sweeps_per_draw": chains.effort.sweeps_per_draw,
                "birth_prob": problem.plan.birth_prob,
                "store_allocations": problem.plan.store_allocations,
                "num_gaps": problem.plan.num_missing,
            },
            "limit": chains.effort.most_sweeps_per_draw,
            "float64": bool(jnp.result_type(float) == np.float64),
        }
        if self.saved:
            self._resume(self.saved.groups, self.saved.metadata, left_to_default(model))
            self.saved = None

    def _resume(self, groups: dict[str, xr.Dataset], metadata: dict[str, Any], unstated: set[str]) -> None:
        saved, own = metadata["identity"], json.loads(json.dumps(self.identity))
        # A keyword that the file does not know of cannot have been stated, and has its default.
        defaults = json.loads(json.dumps(settings.encode(SIPMixture())))
        for name in own["model"].keys() - saved["model"].keys():
            if name in unstated or own["model"][name] == defaults[name]:
                del own["model"][name]
        if _agree(saved["probes"], own["probes"]):
            own["probes"] = saved["probes"]
        if saved["limit"] and own["limit"]:  # the run chose its own effort, and keeps it
            own |= {name: saved[name] for name in ("num_warmup", "limit")}
        for name, difference in DIFFERENCES.items():
            if saved[name] != own[name]:
                raise OtherRun(self.path, difference)
        chains = self.chains
        chains.effort = dataclasses.replace(chains.effort, **metadata["effort"])
        chains.done = min(metadata["done"], chains.effort.num_warmup + chains.room)
        chains.stage = Stage(**metadata["lap"]) if metadata["lap"] else None
        kept = chains.kept
        for group, stored in chains.draws._asdict().items():
            for name, stored_name in _stored_names(stored).items() if kept else ():
                if stored[name].size:
                    stored[name][:, :kept] = groups[group][stored_name].values[:, :kept]

        def restored(name: str, shape: jax.ShapeDtypeStruct) -> np.ndarray:
            if not shape.size:  # empty arrays are not stored
                return np.zeros((chains.num_chains, *shape.shape), shape.dtype)
            return np.asarray(groups["state"][name].values, shape.dtype)

        shapes = chains.problem.chain_shapes().to_named()
        chains.state = Chain.from_named({name: restored(name, shape) for name, shape in shapes.items()})

    def write_if_due(self) -> None:
        chains, began = self.chains, time.monotonic()
        if not chains.placement.agreed(began >= self.next_write or chains.done >= chains.total):
            return
        groups = {"state": chains.state.to_named()}
        if not chains.placement.leads:
            return
        for group, stored in chains.draws._asdict().items():
            groups[group] = {name: value[:, : chains.kept] for name, value in stored.items()}
        datasets = {group: _as_dataset(arrays) for group, arrays in groups.items()}
        units = chains.problem.data.units.location
        metadata = {
            "identity": self.identity,
            "done": chains.done,
            "lap": chains.stage and chains.stage._asdict(),
            "effort": dataclasses.asdict(chains.effort),
            **self.rules._asdict(),
            "capacity": self.capacity,
            "has_own_rates": chains.problem.prior.has_own_rates,
            "location_units": units and [units.center.tolist(), units.scale.tolist()],
        }
        try:
            netcdf.write(self.path, "checkpoint", datasets, metadata)
        except OSError as error:
            warn(f"The checkpoint was not updated, but the run goes on. {error}", UserWarning)
        self.next_write = time.monotonic() + max(MIN_SECONDS_BETWEEN, 10 * (time.monotonic() - began))
