"""Proposals from the Laplace approximation of a component's posterior."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...numerics.matrices.linalg import log_diagonal, matvec
from ...numerics.newton import Expansion, Members, Position, expand, maximize
from ...numerics.random_numbers import RandomNumbers
from ...numerics.rows import Rows
from ...numerics.shapes import Block, Index, PerRow, Scalar
from ...numerics.trees import where
from ..components import SHARED_VECTOR, Atom
from ..proposal import Proposal
from ..updates import Allocated, log_own_density
from .langevin import as_atom, expand_jointly, log_component_prior

# A fit does not see zeta, and takes the default's.
LOCATION_PRECISION = 0.1
# Among few rows a posterior has heavier tails than its Laplace approximation.
FEWEST_DF, MOST_DF = 4.0, 50.0
PRIOR_DRAWS = 32
STARTING_ROUNDS = 12
LARGEST_SCORE = 30.0


class Laplace(NamedTuple):
    """Proposals are the mode plus ``inverse_root.T`` times independent Student's t variates."""

    mode: Position  # the location, then the parameters
    root: Float[Array, "P P"]
    inverse_root: Float[Array, "P P"]
    size: Scalar

    @property
    def df(self) -> Scalar:
        return jnp.minimum(FEWEST_DF + self.size, MOST_DF)


class LaplaceProposal(Proposal):
    @property
    def rows_needed(self) -> int:
        return 2 * self.family.location_size + 2

    @property
    def _prior_centre(self) -> Position:
        return jnp.concatenate([jnp.zeros(self.family.location_size), jnp.median(self.family.prior_draws, 0)])

    def fit_from(self, start: Position, rows: Rows, weights: PerRow) -> Laplace:
        members = Members.of(rows, weights)

        def at(position: Position) -> Expansion:
            found = expand(self.family.log_likelihood_at, position, rows, members)
            return found.with_prior(lambda x: log_component_prior(x, self.family, LOCATION_PRECISION))

        mode, way = maximize(at, start, self.family.location_size, rows)
        return Laplace(mode, way.root, way.inverse_root, rows.across_devices(members.weights.sum()))

    def fit(self, rows: Rows, weights: PerRow) -> Laplace:
        return self.fit_from(self._prior_centre, rows, weights)

    def refit(self, fit: Laplace, rows: Rows, weights: PerRow) -> Laplace:
        return self.fit_from(fit.mode, rows, weights)

    def scores(self, fit: Laplace, block: Block) -> Float[Array, "D length"]:
        location, params = as_atom(fit.mode, self.family)
        of_block = functools.partial(self.family.log_likelihood, block=block)
        try:
            scores = jax.jacfwd(lambda location: of_block(Atom(location, params)))(location)
        except TypeError:  # the likelihood has a custom gradient, and so no forward mode
            scores = jax.jacrev(lambda location: of_block(Atom(location, params)))(location)
        inverse_root = fit.inverse_root[: self.family.location_size, : self.family.location_size]
        whitened = matvec(inverse_root, jnp.nan_to_num(scores)) * jnp.sqrt(fit.size)
        return jnp.clip(jnp.nan_to_num(whitened), -LARGEST_SCORE, LARGEST_SCORE).T

    def typical(self, fit: Laplace) -> Atom:
        return as_atom(fit.mode, self.family)

    def draw(self, rng: RandomNumbers, fits: Laplace) -> Atom:
        half_df = jnp.broadcast_to(fits.df[:, None] / 2, fits.mode.shape)
        variates = rng.normal(*fits.mode.shape) * jnp.sqrt(half_df) * jnp.exp(-rng.log_gamma(half_df) / 2)
        return as_atom(fits.mode + matvec(fits.inverse_root.mT, variates), self.family)

    def log_prob(self, atom: Atom, fit: Laplace) -> Scalar:
        variates = matvec(fit.root.mT, jnp.concatenate(atom) - fit.mode)
        return jax.scipy.stats.t.logpdf(variates, fit.df).sum() + log_diagonal(fit.root)

    def estimate(self, rng: RandomNumbers, state: Allocated) -> Allocated:
        """The best of some draws from the prior, so that no support is missed, and Newton's steps from it."""
        shape, rows = (PRIOR_DRAWS, state.capacity), state.rows
        params = self.family.draw_params(rng, PRIOR_DRAWS * state.capacity).reshape(
            *shape, self.family.blank_params.size
        )
        draws = jnp.concatenate([2 * rng.normal(*shape, self.family.location_size), params], -1)

        def height(positions: Array) -> Array:
            total = state.sum_by_slot(
                log_own_density(self.family, as_atom(positions, self.family), state.labels, rows)
            )
            return jnp.where(jnp.isfinite(total + positions.sum(1)), total, -jnp.inf)

        draws = draws.at[0].set(self._prior_centre)
        heights = jax.lax.map(height, draws)
        best = jnp.where(jnp.isfinite(heights[0]), 0, heights.argmax(0))

        def improve(_: Index, carry: tuple[Array, Any]) -> tuple[Array, Any]:
            positions, shared = carry

            def of_slot(slot: Index) -> Position:
                weights = (state.labels == slot).astype(float)
                return self.family.given(shared).proposal.fit_from(positions[slot], rows, weights).mode

            positions = where(state.counts > 0, jax.lax.map(of_slot, state.slots), positions)
            if self.family.num_shared:
                step = expand_jointly(positions, shared[SHARED_VECTOR], state, self.family).way.step
                shared = {SHARED_VECTOR: shared[SHARED_VECTOR] + step / 2}
            return positions, shared

        start = draws[best, state.slots], state.shared
        positions, shared = jax.lax.fori_loop(
            0, STARTING_ROUNDS if self.family.num_shared else 2, improve, start
        )
        return state._replace(atoms=as_atom(positions, self.family), shared=shared)
