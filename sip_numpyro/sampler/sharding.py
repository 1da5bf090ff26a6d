"""Running a chain's pure functions on several devices.

Every device runs the whole sweep on its own rows with the same random numbers, so nothing but the totals
inside ``Rows`` has to cross.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from ..model.prior import Prior
from ..numerics.rows import Rows
from ..numerics.shapes import Matrix, RandomKey
from ..system.arguments import is_traced
from .chain import Chain
from .report import Draw
from .transition import begin

EVERYWHERE = PartitionSpec()


def mesh_of(matrix: Any) -> Any:
    """The mesh over which the user has placed the data, or None."""
    if isinstance(matrix, np.ndarray):
        return None
    sharding = jax.typeof(matrix).sharding if is_traced(matrix) else matrix.sharding
    if not isinstance(sharding, NamedSharding) or sharding.mesh.size <= 1 or sharding.mesh.manual_axes:
        return None
    return sharding.mesh


def row_axes(mesh: Any) -> tuple[str, ...]:
    return () if mesh is None else tuple(mesh.axis_names)


def _spec(leading: tuple, rows: Any, is_by_row: bool) -> PartitionSpec:
    return PartitionSpec(*leading, rows) if is_by_row else PartitionSpec(*leading)


def chain_specs(rows: Any, *leading: str | None) -> Chain:
    """How a chain is split, given the mesh's axes for the rows and for any axes that come before them."""
    return Chain._make(_spec(leading, rows, name == "cells") for name in Chain._fields)


def site_specs(names: Iterable[str], rows: Any, *leading: str | None) -> dict[str, PartitionSpec]:
    return {name: _spec(leading, rows, name in ("allocations", "imputed")) for name in names}


def draw_specs(draw: Draw, rows: Any, *leading: str | None) -> Draw:
    return Draw(site_specs(draw.sites, rows, *leading), dict.fromkeys(draw.stats, PartitionSpec(*leading)))


def on_mesh(function: Callable, mesh: Any, in_specs: tuple, out_specs: Any) -> Callable:
    if mesh is None:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)


def with_rows(
    function: Callable, matrix: Any, mesh: Any, arguments: tuple, in_specs: tuple, out_specs: Any
) -> Any:
    """``function(rows, *arguments)``, where the user has placed the rows."""
    axes = row_axes(mesh)
    arguments, in_specs = (matrix, *arguments), (PartitionSpec(axes), *in_specs)
    if mesh is not None and mesh.explicit_axes:
        arguments = jax.tree.map(
            lambda spec, x: x if spec == EVERYWHERE else jax.reshard(x, NamedSharding(mesh, spec)),
            in_specs,
            arguments,
        )
    return on_mesh(lambda matrix, *rest: function(Rows.of(matrix, axes), *rest), mesh, in_specs, out_specs)(
        *arguments
    )


@partial(jax.jit, static_argnames="mesh")
def start_chain(
    key: RandomKey, matrix: Matrix, prior: Prior, given: dict, warmup_sweeps: int, mesh: Any
) -> Chain:
    """A chain that knows of no others, and so starts from a random number of clusters."""

    def start(rows: Rows, given: dict, shared: tuple) -> Chain:
        key, prior, warmup_sweeps = shared
        return begin(key, rows, prior, given, warmup_sweeps, jax.random.uniform(jax.random.fold_in(key, 2)))

    specs = site_specs(given, row_axes(mesh)), EVERYWHERE
    return with_rows(
        start, matrix, mesh, (given, (key, prior, warmup_sweeps)), specs, chain_specs(row_axes(mesh))
    )
