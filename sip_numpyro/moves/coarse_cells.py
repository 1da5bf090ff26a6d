"""The exact values behind rounded and censored cells, one column at a time (Geweke 1991).

Given those values a cluster could hardly move, least of all one that lies beyond a limit. So each visit first
integrates the column's values out, and lets every component's location and width in it take a random step.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..families.components import Atom
from ..families.parts import HasCore, HasParts, Margins, own_entries
from ..model.prior import Prior
from ..numerics.intervals import Interval
from ..numerics.noise import Noise
from ..numerics.rows import Rows
from ..numerics.shapes import Index, PerRow, Scalar
from ..numerics.trees import where
from .conditionals import Cells, Conditional, column_of, conditional, own_margins, residuals_of, with_column
from .move import LogRatio, Move, State, Step, random_lengths
from .repulsion import accept_in_turn

LONGEST_STEP = 2.0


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
    part: HasCore, ends: Float[Array, "2 blocks length"], margins: Margins, given: Conditional
) -> tuple[Interval, PerRow]:
    """Each cell's interval in standard units, and its log probability; or its log density, if it is exact."""
    finite = jnp.isfinite(ends)
    residuals = part.straighten(margins, jnp.where(finite, ends, 0.0))
    interval = Interval.of(*jnp.where(finite, (residuals.value - given.mean) / given.spread, ends))
    log_density = given.log_density(residuals.value[0]) + residuals.log_slope[0]
    interval = jax.lax.optimization_barrier(interval)
    return interval, jnp.where(ends[0] == ends[1], log_density, interval.log_mass())


@dataclasses.dataclass(frozen=True)
class CoarseCells(Move):
    seen: Rows  # the part's columns, as they were observed

    class Info(NamedTuple):
        accept_coarse_cells: Scalar

    @classmethod
    def of(cls, family: HasParts, part: HasCore, rows: Rows | None) -> "CoarseCells":
        return cls(rows and rows.with_blocks(family.cells_of(part, rows.blocks)))  # type: ignore[arg-type]

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        mixture, rows, labels = state.mixture, state.rows, state.labels
        part: HasCore = prior.family_at(mixture)
        start, bounds, count = (
            mixture.components.atom,
            part.bounds(self.seen.blocks),
            len(part.coarse_columns),
        )
        weights = part.row_weights(noise.key(), start, labels, rows)

        def visit(old: Progress, inputs: Visit) -> tuple[Progress, Scalar]:
            column, (shift, log_factor), uniform, quantiles = inputs
            ends, here = jnp.stack(column_of(bounds, column)), jnp.arange(part.location_size) == column
            given = conditional(part, old.atoms, labels, old.residuals, column)
            given = given if weights is None else given._replace(spread=given.spread / jnp.sqrt(weights))

            # The step is in the geometric mean of the old and the new width, and so is symmetric.
            width = jax.lax.rsqrt(column_of(column_of(jax.vmap(part.precision)(old.atoms), column), column))
            atoms, log_jacobian = jax.vmap(part.stretched)(old.atoms, here * log_factor[:, None])
            shift = here * (shift * width * jnp.exp(log_factor / 2))[:, None]
            atoms = atoms._replace(location=atoms.location + shift)
            factors = own_entries(jnp.exp(log_factor), labels)
            before = own_margins(part, old.atoms, labels, column), given
            after = own_margins(part, atoms, labels, column), jax.tree.map(lambda x: x * factors, given)
            old_interval, old_cells = _score(part, ends, *before)
            new_interval, new_cells = _score(part, ends, *after)

            log_prior = jax.vmap(
                lambda atom: part.log_prior(atom.params) - mixture.zeta * (atom.location**2).sum() / 2
            )
            ratio = LogRatio(
                prior=log_prior(atoms) - log_prior(old.atoms),
                likelihood=state.sum_by_slot(new_cells - old_cells),
                jacobian=log_jacobian,
            )
            accepted = accept_in_turn(mixture.with_atoms(old.atoms), atoms.location, ratio, uniform).accepted[
                :, 0
            ]

            moved = own_entries(accepted, labels)
            margins, given, interval = where(moved, (*after, new_interval), (*before, old_interval))
            standard = jax.lax.optimization_barrier(
                jax.lax.optimization_barrier(interval).quantile(quantiles)
            )
            drawn = part.bend(margins, given.mean + given.spread * standard)
            values = jnp.where(jnp.isfinite(drawn), jnp.clip(drawn, *ends), column_of(old.values, column))
            new = Progress(
                where(accepted, atoms, old.atoms),
                with_column(old.values, column, values),
                with_column(old.residuals, column, part.straighten(margins, values).value),
            )
            return new, accepted.sum().astype(float) / mixture.size

        shape = (count, 1, mixture.capacity)
        lengths = random_lengths(noise, shape, 1.5 / jnp.sqrt(state.counts + 1), LONGEST_STEP)
        visits = Visit(
            jnp.array(part.coarse_columns, jnp.int32),
            lengths * np.array([[1.0], [0.5]]) * noise.normal(count, 2, mixture.capacity),
            noise.uniform(count, mixture.capacity, 1),
            rows.uniform(noise.key(), count),
        )
        end, rates = jax.lax.scan(
            visit, Progress(start, rows.blocks, residuals_of(part, start, labels, rows)), visits
        )
        return Step(
            State(mixture.with_atoms(end.atoms), rows.with_blocks(end.values), labels),
            self.Info(rates.mean()),
        )
