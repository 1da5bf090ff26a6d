"""The density of rounded cells and cells at a limit, and the update of the values behind them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...numerics.intervals import Interval
from ...numerics.metropolis import LogRatio, random_lengths
from ...numerics.random_numbers import RandomNumbers
from ...numerics.rows import Rows
from ...numerics.shapes import Index, PerRow, Scalar
from ...numerics.trees import where
from ..components import Atom, Row
from ..updates import Allocated, own_entries
from .cell_bounds import CellBounds
from .conditionals import Cells, Conditional, column_of, conditional, own_margins, residuals_of, with_column
from .density import Margins, NormalDensity

LONGEST_STEP = 2.0


class NormalCensoring(NamedTuple):
    family: NormalDensity
    bounds: CellBounds

    def within_bounds(self, exact: Rows, observed: Rows) -> Rows:
        values = jnp.clip(exact.blocks, *self.bounds.ends(observed.blocks))
        return observed.with_blocks(jnp.where(jnp.isnan(observed.blocks), observed.blocks, values))

    def log_density(self, atom: Atom, row: Row) -> Scalar:
        ends = jnp.concatenate(self.bounds.ends(row[:, None]), 1).T
        finite, is_exact = jnp.isfinite(ends), ends[0] == ends[1]
        residuals = self.family.transform(self.family.margins(atom), jnp.where(finite, ends, 0.0))
        lower, upper = jnp.where(finite, residuals.value, ends)
        covariance = self.family.covariance_matrix(atom)
        log_mass = self.family.log_box(covariance, lower, jnp.where(is_exact, lower, upper))
        return log_mass + residuals.log_slope[0].sum(where=is_exact)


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
    family: NormalDensity, ends: Float[Array, "2 blocks length"], margins: Margins, given: Conditional
) -> tuple[Interval, PerRow]:
    """Each cell's interval in standard units, and its log probability; or its log density, if it is exact."""
    finite = jnp.isfinite(ends)
    residuals = family.transform(margins, jnp.where(finite, ends, 0.0))
    interval = Interval.of(*jnp.where(finite, (residuals.value - given.mean) / given.spread, ends))
    log_density = given.log_density(residuals.value[0]) + residuals.log_slope[0]
    interval = jax.lax.optimization_barrier(interval)
    return interval, jnp.where(ends[0] == ends[1], log_density, interval.log_mass())


def update_censored_cells(
    rng: RandomNumbers, state: Allocated, family: NormalDensity
) -> tuple[Allocated, Scalar]:
    """For each censored column d in turn: a step of every component, and then the column's values.

    Given those values a cluster could hardly move, least of all one beyond a limit. So the step has them
    integrated out, and they are then drawn from their truncated normal conditionals (Geweke 1991).

    Target:   the prior times prod_i P(y_id in its interval | the row's other values).
    Proposal: the column's width times exp(u), where the structure allows that, and its location shifted in
              proportion to the geometric mean of the two widths. Both steps are symmetric.
    Ratio:    that of the target, times the Jacobian exp((d + 1) u) for a group of d columns.
    """
    assert family.cell_bounds is not None
    rows, labels, count = state.rows, state.labels, len(family.cell_bounds.columns)
    bounds = family.cell_bounds.ends(state.observed.blocks)
    weights = family.draw_row_weights(rng.key(), state)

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
        jnp.array(family.cell_bounds.columns, jnp.int32),
        lengths
        * np.array([[1.0], [0.5 * family.covariance.has_own_scales]])
        * rng.normal(count, 2, state.capacity),
        rng.uniform(count, state.capacity, 1),
        rows.uniform(rng.key(), count),
    )
    end, rates = jax.lax.scan(visit, Progress(state.atoms, rows.blocks, residuals_of(family, state)), visits)
    return state._replace(atoms=end.atoms, rows=rows.with_blocks(end.values), statistics=None), rates.mean()
