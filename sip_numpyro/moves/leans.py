"""The shape of skewed components: random walks of each column's leans, and of one column's shared power."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..families.components import Atom
from ..families.parts import Leans, Margins, own_entries
from ..model.prior import Prior
from ..numerics.noise import Noise, to_index
from ..numerics.shapes import Index, PerRow, PerSlot, Scalar
from ..numerics.trees import where
from .conditionals import Cells, Conditional, column_of, conditional, own_margins, residuals_of, with_column
from .move import LogRatio, Move, State, Step, random_lengths

# A step in a lean, times the column's scale and the root of the rows. A sharp end of the short tail needs the
# least.
SHORTEST_STEP, LONGEST_STEP = 0.2, 3.0
POWER_STEP = 0.3


def _gains(
    part: Leans, old: Margins, new: Margins, given: Conditional, cells: PerRow
) -> tuple[PerRow, PerRow]:
    """Each cell's change in log density, and its new residual."""
    before, after = part.straighten(old, cells), part.straighten(new, cells)
    gains = (
        given.log_density(after.value) - given.log_density(before.value) + after.log_slope - before.log_slope
    )
    return gains, after.value


class Lean(Move):
    class Info(NamedTuple):
        accept_skews: Scalar

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        mixture, rows, labels = state.mixture, state.rows, state.labels
        part: Leans = prior.family_at(mixture)
        start, width = mixture.components.atom, part.location_size
        scales = part.scales(start.params)

        def visit(carry: tuple[Atom, Cells], inputs: tuple[Index, PerSlot, PerSlot]) -> tuple[tuple, Scalar]:
            (old, residuals), (column, steps, uniform) = carry, inputs
            leans = part.margins(old).lean
            new_leans = leans + (jnp.arange(width) == column) * steps[:, None]
            new = part.with_leans(old, new_leans)
            gains, straightened = _gains(
                part,
                own_margins(part, old, labels, column),
                own_margins(part, new, labels, column),
                conditional(part, old, labels, residuals, column),
                column_of(rows.blocks, column),
            )
            accepted = mixture.live & LogRatio(
                prior=column_of(
                    part.log_lean_priors(new_leans, scales) - part.log_lean_priors(leans, scales), column
                ),
                likelihood=state.sum_by_slot(gains),
            ).accepts(uniform)
            kept = jnp.where(own_entries(accepted, labels), straightened, column_of(residuals, column))
            rate = accepted.sum().astype(float) / mixture.size
            return (where(accepted, new, old), with_column(residuals, column, kept)), rate

        shape = (width, mixture.capacity)
        steps = random_lengths(noise, shape, SHORTEST_STEP, LONGEST_STEP) / (
            scales.T * jnp.sqrt(state.counts + 1)
        )
        inputs = jnp.arange(width), steps * noise.normal(*shape), noise.uniform(*shape)
        (atoms, residuals), rates = jax.lax.scan(
            visit, (start, residuals_of(part, start, labels, rows)), inputs
        )
        state = state._replace(mixture=mixture.with_atoms(atoms))
        shared = {**mixture.shared, "skew_powers": self._power(noise, state, prior, residuals)}
        return Step(state._replace(mixture=state.mixture._replace(shared=shared)), self.Info(rates.mean()))

    @staticmethod
    def _power(noise: Noise, state: State, prior: Prior, residuals: Cells) -> Array:
        mixture, rows, labels, atoms = state.mixture, state.rows, state.labels, state.mixture.components.atom
        part: Leans = prior.family_at(mixture)
        column, old = to_index(noise.uniform(), part.location_size), mixture.shared["skew_powers"]
        step = random_lengths(noise, (), 1 / jnp.sqrt(rows.total_count + 20.0), POWER_STEP) * noise.normal()
        new, margins = old + step * (jnp.arange(len(old)) == column), own_margins(part, atoms, labels, column)
        gains, _ = _gains(
            part,
            margins,
            margins._replace(power=margins.power + step),
            conditional(part, atoms, labels, residuals, column),
            column_of(rows.blocks, column),
        )
        ratio = LogRatio(
            prior=part.log_powers_prior(new) - part.log_powers_prior(old), likelihood=rows.sum(gains)
        )
        return jnp.where(ratio.accepts(noise.uniform()), new, old)
