"""Rounded cells and cells at a limit, which say only that a value lies in an interval."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...numerics.intervals import Interval
from ...numerics.metropolis import LogRatio, random_lengths
from ...numerics.random_numbers import RandomNumbers
from ...numerics.shapes import Index, PerRow, Scalar
from ...numerics.trees import where
from ...system.arguments import namespace_of
from ...tables.columns import Columns
from ...tables.transforms import by_column, ranges
from ...tables.units import Units
from ..components import Atom
from ..updates import Allocated, own_entries
from .conditionals import (
    Cells,
    Conditional,
    Margins,
    column_of,
    conditional,
    own_margins,
    residuals_of,
    with_column,
)

if TYPE_CHECKING:
    from .normal import Normal

LONGEST_STEP = 2.0
STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Censoring:
    at_limits: Float[Any, "2 D"]  # what the cells at the floors and at the ceilings hold
    thresholds: Float[Any, "2 D"]  # the values behind those cells lie beyond these
    steps: Float[Any, " D"]  # in the data's units, or 0
    units: Units
    columns: tuple[int, ...] = dataclasses.field(metadata=STATIC)  # those that are censored
    transforms: tuple[str | None, ...] = dataclasses.field(metadata=STATIC)  # of those that have steps

    @classmethod
    def of(cls, columns: Columns) -> "Censoring | None":
        if not any(columns.is_censored):
            return None
        xp, half = (
            namespace_of(columns.floors, columns.ceilings, columns.lowest, columns.highest),
            columns.steps / 2,
        )
        limits = xp.stack([columns.floors, columns.ceilings])
        at_limits, thresholds = (
            xp.where(xp.isfinite(limits), columns.transformed(ends), limits)
            for ends in (limits, limits + np.stack([half, -half]))
        )
        transforms = tuple(
            name if step else None for name, step in zip(columns.transforms, half, strict=True)
        )
        censored = tuple(np.flatnonzero(columns.is_censored).tolist())
        return cls(at_limits, thresholds, columns.steps, Units.identity(columns.width), censored, transforms)

    def in_units(self, units: Units) -> "Censoring":
        at_limits, thresholds = units.standardize(self.at_limits), units.standardize(self.thresholds)
        return dataclasses.replace(self, at_limits=at_limits, thresholds=thresholds, units=units)

    def _intervals(self, cells: Float[Array, "... D"]) -> tuple[Array, Array]:
        half = jnp.asarray(self.steps / 2, float)
        ends = cells - half / self.units.scale, cells + half / self.units.scale
        if not any(self.transforms):
            return ends
        recorded = by_column("inverse", self.transforms, self.units.restore(cells))
        lower, upper = (
            self.units.standardize(
                by_column("forward", self.transforms, jnp.clip(end, *ranges(self.transforms)))
            )
            for end in (recorded - half, recorded + half)
        )
        is_transformed = np.array([name is not None for name in self.transforms])
        return jnp.where(is_transformed, lower, ends[0]), jnp.where(is_transformed, upper, ends[1])

    def bounds(self, block: Float[Array, "... D length"]) -> tuple[Array, Array]:
        """The ends of the values behind observed cells: equal for an exact cell, infinite for a NaN."""
        lower, upper = (end.mT for end in self._intervals(block.mT))
        (floors, ceilings), (below, above) = (
            jnp.asarray(x, float)[..., None] for x in (self.at_limits, self.thresholds)
        )
        # A cell at a limit may have been standardised in another order of operations than the limit.
        slack = (
            4 * jnp.finfo(block.dtype).eps * jnp.abs(block) + jnp.minimum(upper - block, block - lower) / 100
        )
        is_low, is_high = block - slack <= floors, block + slack >= ceilings
        lower, upper = jnp.where(is_high, above, lower), jnp.where(is_low, below, upper)
        is_missing = jnp.isnan(block)
        return jnp.where(is_low | is_missing, -jnp.inf, lower), jnp.where(
            is_high | is_missing, jnp.inf, upper
        )


class Visit(NamedTuple):
    column: Index
    steps: Float[Array, "2 K"]  # of the location in units of the width, and of the log width
    uniform: Float[Array, "K 1"]
    quantiles: PerRow


class Progress(NamedTuple):
    atoms: Atom
    values: Cells
    residuals: Cells


def _score(
    family: "Normal", ends: Float[Array, "2 blocks length"], margins: Margins, given: Conditional
) -> tuple[Interval, PerRow]:
    """Each cell's interval in standard units, and its log probability; or its log density, if it is exact."""
    finite = jnp.isfinite(ends)
    residuals = family.transform(margins, jnp.where(finite, ends, 0.0))
    interval = Interval.of(*jnp.where(finite, (residuals.value - given.mean) / given.spread, ends))
    log_density = given.log_density(residuals.value[0]) + residuals.log_slope[0]
    interval = jax.lax.optimization_barrier(interval)
    return interval, jnp.where(ends[0] == ends[1], log_density, interval.log_mass())


def update_censored_cells(rng: RandomNumbers, state: Allocated, family: "Normal") -> tuple[Allocated, Scalar]:
    """For each censored column d in turn: a step of every component, and then the column's values.

    Given those values a cluster could hardly move, least of all one beyond a limit. So the step has them
    integrated out, and they are then drawn from their truncated normal conditionals (Geweke 1991).

    Target:   the prior times prod_i P(y_id in its interval | the row's other values).
    Proposal: the column's width times exp(u), where the structure allows that, and its location shifted in
              proportion to the geometric mean of the two widths. Both steps are symmetric.
    Ratio:    that of the target, times the Jacobian exp((d + 1) u) for a group of d columns.
    """
    assert family.censoring is not None
    rows, labels, count = state.rows, state.labels, len(family.censoring.columns)
    bounds, weights = (
        family.censoring.bounds(state.observed.blocks),
        family.draw_row_weights(rng.key(), state),
    )

    @jax.vmap
    def log_prior(atom: Atom) -> Scalar:
        return family.log_prior(atom.params) - state.zeta * (atom.location**2).sum() / 2

    def visit(old: Progress, inputs: Visit) -> tuple[Progress, Scalar]:
        column, (shift, log_factor), uniform, quantiles = inputs
        ends, here = jnp.stack(column_of(bounds, column)), jnp.arange(family.location_size) == column
        given = conditional(family, old.atoms, labels, old.residuals, column)
        given = given if weights is None else given._replace(spread=given.spread / jnp.sqrt(weights))

        width = jax.lax.rsqrt(column_of(column_of(jax.vmap(family.precision)(old.atoms), column), column))
        atoms, log_jacobian = jax.vmap(family.stretched)(old.atoms, here * log_factor[:, None])
        atoms = atoms._replace(
            location=atoms.location + here * (shift * width * jnp.exp(log_factor / 2))[:, None]
        )
        factors = own_entries(jnp.exp(log_factor), labels)
        before = own_margins(family, old.atoms, labels, column), given
        after = own_margins(family, atoms, labels, column), jax.tree.map(lambda x: x * factors, given)
        old_interval, old_cells = _score(family, ends, *before)
        new_interval, new_cells = _score(family, ends, *after)
        ratio = LogRatio(
            prior=log_prior(atoms) - log_prior(old.atoms),
            likelihood=state.sum_by_slot(new_cells - old_cells),
            jacobian=log_jacobian,
        )
        accepted = state._replace(atoms=old.atoms).accept_in_turn(atoms.location, ratio, uniform)[:, 0]

        moved = own_entries(accepted, labels)
        margins, given, interval = where(moved, (*after, new_interval), (*before, old_interval))
        standard = jax.lax.optimization_barrier(jax.lax.optimization_barrier(interval).quantile(quantiles))
        drawn = family.inverse_transform(margins, given.mean + given.spread * standard)
        values = jnp.where(jnp.isfinite(drawn), jnp.clip(drawn, *ends), column_of(old.values, column))
        new = Progress(
            where(accepted, atoms, old.atoms),
            with_column(old.values, column, values),
            with_column(old.residuals, column, family.transform(margins, values).value),
        )
        return new, state.share_of(accepted)

    lengths = random_lengths(rng, (count, 1, state.capacity), 1.5 / jnp.sqrt(state.counts + 1), LONGEST_STEP)
    visits = Visit(
        jnp.array(family.censoring.columns, jnp.int32),
        lengths * np.array([[1.0], [0.5 * family.has_own_scales]]) * rng.normal(count, 2, state.capacity),
        rng.uniform(count, state.capacity, 1),
        rows.uniform(rng.key(), count),
    )
    end, rates = jax.lax.scan(visit, Progress(state.atoms, rows.blocks, residuals_of(family, state)), visits)
    return state._replace(atoms=end.atoms, rows=rows.with_blocks(end.values), statistics=None), rates.mean()
