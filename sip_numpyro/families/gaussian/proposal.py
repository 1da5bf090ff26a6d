"""A normal component from the moments of its rows."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...numerics.matrices.linalg import invert_lower, matvec
from ...numerics.moments import Moments, moments_by_label, packed_moments
from ...numerics.random_numbers import RandomNumbers
from ...numerics.shapes import Block, InBlock, Scalar
from ..components import Atom, Row
from ..proposal import ProposalFromSums
from ..updates import Allocated
from .covariance import Covariance
from .density import NormalDensity
from .whiteners import log_normal


class NormalProposal(ProposalFromSums):
    """A fit is the centred moments.

    The proposal is their posterior under a flat prior on the location, which costs the covariance one row.
    """

    family: NormalDensity

    @property
    def covariance(self) -> Covariance:
        return self.family.covariance

    @property
    def rows_needed(self) -> int:
        return self.covariance.rows_needed

    def statistics(self, block: Block, weights: InBlock, near: Row) -> Float[Array, "G d+1 d+1"]:
        return packed_moments(self.covariance.grouped(near), weights, block)

    def from_statistics(self, statistics: Float[Array, "G d+1 d+1"], near: Row) -> Any:
        return Moments.unpack(self.covariance.grouped(near), statistics).centred()

    def typical(self, fit: Any) -> Atom:
        return Atom(fit.location, self.covariance.typical_given(fit.scatter, fit.size))

    def draw(self, rng: RandomNumbers, fits: Any) -> Atom:
        params = self.covariance.draw_given(rng, fits.scatter, jnp.maximum(fits.size - 1, 0))
        normals = rng.normal(*fits.centre.shape) / jnp.sqrt(jnp.maximum(fits.size, 1))[:, None, None]
        offsets = matvec(invert_lower(self.covariance.whitener(params)), normals)
        return Atom(fits.location + offsets.reshape(len(params), -1), params)

    def log_prob(self, atom: Atom, fit: Any) -> Scalar:
        log_params = self.covariance.log_density_given(atom.params, fit.scatter, jnp.maximum(fit.size - 1, 0))
        sharpened = self.covariance.whitener(atom.params) * jnp.sqrt(jnp.maximum(fit.size, 1))
        return log_params + log_normal(fit.location, sharpened, atom.location[:, None])[0]

    def estimate(self, rng: RandomNumbers, state: Allocated) -> Allocated:
        means = state.sum_by_slot(state.rows.blocks) / jnp.maximum(state.counts, 1)[:, None]
        centres = self.covariance.grouped(jnp.where(state.counts[:, None] > 0, means, state.atoms.location))
        moments = moments_by_label(centres, state.size, state.labels, state.rows)
        normal = Atom(moments.location, self.covariance.typical_given(moments.scatter, moments.size))
        return state._replace(
            atoms=self.family.with_normal_part(state.atoms, normal),
            shared=self.covariance.typical_shared(moments),
        )
