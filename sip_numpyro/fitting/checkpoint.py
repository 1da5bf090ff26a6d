"""Saving running chains, and resuming them only for the same data, model and settings."""

import dataclasses
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ..caution import warn
from ..model.custom import CustomFamily
from ..model.mixture import SIPMixture
from ..posterior import files, settings, storage
from ..sampler.transition import start_chain
from .chains import Chains

# Writing waits this long, and at least ten times as long as the last write took.
MIN_SECONDS_BETWEEN = 1.0


def _model_fingerprint(model: SIPMixture, chains: Chains) -> list[Any]:
    """The settings; and for users' own code, which has no name to compare, its values at fixed points."""
    prior, data = chains.problem.prior, chains.problem.data
    probes = [
        jax.jit(hyperprior.log_prob)(np.geomspace(0.01, 100, 9)) for hyperprior in prior.learned.values()
    ]
    probes += [prior.log_size_base] if prior.random_size else []
    if isinstance(family := prior.family, CustomFamily):
        location, params = (
            jnp.linspace(0.3, 0.7, size) for size in (family.location_size, *family.params_shape)
        )
        block = jnp.asarray(data.matrix[:16].T)
        probes += [family.log_prior(params), family.log_likelihood(location, params, block)]
    return [settings.encode(model), [f"{value:.4g}" for probe in probes for value in np.ravel(probe)]]


def _stored_names(arrays: dict[str, np.ndarray]) -> dict[str, str]:
    return storage.safe_names(
        arrays, [f"{n}_axis_{axis}" for n, x in arrays.items() for axis in range(x.ndim)]
    )


def _as_dataset(arrays: dict[str, np.ndarray]) -> xr.Dataset:
    stored = {new: arrays[name] for name, new in _stored_names(arrays).items() if arrays[name].size}
    return xr.Dataset({n: ([f"{n}_axis_{axis}" for axis in range(x.ndim)], x) for n, x in stored.items()})


class Checkpoint:
    def __init__(self, path: Path, model: SIPMixture, chains: Chains) -> None:
        files.check_writable(path)
        self.path, self.chains, self.next_write = path, chains, 0.0
        problem = chains.problem
        self.identity = {
            "other data": storage.digest(problem.data.matrix, *problem.data.units),
            "another model": repr(_model_fingerprint(model, chains)),
            "another seed or number of chains": storage.digest(jax.random.key_data(chains.keys)),
            "another num_warmup": chains.num_warmup,
            "another start": storage.digest(*jax.tree.leaves(chains.given)),
            "other sampler settings": repr(dataclasses.astuple(problem.plan)),
            "another floating-point precision": bool(jnp.result_type(float) == np.float64),
        }

    def resume(self) -> None:
        groups, metadata = storage.read(self.path, "checkpoint")
        for difference, value in self.identity.items():
            if metadata["identity"][difference] != value:
                raise ValueError(
                    f"The checkpoint {self.path} comes from a run with {difference}, so it was left as it "
                    "is. Repeat that run's arguments, or choose another path."
                )
        chains, problem = self.chains, self.chains.problem
        chains.done = min(metadata["done"], chains.total)
        kept = max(chains.done - chains.num_warmup, 0)
        for group, stored in chains.draws._asdict().items():
            for name, stored_name in _stored_names(stored).items():
                if stored_name in groups.get(group, {}):
                    stored[name][:, :kept] = groups[group][stored_name].values[:, :kept]
        if "at_capacity" in chains.draws.stats:  # older files lack it
            sizes = chains.draws.sites["num_components"][:, :kept]
            chains.draws.stats["at_capacity"][:, :kept] = sizes == problem.prior.capacity
        shapes = start_chain.eval_shape(
            chains.keys[0, 0], problem.data.matrix, problem.prior, chains.given, 0, None
        )

        def restore(index: int, path: tuple, shape: jax.ShapeDtypeStruct) -> jax.Array:
            stored = groups["state"][_leaf_name(path)].values[index] if shape.size else np.zeros(shape.shape)
            return jax.device_put(np.asarray(stored, shape.dtype))

        chains.states = [
            jax.tree.map_with_path(partial(restore, i), shapes) for i in range(chains.keys.shape[1])
        ]

    def write_if_due(self) -> None:
        chains, began = self.chains, time.monotonic()
        if began < self.next_write and chains.done < chains.total:
            return
        kept = max(chains.done - chains.num_warmup, 0)
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *chains.states)
        groups = {"state": {_leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(stacked)}}
        for group, stored in chains.draws._asdict().items():
            groups[group] = {name: value[:, :kept] for name, value in stored.items()}
        datasets = {group: _as_dataset(arrays) for group, arrays in groups.items()}
        try:
            storage.write(self.path, "checkpoint", datasets, {"identity": self.identity, "done": chains.done})
        except OSError as error:
            warn(f"The checkpoint was not updated, but the run goes on. {error}", UserWarning)
        self.next_write = time.monotonic() + max(MIN_SECONDS_BETWEEN, 10 * (time.monotonic() - began))


def _leaf_name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
