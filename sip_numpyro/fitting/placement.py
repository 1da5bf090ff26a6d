"""The devices of a fit, and how its chains and rows are shared out among them."""

import contextlib
import dataclasses
import importlib
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float, Int

from ..sampler.chain import MANY_ROWS
from ..sampler.sharding import EVERYWHERE
from ..tables.table import stays_in_jax

CHAINS, ROWS = "chains", "rows"
LOST_PEER = "(?i)gloo|nccl|connection|peer|heartbeat|coordination"


def _across_processes() -> Any:
    """JAX's functions for that. They are experimental, so only a fit in several processes depends on them."""
    return importlib.import_module("jax.experimental.multihost_utils")


def on_host(tree: Any) -> Any:
    """The tree as NumPy arrays. Where other processes hold a part, they must all call this."""

    def fetch(x: Any) -> np.ndarray:
        is_here = not isinstance(x, jax.Array) or x.is_fully_addressable or x.is_fully_replicated
        return np.asarray(x) if is_here else _across_processes().process_allgather(x, tiled=True)

    return jax.tree.map(fetch, tree)


def implied_devices(y: Any) -> Mesh | None:
    """The devices over which ``y`` is sharded, or else those of ``jax.set_mesh``."""
    if stays_in_jax(y):
        return Mesh(np.array(sorted(y.sharding.device_set, key=lambda device: device.id)), (ROWS,))
    return None if (mesh := jax.sharding.get_mesh()).empty else mesh


def _grid(devices: Any, num_chains: int, num_rows: int) -> np.ndarray:
    if isinstance(devices, Mesh):
        if CHAINS not in devices.axis_names:
            return devices.devices.reshape(1, -1)
        if num_chains % (count := devices.shape[CHAINS]):
            raise ValueError(
                f"The mesh has {count} devices along {CHAINS!r}, which does not divide num_chains="
                f"{num_chains}. Use a multiple of {count} chains."
            )
        return np.moveaxis(devices.devices, devices.axis_names.index(CHAINS), 0).reshape(count, -1)
    listed = [devices] if isinstance(devices, jax.Device) else devices
    if not (isinstance(listed, Sequence) and listed and all(isinstance(d, jax.Device) for d in listed)):
        raise TypeError(f"devices must be a Mesh or a list such as jax.devices(), got {devices!r}.")
    if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
        raise ValueError("devices must be distinct and of one platform. Pass jax.devices(), or a part of it.")
    grid = np.array(listed).reshape(math.gcd(num_chains, len(listed)), -1)
    # Few rows are better left together, as the devices would mostly wait for each other.
    is_local = all(device.process_index == jax.process_index() for device in listed)
    return grid[:, :1] if is_local and num_rows < MANY_ROWS else grid


@dataclasses.dataclass(frozen=True)
class Placement:
    """Rows are dealt out in turn, like cards, so any number of them is shared evenly."""

    device: Any = None  # one of this process; None: JAX's default
    mesh: Mesh | None = None  # (chains, rows); None: one device

    @classmethod
    def of(cls, devices: Any, num_chains: int, num_rows: int) -> "Placement":
        if devices is None:
            return cls()
        grid = _grid(devices, num_chains, num_rows)
        processes = {device.process_index for device in grid.flat}
        if processes not in ({jax.process_index()}, set(range(jax.process_count()))):
            raise ValueError("devices must belong to this process alone, or to all. Pass jax.devices().")
        if grid.shape[1] > num_rows:
            raise ValueError(f"{num_rows} row(s) cannot be shared by {grid.shape[1]} devices. Use fewer.")
        if grid.shape[1] > 1 and jax.process_count() > 1 and grid[0, 0].platform == "cpu":
            # There the sums across devices at times wait for each other for ever.
            raise ValueError(
                "Under jax.distributed, CPU devices can share out the chains of a fit but not its rows. Pass "
                f"devices=jax.devices(), and a multiple of {grid.size} as num_chains."
            )
        own = next(device for device in grid.flat if device.process_index == jax.process_index())
        return cls(own, Mesh(grid, (CHAINS, ROWS)) if grid.size > 1 else None)

    @property
    def num_shards(self) -> int:
        return self.mesh.shape[ROWS] if self.mesh else 1

    @property
    def row_axes(self) -> tuple[str, ...]:
        return (ROWS,) if self.num_shards > 1 else ()

    @property
    def spans_processes(self) -> bool:
        return self.mesh is not None and self.mesh.is_multi_process

    @property
    def leads(self) -> bool:
        """Whether this is the process that writes files and shows progress."""
        return not self.spans_processes or jax.process_index() == 0

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Loose arrays go to one of these devices, and the loss of another process is explained."""
        chosen = jax.default_device(self.device) if self.device else contextlib.nullcontext()
        try:
            with jax.set_mesh(None), chosen:
                yield
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not (self.spans_processes and re.search(LOST_PEER, str(error))):
                raise
            raise RuntimeError(
                "Another process of this fit has stopped or cannot be reached. Start all of them again; with "
                "the same checkpoint they resume where it was last written."
            ) from error

    def agreed(self, value: int) -> int:
        """The leader's value, for choices that depend on a clock."""
        return (
            int(_across_processes().broadcast_one_to_all(np.int32(value))) if self.spans_processes else value
        )

    def is_same_everywhere(self, text: str) -> bool:
        if not self.spans_processes:
            return True
        found = _across_processes().process_allgather(np.frombuffer(text.encode(), np.uint8))
        return bool((found == found[0]).all())

    def put(self, tree: Any, specs: Any = EVERYWHERE) -> Any:
        """The tree on the devices, with each of its parts split as the matching one of ``specs`` says."""
        if (mesh := self.mesh) is None:
            return jax.device_put(tree)

        def put_part(spec: PartitionSpec, part: Any) -> Any:
            sharding = NamedSharding(mesh, spec)
            return jax.tree.map(
                lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), part
            )

        return jax.tree.map(put_part, specs, on_host(tree))

    def deal(self, per_row: np.ndarray, length: int) -> np.ndarray:
        """The rows as (shards, length, ...), filled up with copies of the first that have no NaN."""
        dealt = np.empty((length * self.num_shards, *per_row.shape[1:]), per_row.dtype)
        dealt[: len(per_row)], dealt[len(per_row) :] = per_row, np.nan_to_num(per_row[0])
        return dealt.reshape(length, self.num_shards, *per_row.shape[1:]).swapaxes(0, 1)

    def collect(self, dealt: np.ndarray, axis: int, count: int) -> np.ndarray:
        """The first ``count`` rows in their own order, from shards that follow each other on ``axis``."""
        before, after = dealt.shape[:axis], dealt.shape[axis + 1 :]
        shards = dealt.reshape(*before, self.num_shards, -1, *after)
        return shards.swapaxes(axis, axis + 1).reshape(dealt.shape)[(slice(None),) * axis + (slice(count),)]

    def places_of_missing(self, matrix: Float[np.ndarray, "rows columns"]) -> Int[np.ndarray, "2 missing"]:
        """Each missing cell's shard, and its rank there."""
        shards = np.nonzero(np.isnan(matrix))[0] % self.num_shards
        ranks = np.zeros_like(shards)
        for shard in range(self.num_shards):
            ranks[shards == shard] = np.arange((shards == shard).sum())
        return np.stack([shards, ranks])
