"""How normal and Student's t components move under Hamiltonian dynamics.

A velocity (a, B), with B lower triangular, moves the location by W^-1 a and the whitener W by B W. A row's
Fisher information about a and B is the same wherever the component lies, so one step size suits them all.
These steps keep the volume of the locations, and the left Haar measure of the triangular matrices.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...numerics.matrices.linalg import invert_lower, lower_triangle, matmul, matvec
from ...numerics.moments import Moments, packed_moments
from ...numerics.shapes import Block, InBlock, PerSlot
from ..components import Atom
from .covariance import Covariance
from .density import NormalDensity

Vectors = Float[Array, "K G d d+1"]  # a in the first column, and B beside it


class NormalFlow(NamedTuple):
    """Where components have no covariance of their own in each column, only their locations move."""

    family: NormalDensity

    @property
    def covariance(self) -> Covariance:
        return self.family.covariance

    @property
    def scales(self) -> Float[Array, "G d d+1"]:
        num_groups, d = self.covariance.groups
        of_whitener = lower_triangle(jnp.full((num_groups, d), math.sqrt(0.5)), jnp.ones(()))
        return jnp.concatenate(
            [jnp.ones((num_groups, d, 1)), of_whitener * self.covariance.has_own_scales], -1
        )

    @property
    def _powers(self) -> Float[Array, " d"]:
        """Of the whitener's diagonal. They take a density of the covariance to the Haar measure."""
        d = self.covariance.groups[1]
        return 2.0 * (jnp.arange(d) - d)

    def statistics(self, atom: Atom, weights: InBlock, block: Block) -> Float[Array, "G d+1 d+1"]:
        weights *= self.family.expected_row_weights(atom, block)
        return packed_moments(self.covariance.grouped(atom.location), weights, block)

    def gradient(self, atoms: Atom, sizes: PerSlot, statistics: Float[Array, "K G d+1 d+1"]) -> Vectors:
        d = self.covariance.groups[1]
        moments = Moments.unpack(atoms.location, statistics)
        whitener = self.covariance.whitener(atoms.params)
        spread = matmul(matmul(whitener, self.covariance.scale + moments.scatter), whitener.mT)
        powers = sizes[:, None, None] + self.covariance.df + d + 1 + self._powers
        of_whitener = powers[..., None] * jnp.eye(d) - spread
        return jnp.concatenate([matvec(whitener, moments.total)[..., None], of_whitener], -1)

    def moved(self, atoms: Atom, velocity: Vectors) -> Atom:
        """The whitener moves by the Cayley transform of B."""
        half, identity = velocity[..., 1:] / 2, jnp.eye(self.covariance.groups[1])
        halfway = matmul(identity + half, self.covariance.whitener(atoms.params))
        second_half, root = invert_lower(jnp.stack([identity - half, halfway]))
        location = atoms.location + matvec(root, velocity[..., 0]).reshape(atoms.location.shape)
        return Atom(
            location, matmul(second_half, halfway) if self.covariance.has_own_scales else atoms.params
        )

    def log_volume(self, atoms: Atom) -> PerSlot:
        diagonal = self.covariance.whitener(atoms.params).diagonal(axis1=-2, axis2=-1)
        return (self._powers * jnp.log(diagonal)).sum((-2, -1))
