"""Missing cells, drawn exactly given the mixture, with the row's allocation summed out."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.likelihood import if_allowed
from ..model.prior import Prior
from ..numerics.backend import by_path, loop
from ..numerics.random_numbers import RandomNumbers, draw_uniform
from ..numerics.selection import compacted
from ..numerics.shapes import Index, Matrix
from ..numerics.trees import take
from .move import Move, State

CHUNK_ROWS = 64
ACCELERATOR_CHUNK_ROWS = 16_384


class Imputation(Move):
    """A Gibbs step: k in proportion to w_k f(y_seen | x_k), and then y_missing from f(. | y_seen, x_k).

    Only incomplete rows cost anything. Imputing within a row's last cluster would trap it there.
    """

    def __call__(self, rng: RandomNumbers, state: State, prior: Prior) -> State:
        mixture, matrix = state.mixture, state.rows.matrix()
        family = prior.family_at(mixture)
        incomplete = jnp.isnan(matrix).any(1)
        most = by_path(cpu=CHUNK_ROWS, accelerator=ACCELERATOR_CHUNK_ROWS)
        key, length = state.rows.own_key(rng.key()), min(most, len(matrix))
        order, count = compacted(
            jnp.arange(len(matrix), dtype=jnp.int32), incomplete, len(matrix) + length, len(matrix)
        )

        def fill(chunk: Index, filled: Matrix) -> Matrix:
            indices = jax.lax.dynamic_slice_in_dim(order, chunk * length, length)
            seen = matrix.at[indices].get(mode="clip")
            known = (
                None if state.rows.known is None else state.rows.known.ravel().at[indices].get(mode="clip")
            )
            race_key, fill_key = jax.random.split(jax.random.fold_in(key, chunk))
            races = draw_uniform(race_key, (mixture.capacity, length))

            def compete(slot: Index, carry: tuple[Float[Array, " length"], Array]) -> tuple[Array, Array]:
                """The Gumbel-max trick picks each row's component."""
                best, labels = carry
                component = take(mixture.components, slot)
                log_densities = jax.vmap(family.log_density_with_missing, (None, 0))(component.atom, seen)
                log_densities = if_allowed(log_densities, slot, known)
                score = component.log_weight + log_densities - jnp.log(-jnp.log(take(races, slot)))
                return jnp.fmax(score, best), jnp.where(score > best, jnp.int32(slot), labels)

            start = jnp.full(length, -jnp.inf, float), jnp.zeros(length, jnp.int32)
            _, labels = loop(mixture.size, mixture.capacity, compete, start)
            own = jax.tree.map(lambda x: x[labels], mixture.components.atom)
            return filled.at[indices].set(family.impute(fill_key, own, seen), mode="drop")

        filled = jax.lax.fori_loop(0, -(-count // length), fill, matrix)
        return state.moved(mixture)._replace(rows=state.rows.with_matrix(filled))
