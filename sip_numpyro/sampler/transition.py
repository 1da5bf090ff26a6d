"""Starting a chain and advancing it by one draw, on one device or with the rows split over many."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from ..distributions.arguments import is_traced
from ..model.noise import with_noise
from ..model.prior import Prior
from ..model.rows import Rows
from ..model.state import Mixture
from ..model.units import Units
from .allocations import allocate
from .report import Draw, parameter_sites, report
from .start import start_mixture
from .sweep import Chain, Outcome, Plan, new_chain, sweep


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


def advance(key: Array, chain: Chain, rows: Rows, prior: Prior, plan: Plan) -> tuple[Chain, Draw]:
    @partial(jax.jit, inline=True)
    def step(key: Array, chain: Chain) -> tuple[Chain, Outcome, Array]:
        return with_noise(key, lambda noise: (*sweep(noise, chain, rows, prior, plan), noise.uniform()))

    def averaged(index: Array, carry: tuple[Chain, Outcome, Array]) -> tuple[Chain, Outcome, Array]:
        chain, outcome, uniform = step(jax.random.fold_in(key, index), carry[0])
        stats = {
            name: carry[1].stats[name] + value / plan.sweeps_per_draw for name, value in outcome.stats.items()
        }
        return chain, outcome._replace(stats=stats), uniform

    if plan.sweeps_per_draw == 1:
        chain, outcome, uniform = step(key, chain)
    else:
        blank = jax.tree.map(jnp.zeros_like, step.eval_shape(key, chain)[1:])
        chain, outcome, uniform = jax.lax.fori_loop(0, plan.sweeps_per_draw, averaged, (chain, *blank))
    return chain, report(uniform, chain.mixture, outcome, rows, prior, plan)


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
def start_chain(key: Array, matrix: Array, prior: Prior, given: dict, warmup_sweeps: int, mesh: Any) -> Chain:
    def start(rows: Rows, shared: tuple, per_row: dict) -> tuple[Any, dict]:
        key, prior, given = shared
        return with_noise(key, lambda noise: start_mixture(noise, rows, prior, {**given, **per_row})), {}

    per_row = {name: value for name, value in given.items() if name == "allocations"}
    others = {name: value for name, value in given.items() if name != "allocations"}
    return new_chain(
        with_rows(start, matrix, mesh, (key, prior, others), per_row)[0], jnp.asarray(warmup_sweeps)
    )


@jax.jit
def describe_start(key: Array, mixture: Mixture, matrix: Array, prior: Prior) -> dict[str, Array]:
    """The sites of a mixture that no sweep has touched yet."""
    rows = Rows.of(jnp.nan_to_num(matrix))
    labels = with_noise(key, lambda noise: allocate(noise, mixture, rows, prior.family))
    return {**parameter_sites(mixture, prior), "allocations": rows.flatten(labels)}


def advance_on(
    key: Array, chain: Chain, matrix: Any, prior: Prior, plan: Plan, mesh: Any
) -> tuple[Chain, Draw]:
    def step(rows: Rows, shared: tuple, _: dict) -> tuple[Any, dict]:
        key, chain, prior = shared
        chain, draw = advance(key, chain, rows, prior, plan)
        per_row = {"allocations": draw.sites.pop("allocations")} if plan.store_allocations else {}
        return (chain, draw), per_row

    (chain, draw), per_row = with_rows(step, matrix, mesh, (key, chain, prior), {})
    return chain, draw._replace(sites={**draw.sites, **per_row})


def in_data_units(draw: Draw, units: Units, matrix: Any, prior: Prior) -> Draw:
    """Draws may have leading axes. NumPy draws stay in NumPy."""
    sites, stats = units.restore_sites(draw.sites), dict(draw.stats)
    xp: Any = np if isinstance(matrix, np.ndarray) else jnp
    if "imputed" in sites:
        size = {} if xp is np else {"size": sites["imputed"].shape[-1]}
        columns = xp.nonzero(xp.isnan(matrix), **size)[1]
        sites["imputed"] = xp.take(units.center, columns) + xp.take(units.scale, columns) * sites["imputed"]
    # The Jacobian of the rows, and of each component's mean and covariance.
    per_component = 2 + getattr(prior.family, "groups", (0, 0))[1]
    powers = len(matrix) + per_component * sites.get("num_components", prior.capacity)
    stats["log_joint"] = stats["log_joint"] - powers * xp.log(units.scale).sum()
    stats["log_rows"] = stats["log_rows"] - len(matrix) * xp.log(units.scale).sum()
    return Draw(sites, stats)
