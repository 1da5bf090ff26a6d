"""The pure functions of one chain: its start and its draws. ``fit`` and ``SIPKernel`` both run these."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..model import labelling
from ..model.binding import Data
from ..model.prior import Prior
from ..model.state import Mixture
from ..moves.allocations import Allocations
from ..moves.move import State
from ..numerics.backend import in_full_precision
from ..numerics.random_numbers import RandomNumbers
from ..numerics.rows import Rows
from ..numerics.shapes import Index, Matrix, RandomKey, Scalar
from ..numerics.trees import put
from ..system.arguments import namespace_of
from .chain import Chain, Plan
from .recipe import Context, can_hold
from .report import Draw, parameter_sites, report
from .start import start_mixture
from .sweep import Held, Outcome, sweep


class Pace(NamedTuple):
    """How far to advance. Each sweep's key comes from its number, so rounds of any length agree."""

    draws: Any
    sweeps: Any  # for each draw
    hold: Any  # draws that share their allocations; it divides ``draws``
    has_trajectories: Any = True


def _with_known_labels(rows: Rows, prior: Prior) -> tuple[Rows, Prior]:
    rows = rows.with_known_labels(bool(prior.num_known))
    return rows, prior.for_rows(rows)


@in_full_precision
def begin(
    key: RandomKey, rows: Rows, prior: Prior, given: dict, warmup_sweeps: Index | int, breadth: Scalar
) -> Chain:
    rows, prior = _with_known_labels(rows, prior)
    mixture = start_mixture(
        RandomNumbers(key, prior.capacity * (prior.family.location_size + 2)), rows, prior, given, breadth
    )
    cells = jnp.nan_to_num(rows.matrix()) if prior.family.censoring else None
    return Chain.new(mixture, warmup_sweeps, mixture.size, cells)


@in_full_precision
def advance(
    key: RandomKey, chain: Chain, rows: Rows, prior: Prior, pace: Pace, plan: Plan, most_draws: int
) -> tuple[Chain, Draw]:
    """The state after ``pace.draws`` draws, and those draws at the start of arrays of ``most_draws``.

    A draw's extra fields are the averages over its sweeps.
    """
    rows, prior = _with_known_labels(rows, prior)
    context = Context.of(rows, prior, plan)._replace(
        has_trajectories=jnp.asarray(pace.has_trajectories, bool)
    )
    describe = jax.jit(partial(report, rows=rows, prior=prior, plan=plan), inline=True)  # traced once

    def draw(index: Index, carry: tuple[Chain, Outcome, Draw]) -> tuple[Chain, Outcome, Draw]:
        chain, last, draws = carry
        held = Held(last, index % pace.hold, pace.hold) if can_hold(prior, plan) else None

        def step(_: Index, carry: tuple[Chain, Outcome]) -> tuple[Chain, Outcome]:
            chain, so_far = carry
            chain, outcome = sweep(jax.random.fold_in(key, chain.sweeps_done), chain, context, held)
            fields = jax.tree.map(lambda total, new: total + new / pace.sweeps, so_far.fields, outcome.fields)
            return chain, outcome._replace(fields=fields)

        chain, outcome = jax.lax.fori_loop(0, pace.sweeps, step, (chain, last._replace(fields=blank.fields)))
        return chain, outcome, put(draws, index, describe(chain.mixture, outcome))

    blank = Outcome.blank(chain.mixture, context)
    shapes = describe.eval_shape(chain.mixture, blank)
    draws = jax.tree.map(lambda shape: jnp.zeros((most_draws, *shape.shape), shape.dtype), shapes)
    chain, _, draws = jax.lax.fori_loop(0, pace.draws, draw, (chain, blank, draws))
    return chain, draws


@jax.jit
def describe_start(key: RandomKey, mixture: Mixture, matrix: Matrix, prior: Prior) -> dict[str, Array]:
    """The sites of a mixture that no sweep has touched yet."""
    rows, prior = _with_known_labels(
        Rows.of(jnp.nan_to_num(matrix) if prior.family.user_code is None else matrix), prior
    )
    labels = Allocations()(RandomNumbers(key, 0), State.of(mixture, rows, prior), prior).labels
    sites = parameter_sites(mixture, prior)
    if prior.has_own_rates:
        sites |= labelling.sites(sites["weights"], labelling.shares_given(prior.label_counts(rows)).mean)
    return {**sites, "allocations": rows.flatten(labels)}


def in_data_units(draw: Draw, data: Data, prior: Prior) -> Draw:
    """The draws in the units of the data. They may have leading axes, and NumPy stays NumPy."""
    matrix, units = data.matrix, data.units
    sites, stats = prior.family.sites.restore(draw.sites, units), dict(draw.stats)
    xp = namespace_of(matrix)
    if "imputed" in sites:
        size = {} if xp is np else {"size": sites["imputed"].shape[-1]}
        _, columns = xp.nonzero(xp.isnan(matrix), **size)
        exact = xp.take(units.center, columns) + xp.take(units.scale, columns) * sites["imputed"]
        sites["imputed"] = data.columns.recorded(exact, columns)
    of_rows = len(matrix) * xp.log(units.scale).sum() - data.log_slope
    of_parameters = prior.family.sites.log_jacobian(units, sites.get("num_components", prior.fixed_size))
    stats["log_joint"] = stats["log_joint"] - of_rows - of_parameters
    stats["log_rows"] = stats["log_rows"] - of_rows
    return Draw(sites, stats)
