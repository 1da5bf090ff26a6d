"""Missing cells, drawn exactly given the mixture, with the row's allocation summed out."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..families.abilities import FillsGaps
from ..model.prior import Prior
from ..numerics.noise import Noise, draw_uniform, to_normal
from ..numerics.shapes import Index, Matrix
from ..numerics.trees import take
from .move import Move, NoInfo, State, Step

CHUNK_ROWS = 64


class Gaps(Move):
    """Only incomplete rows cost anything. Imputing within a row's last cluster would trap it there."""

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        mixture, matrix = state.mixture, state.rows.matrix()
        family: FillsGaps = prior.family_at(mixture)
        incomplete = jnp.isnan(matrix).any(1)
        key, length = noise.key(), min(CHUNK_ROWS, len(matrix))
        order = jnp.nonzero(incomplete, size=len(matrix) + length, fill_value=len(matrix))[0]

        def fill(chunk: Index, filled: Matrix) -> Matrix:
            indices = jax.lax.dynamic_slice_in_dim(order, chunk * length, length)
            seen = matrix.at[indices].get(mode="clip")
            uniform = draw_uniform(jax.random.fold_in(key, chunk), (mixture.capacity + seen.shape[1], length))
            races, normals = uniform[: mixture.capacity], to_normal(uniform[mixture.capacity :].T)

            def compete(slot: Index, carry: tuple[Float[Array, " length"], Matrix]) -> tuple[Array, Matrix]:
                """The Gumbel-max trick picks each row's component."""
                best, values = carry
                component = take(mixture.components, slot)
                completed = jax.vmap(family.complete_row, (None, 0, 0))(component.atom, seen, normals)
                score = component.log_weight + completed.log_density - jnp.log(-jnp.log(take(races, slot)))
                wins = score > best
                return jnp.where(wins, score, best), jnp.where(wins[:, None], completed.row, values)

            _, values = jax.lax.fori_loop(0, mixture.size, compete, (jnp.full(length, -jnp.inf, float), seen))
            return filled.at[indices].set(values, mode="drop")

        filled = jax.lax.fori_loop(0, -(-incomplete.sum() // length), fill, matrix)
        return Step(State(mixture, state.rows.with_matrix(filled)), NoInfo())
