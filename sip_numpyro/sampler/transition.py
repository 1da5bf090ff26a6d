"""Starting a chain and advancing it by one draw, on one device or with the rows split over many."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from ..distributions.arguments import is_traced
from ..families.parts import is_coarse
from ..model.binding import Data
from ..model.prior import Prior
from ..model.state import Mixture
from ..moves.allocations import Allocations
from ..moves.move import State
from ..numerics.noise import with_noise
from ..numerics.rows import Rows
from ..numerics.shapes import Flag, Index, Matrix, RandomKey, Scalar
from .chain import Chain, Plan
from .recipe import most_growth
from .report import Draw, parameter_sites, report
from .start import start_mixture
from .sweep import Swept, sweep


def mesh_of(matrix: Any) -> Any:
    """The mesh over which the user has placed the data, or None."""
    if isinstance(matrix, np.ndarray):
        return None
    sharding = jax.typeof(matrix).sharding if is_traced(matrix) else matrix.sharding
    if not isinstance(sharding, NamedSharding) or sharding.mesh.size <= 1 or sharding.mesh.manual_axes:
        return None
    return sharding.mesh


def row_sharding(mesh: Any) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(tuple(mesh.axis_names)))


def begin(
    key: RandomKey, rows: Rows, prior: Prior, given: dict, warmup_sweeps: Index | int, breadth: Scalar
) -> Chain:
    mixture = with_noise(key, lambda noise: start_mixture(noise, rows, prior, given, breadth))
    cells = jnp.nan_to_num(rows.matrix()) if is_coarse(prior.family) else None
    return Chain.new(mixture, warmup_sweeps, mixture.size, cells)


def is_narrowed(prior: Prior) -> bool:
    return prior.random_size and prior.capacity < len(prior.log_size_base)


def has_room(chain: Chain, prior: Prior) -> Flag:
    """Whether a sweep in these slots has the same law as in all that the prior allows."""
    if not is_narrowed(prior):
        return jnp.bool(True)
    return chain.mixture.size + most_growth(prior) < prior.capacity


def advance(
    key: RandomKey, chain: Chain, rows: Rows, prior: Prior, plan: Plan, sweeps: Index | int
) -> tuple[Chain, Draw]:
    """One draw, after that many ``sweeps`` or once room runs out. The moves' extra fields are averages."""

    @partial(jax.jit, inline=True)
    def step(key: RandomKey, chain: Chain) -> tuple[Swept, Scalar]:
        return with_noise(key, lambda noise: (sweep(noise, chain, rows, prior, plan), noise.uniform()))

    def goes_on(carry: tuple[Index, Swept, Scalar]) -> Flag:
        return (carry[0] < sweeps) & has_room(carry[1].chain, prior)

    def averaged(carry: tuple[Index, Swept, Scalar]) -> tuple[Index, Swept, Scalar]:
        index, last, _ = carry
        (chain, outcome), uniform = step(jax.random.fold_in(key, index), last.chain)
        info = jax.tree.map(lambda total, new: total + new / sweeps, last.outcome.info, outcome.info)
        return index + 1, Swept(chain, outcome._replace(info=info)), uniform

    if isinstance(sweeps, int) and sweeps == 1:
        swept, uniform = step(key, chain)
    else:
        blank, uniform = jax.tree.map(jnp.zeros_like, step.eval_shape(key, chain))
        _, swept, uniform = jax.lax.while_loop(
            goes_on, averaged, (jnp.int32(0), blank._replace(chain=chain), uniform)
        )
    return swept.chain, report(uniform, swept.chain.mixture, swept.outcome, rows, prior, plan)


def with_rows(
    function: Callable[..., Any], matrix: Any, mesh: Any, shared: Any, per_row: dict
) -> tuple[Any, dict]:
    """Call ``function(rows, shared, per_row)``, which returns such a pair again, where the rows are.

    Every device runs the whole sweep on its own rows with the same random numbers, so nothing but the
    totals inside ``Rows`` has to cross.
    """
    if mesh is None:
        return function(Rows.of(matrix), shared, per_row)
    axes = tuple(mesh.axis_names)
    split, whole = row_sharding(mesh).spec, PartitionSpec()
    if mesh.explicit_axes:
        matrix, per_row = jax.reshard((matrix, per_row), row_sharding(mesh))
    return jax.shard_map(
        lambda matrix, shared, per_row: function(Rows.of(matrix, axes), shared, per_row),
        mesh=mesh,
        in_specs=(split, whole, split),
        out_specs=(whole, split),
        check_vma=False,
    )(matrix, shared, per_row)


@partial(jax.jit, static_argnames="mesh")
def start_chain(
    key: RandomKey, matrix: Matrix, prior: Prior, given: dict, warmup_sweeps: int, mesh: Any
) -> Chain:
    """A chain that knows of no others, and so starts from a random number of clusters."""

    def start(rows: Rows, shared: tuple, per_row: dict) -> tuple[Any, dict]:
        key, prior, given, warmup_sweeps = shared
        breadth = jax.random.uniform(jax.random.fold_in(key, 2))
        chain = begin(key, rows, prior, {**given, **per_row}, warmup_sweeps, breadth)
        return chain._replace(cells=None), {"cells": chain.cells}

    per_row = {name: value for name, value in given.items() if name == "allocations"}
    others = {name: value for name, value in given.items() if name != "allocations"}
    chain, per_row = with_rows(start, matrix, mesh, (key, prior, others, warmup_sweeps), per_row)
    return chain._replace(**per_row)


@jax.jit
def describe_start(key: RandomKey, mixture: Mixture, matrix: Matrix, prior: Prior) -> dict[str, Array]:
    """The sites of a mixture that no sweep has touched yet."""
    rows = Rows.of(jnp.nan_to_num(matrix))
    labels = with_noise(key, lambda noise: Allocations()(noise, State(mixture, rows), prior)).state.labels
    return {**parameter_sites(mixture, prior), "allocations": rows.flatten(labels)}


def advance_on(
    key: RandomKey, chain: Chain, matrix: Any, prior: Prior, plan: Plan, mesh: Any
) -> tuple[Chain, Draw]:
    def step(rows: Rows, shared: tuple, per_row: dict) -> tuple[Any, dict]:
        key, chain, prior = shared
        chain, draw = advance(key, chain._replace(**per_row), rows, prior, plan, plan.sweeps_per_draw)
        per_row = {"allocations": draw.sites.pop("allocations")} if plan.store_allocations else {}
        return (chain._replace(cells=None), draw), {**per_row, "cells": chain.cells}

    shared = key, chain._replace(cells=None), prior
    (chain, draw), per_row = with_rows(step, matrix, mesh, shared, {"cells": chain.cells})
    return chain._replace(cells=per_row.pop("cells")), draw._replace(sites={**draw.sites, **per_row})


def in_data_units(draw: Draw, data: Data, prior: Prior) -> Draw:
    """Draws may have leading axes. NumPy draws stay in NumPy."""
    matrix, units = data.matrix, data.units
    sites, stats = prior.family.restore_sites(draw.sites, units), dict(draw.stats)
    xp: Any = np if isinstance(matrix, np.ndarray) else jnp
    if "imputed" in sites:
        size = {} if xp is np else {"size": sites["imputed"].shape[-1]}
        _, columns = xp.nonzero(xp.isnan(matrix), **size)
        exact = xp.take(units.center, columns) + xp.take(units.scale, columns) * sites["imputed"]
        sites["imputed"] = data.columns.observed(exact, columns)
    of_rows = len(matrix) * xp.log(units.scale).sum()
    of_parameters = prior.family.log_unit_jacobian(units, sites.get("num_components", prior.capacity))
    stats["log_joint"] = stats["log_joint"] - of_rows - of_parameters
    stats["log_rows"] = stats["log_rows"] - of_rows
    return Draw(sites, stats)
