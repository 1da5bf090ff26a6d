"""The updates of skewed components, given the allocations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ....numerics.matrices.linalg import cholesky, invert_lower, log_diagonal, matvec
from ....numerics.metropolis import LogRatio, random_lengths
from ....numerics.moments import moments_by_label
from ....numerics.random_numbers import RandomNumbers, to_index
from ....numerics.shapes import Block, InBlock, Index, PerRow, PerSlot, Scalar
from ....numerics.trees import where
from ...components import Atom
from ...updates import Allocated, own_entries
from ..conditionals import Cells, column_of, conditional, own_margins, residuals_of, with_column
from ..density import Margins
from .density import SkewedDensity

# A step in a skewness, times the column's scale and the root of the rows. A sharp end of the short tail needs
# the least.
SHORTEST_STEP, LONGEST_STEP = 0.2, 3.0
POWER_STEP = 0.3
WALK_SHARE = 0.25


def _gains(
    family: SkewedDensity, state: Allocated, residuals: Cells, column: Index, new: Margins
) -> tuple[PerRow, PerRow]:
    """Under new margins in one column: each cell's change in log density, and its new residual."""
    given = conditional(family, state.atoms, state.labels, residuals, column)
    cells, old = column_of(state.rows.blocks, column), own_margins(family, state.atoms, state.labels, column)
    before, after = family.transform(old, cells), family.transform(new, cells)
    of_residuals = given.log_density(after.value) - given.log_density(before.value)
    return of_residuals + after.log_slope - before.log_slope, after.value


def _update_power(rng: RandomNumbers, state: Allocated, family: SkewedDensity, residuals: Cells) -> Allocated:
    column, old = to_index(rng.uniform(), family.location_size), state.shared["skew_powers"]
    step = random_lengths(rng, (), 1 / jnp.sqrt(state.rows.total_count + 20.0), POWER_STEP) * rng.normal()
    new = old + step * (jnp.arange(len(old)) == column)
    margins = own_margins(family, state.atoms, state.labels, column)
    gains, _ = _gains(family, state, residuals, column, margins._replace(power=margins.power + step))
    ratio = LogRatio(
        prior=family.log_powers_prior(new) - family.log_powers_prior(old), likelihood=state.rows.sum(gains)
    )
    powers = jnp.where(ratio.accepts(rng.uniform()), new, old)
    return state._replace(shared={**state.shared, "skew_powers": powers})


def update_skewness(rng: RandomNumbers, state: Allocated, family: SkewedDensity) -> tuple[Allocated, Scalar]:
    """Symmetric random walks of each column's skewness in every slot, and then of one column's power.

    Ratio: that of the prior, times that of the column's cells given the other columns.
    """
    labels, width, scales = state.labels, family.location_size, family.scales(state.atoms.params)

    def visit(carry: tuple[Atom, Cells], inputs: tuple[Index, PerSlot, PerSlot]) -> tuple[tuple, Scalar]:
        (old, residuals), (column, steps, uniform) = carry, inputs
        before = family.skewness(old.params)
        after = before + (jnp.arange(width) == column) * steps[:, None]
        new = family.with_skewness(old, after)
        margins = own_margins(family, new, labels, column)
        gains, transformed = _gains(family, state._replace(atoms=old), residuals, column, margins)
        priors = family.log_skewness_priors(after, scales) - family.log_skewness_priors(before, scales)
        ratio = LogRatio(prior=column_of(priors, column), likelihood=state.sum_by_slot(gains))
        accepted = state.live & ratio.accepts(uniform)
        kept = jnp.where(own_entries(accepted, labels), transformed, column_of(residuals, column))
        return (where(accepted, new, old), with_column(residuals, column, kept)), state.share_of(accepted)

    shape = (width, state.capacity)
    steps = random_lengths(rng, shape, SHORTEST_STEP, LONGEST_STEP) / (scales.T * jnp.sqrt(state.counts + 1))
    inputs = jnp.arange(width), steps * rng.normal(*shape), rng.uniform(*shape)
    (atoms, residuals), rates = jax.lax.scan(visit, (state.atoms, residuals_of(family, state)), inputs)
    return _update_power(rng, state._replace(atoms=atoms), family, residuals), rates.mean()


class Point(NamedTuple):
    """All components, with what a proposal of their locations needs."""

    log_rows: PerRow
    log_prior: PerSlot
    drift: Float[Array, "K D"]
    root: Float[Array, "K D D"]  # of the proposal's precision

    def log_proposal(self, shift: Float[Array, "K D"]) -> PerSlot:
        return log_diagonal(self.root) - (matvec(self.root.mT, shift - self.drift) ** 2).sum(1) / 2


def update_locations(rng: RandomNumbers, state: Allocated, family: SkewedDensity) -> tuple[Allocated, Scalar]:
    """A shift s of each location, with the ends of the short tails held, which all but shifts the residuals.

    Proposal: q(s) = N(sum of the residuals / (n + 1), Sigma / (n + 1)). Far from the rows such a leap could
              never be undone, so some proposals have the mean 0.
    Ratio:    pi(x') q'(-s) |J| / (pi(x) q(s)), for the full conditional pi and the Jacobian J of the shift.
    """
    old, sizes = state.atoms, state.counts[:, None] + 1
    walks = rng.uniform(state.capacity, 1) < WALK_SHARE

    def evaluate(atoms: Atom) -> Point:
        root = cholesky(jax.vmap(family.precision)(atoms))

        def of_block(block: Block, labels: Array) -> tuple[Block, InBlock]:
            residuals, log_slopes = family.transform(own_entries(family.margins(atoms), labels), block)
            whitened = (own_entries(root, labels) * residuals[:, None]).sum(0)
            return residuals, own_entries(log_diagonal(root), labels) + (log_slopes - whitened**2 / 2).sum(0)

        residuals, log_rows = state.rows.map(of_block, state.labels)
        log_prior = jax.vmap(family.log_prior)(atoms.params) - state.zeta * (atoms.location**2).sum(1) / 2
        drift = jnp.where(walks, 0.0, state.sum_by_slot(residuals) / sizes)
        return Point(log_rows, log_prior, drift, root * jnp.sqrt(sizes)[..., None])

    here = evaluate(old)
    shift = here.drift + matvec(invert_lower(here.root).mT, rng.normal(*old.location.shape))
    new, log_jacobian = jax.vmap(family.shifted)(old, shift)
    there = evaluate(new)
    ratio = LogRatio(
        prior=there.log_prior - here.log_prior,
        likelihood=state.sum_by_slot(there.log_rows - here.log_rows),
        proposal=there.log_proposal(-shift) - here.log_proposal(shift),
        jacobian=log_jacobian,
    )
    accepted = state.accept_in_turn(new.location, ratio, rng.uniform(state.capacity, 1))[:, 0]
    return state._replace(atoms=where(accepted, new, old)), state.share_of(accepted)


def update_covariances(
    rng: RandomNumbers, state: Allocated, family: SkewedDensity
) -> tuple[Allocated, Scalar]:
    """An independence sampler of each covariance.

    Proposal: the inverse-Wishart posterior, given the normal residuals.
    Ratio:    that of the skewness's prior, which depends on the columns' scales.
    """

    def log_skewness_prior(atoms: Atom) -> PerSlot:
        return family.log_skewness_priors(family.skewness(atoms.params), family.scales(atoms.params)).sum(1)

    old, residuals = state.atoms, state.rows.with_blocks(residuals_of(family, state))
    moments = moments_by_label(
        family.covariance.grouped(jnp.zeros_like(old.location)), state.size, state.labels, residuals
    )
    drawn = family.covariance.draw_covariances(rng, family.normal_part(old).params, moments, state.live)
    new = family.with_normal_part(old, Atom(old.location, drawn.params))
    ratio = LogRatio(prior=log_skewness_prior(new) - log_skewness_prior(old))
    return state._replace(atoms=where(ratio.accepts(rng.uniform(state.capacity)), new, old)), drawn.failures
