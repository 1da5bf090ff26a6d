"""Step 2 for the locations of skewed components.

With the ends of its short tails held, moving a component all but shifts its normal residuals. So the proposal
is what their mean's full conditional would be, and the ratio corrects for the rest. Far from the rows
that leap could never be undone and so is never accepted; some proposals therefore take a random walk.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..families.components import Atom
from ..families.parts import Leans, own_entries
from ..model.prior import Prior
from ..numerics.linalg import cholesky, invert_lower, log_diagonal, matvec
from ..numerics.noise import Noise
from ..numerics.shapes import Block, InBlock, PerRow, PerSlot, Scalar
from ..numerics.trees import where
from .move import LogRatio, Move, State, Step
from .repulsion import accept_in_turn

WALK_SHARE = 0.25


class View(NamedTuple):
    log_rows: PerRow
    log_prior: PerSlot
    drift: Float[Array, "K D"]
    root: Float[Array, "K D D"]  # of the proposal's precision

    def log_proposal(self, shift: Float[Array, "K D"]) -> PerSlot:
        return log_diagonal(self.root) - (matvec(self.root.mT, shift - self.drift) ** 2).sum(1) / 2


class Slide(Move):
    class Info(NamedTuple):
        accept_means: Scalar

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        mixture, rows, labels = state.mixture, state.rows, state.labels
        part: Leans = prior.family_at(mixture)
        old, sizes = mixture.components.atom, state.counts[:, None] + 1
        walks = noise.uniform(mixture.capacity, 1) < WALK_SHARE

        def view(atoms: Atom) -> View:
            root = cholesky(jax.vmap(part.precision)(atoms))

            def of_block(block: Block, labels: Array) -> tuple[Block, InBlock]:
                residuals, log_slopes = part.straighten(own_entries(part.margins(atoms), labels), block)
                whitened = (own_entries(root, labels) * residuals[:, None]).sum(0)
                return residuals, own_entries(log_diagonal(root), labels) + (
                    log_slopes - whitened**2 / 2
                ).sum(0)

            residuals, log_rows = rows.map(of_block, labels)
            log_prior = jax.vmap(part.log_prior)(atoms.params) - mixture.zeta * (atoms.location**2).sum(1) / 2
            drift = jnp.where(walks, 0.0, state.sum_by_slot(residuals) / sizes)
            return View(log_rows, log_prior, drift, root * jnp.sqrt(sizes)[..., None])

        here = view(old)
        shift = here.drift + matvec(invert_lower(here.root).mT, noise.normal(*old.location.shape))
        new, log_jacobian = jax.vmap(part.slid)(old, shift)
        there = view(new)
        ratio = LogRatio(
            prior=there.log_prior - here.log_prior,
            likelihood=state.sum_by_slot(there.log_rows - here.log_rows),
            proposal=there.log_proposal(-shift) - here.log_proposal(shift),
            jacobian=log_jacobian,
        )
        accepted = accept_in_turn(mixture, new.location, ratio, noise.uniform(mixture.capacity, 1)).accepted[
            :, 0
        ]
        moved = mixture.with_atoms(where(accepted, new, old))
        return Step(state._replace(mixture=moved), self.Info(accepted.sum().astype(float) / mixture.size))
