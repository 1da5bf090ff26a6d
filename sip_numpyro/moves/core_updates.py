"""Step 2 for a part with a Gaussian core: draw any weights of the rows, then update it as Gaussians are.

A skewed part's residuals are not linear in its locations, which ``slides`` moves. And the prior of its leans
depends on its covariances, so there the conjugate draw is only a proposal.
"""

import dataclasses

import jax.numpy as jnp

from ..families.components import Atom
from ..families.parts import HasCore, Leans
from ..model.prior import Prior
from ..numerics.noise import Noise
from ..numerics.shapes import PerSlot
from ..numerics.trees import where
from .conditionals import residuals_of
from .covariances import Covariances
from .means import Means
from .move import LogRatio, Move, State, Step
from .on_part import OnCore


def _log_lean_prior(part: Leans, atoms: Atom) -> PerSlot:
    return part.log_lean_priors(part.margins(atoms).lean, part.scales(atoms.params)).sum(1)


@dataclasses.dataclass(frozen=True)
class CoreUpdate(Move):
    means: Means | None  # None for a skewed part

    @property
    def fields(self) -> tuple[str, ...]:
        return (*(self.means.fields if self.means else ()), *Covariances().fields)

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        mixture, rows, labels, counts = state.mixture, state.rows, state.labels, state.counts
        part: HasCore = prior.family_at(mixture)
        old = mixture.components.atom
        weights = part.row_weights(noise.key(), old, labels, rows)
        residuals = rows.with_blocks(residuals_of(part, old, labels, rows))
        tally = part.core.tally(jnp.zeros_like(old.location), mixture.size, labels, residuals, weights)
        tally, rates = tally._replace(centre=old.location.reshape(tally.centre.shape)), ()
        if self.means:
            state, rates = OnCore(self.means)(noise, state._replace(tally=tally), prior)
        if weights is not None:  # a weight scales a row's scatter, but the row still counts once
            tally = tally.about(state.mixture.components.location)._replace(size=counts)
        state, failures = OnCore(Covariances())(noise, state._replace(tally=tally), prior)
        if isinstance(part, Leans):
            new = state.mixture.components.atom
            ratio = LogRatio(prior=_log_lean_prior(part, new) - _log_lean_prior(part, old))
            kept = where(ratio.accepts(noise.uniform(mixture.capacity)), new, old)
            state = state._replace(mixture=state.mixture.with_atoms(kept))
        return Step(state, (*rates, *failures))
