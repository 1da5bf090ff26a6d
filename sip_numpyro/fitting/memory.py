"""Room for the draws of a run, which is refused at once if they and its work cannot fit."""

import jax
import jax.numpy as jnp
import numpy as np

from ..numerics.backend import platform
from ..sampler.problem import Problem
from ..sampler.report import Draw
from ..system.memory import available_memory, check_room_for_draws
from .placement import Placement

# For each row: the numbers that a running chain needs besides its cells, and the bytes of the summaries.
SCRATCH_NUMBERS = 14
SUMMARY_BYTES = 120


def _host_dtype(name: str, shape: jax.ShapeDtypeStruct) -> np.dtype:
    """Positions in the data's units may have an offset that float32 cannot carry."""
    return np.dtype(float if name in ("means", "imputed") else shape.dtype)


def _device_memory(placement: Placement) -> int | None:
    stats = (placement.device or jax.local_devices()[0]).memory_stats() if platform() != "cpu" else None
    return stats["bytes_limit"] - stats["bytes_in_use"] if stats and "bytes_limit" in stats else None


def _check_work(problem: Problem, placement: Placement, num_chains: int, available: int) -> None:
    rows, columns = problem.data.matrix.shape
    work = num_chains * rows * (SCRATCH_NUMBERS + 2 * columns) * jnp.result_type(float).itemsize
    work //= placement.mesh.size if placement.mesh else 1
    on_device, summaries = _device_memory(placement), rows * (SUMMARY_BYTES + 24 * columns)
    if on_device is None:
        work *= len(placement.mesh.local_devices) if placement.mesh else 1
    for needed, free, where in [
        (work, available if on_device is None else on_device, "" if on_device is None else " on a device"),
        (summaries, available, ""),
    ]:
        if needed > free:
            raise MemoryError(
                f"{num_chains} chain(s) on {rows:,} rows need about {needed / 1e9:,.1f} GB{where}, and only "
                f"{free / 1e9:.1f} GB is free. Lower num_chains, pass more devices, or fit a random subset "
                "of the rows and label the rest with predict()."
            )


def empty_draws(problem: Problem, placement: Placement, num_chains: int, count: int) -> Draw:
    shapes, available = problem.draw_shapes(), available_memory()
    sizes = {name: s.size * _host_dtype(name, s).itemsize for name, s in shapes.sites.items()}
    needed = check_room_for_draws(sizes, num_chains * count, available)
    _check_work(problem, placement, num_chains, available - needed)
    return Draw(
        *(
            {name: np.empty((num_chains, count, *s.shape), _host_dtype(name, s)) for name, s in part.items()}
            for part in shapes
        )
    )
