"""Normal components with their covariances integrated out."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics.intervals import HALF_LOG_2PI
from ...numerics.matrices.linalg import matmul
from ...numerics.moments import Moments
from ...numerics.random_numbers import RandomNumbers
from ...numerics.shapes import PerSlot, Scalar, SlotMask
from ...numerics.trees import batched, where
from ..components import Atom, Part, Shared
from ..updates import Allocated
from .density import NormalDensity
from .predictive import Collapsed
from .updates import summarize
from .whiteners import Blocks, log_peak


class NormalConjugacy(Part):
    family: NormalDensity

    def summarize(self, state: Allocated) -> Allocated:
        return summarize(state, self.family)

    def _about_locations(self, state: Allocated) -> Moments:
        return self.summarize(state).statistics.about(state.atoms.location)

    def pool_others(self, state: Allocated, others: SlotMask) -> Moments | None:
        if not self.family.covariance.sets_spread:
            return None
        return jax.tree.map(lambda x: where(~others, 0.0, x).sum(0), self._about_locations(state))

    def predictives(self, state: Allocated) -> Collapsed | None:
        if not (covariance := self.family.covariance).has_own_scales:
            return None
        moments = self._about_locations(state)
        return Collapsed.of(
            covariance.grouped(state.atoms.location), covariance.posterior(moments.scatter, moments.size)
        )

    def log_likelihoods(self, atoms: Atom, statistics: Moments) -> PerSlot:
        whitener = self.family.covariance.whitener(atoms.params)
        scatter = statistics.about(atoms.location).scatter
        squares = (matmul(whitener, scatter) * whitener).sum((-3, -2, -1))
        return statistics.size * log_peak(whitener) - squares / 2

    def log_marginal_likelihood(self, fits: Moments, pooled: Any) -> Scalar:
        def log_normalizer(scatter: Blocks, size: Array, pooled: Any) -> Scalar:
            return self.family.covariance.posterior(scatter, size, pooled).log_normalizer().sum()

        seen = fits.scatter, (free := jnp.maximum(fits.size - 1, 0)), pooled
        normalizers = batched(log_normalizer, prior=jax.tree.map(jnp.zeros_like, seen), posterior=seen)
        of_locations = -self.family.location_size * (
            free * HALF_LOG_2PI + jnp.log(jnp.maximum(fits.size, 1)) / 2
        )
        return normalizers["posterior"] - normalizers["prior"] + of_locations.sum()

    def draw_posterior(self, rng: RandomNumbers, fits: Moments, pooled: Any) -> tuple[Atom, Shared]:
        shared = self.family.covariance.draw_shared(rng, fits, pooled)
        covariance = dataclasses.replace(self.family.covariance, shared=shared)
        return dataclasses.replace(self.family, covariance=covariance).proposal.draw(rng, fits), shared
