"""Missing cells, drawn exactly given the mixture, with the row's allocation summed out."""

import jax
import jax.numpy as jnp
from jax import Array

from ..model.gaussian import Gaussian
from ..model.linalg import matvec
from ..model.noise import Noise, draw_uniform, to_normal
from ..model.rows import Rows
from ..model.state import Mixture, take

CHUNK_ROWS = 64


def impute(noise: Noise, mixture: Mixture, rows: Rows, family: Gaussian) -> Rows:
    """Only incomplete rows cost anything. Imputing within a row's last cluster would trap it there."""
    matrix = rows.matrix()
    incomplete = jnp.isnan(matrix).any(1)
    key, length = noise.key(), min(CHUNK_ROWS, rows.count)
    order = jnp.nonzero(incomplete, size=rows.count + length, fill_value=rows.count)[0]

    def fill(chunk: Array, filled: Array) -> Array:
        indices = jax.lax.dynamic_slice_in_dim(order, chunk * length, length)
        seen = matrix.at[indices].get(mode="clip")
        uniform = draw_uniform(jax.random.fold_in(key, chunk), (mixture.capacity + seen.shape[1], length))
        races, normals = uniform[: mixture.capacity], family.grouped(to_normal(uniform[mixture.capacity :].T))

        def compete(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            best, values = carry
            component = take(mixture.components, slot)
            given = jax.vmap(family.given_observed, (None, None, 0))
            log_density, mean, factor = given(component.location, component.params, seen)
            score = component.log_weight + log_density - jnp.log(-jnp.log(take(races, slot)))
            drawn = mean + matvec(factor, normals).reshape(seen.shape)
            wins = score > best
            return jnp.where(wins, score, best), jnp.where(wins[:, None], drawn, values)

        values = jax.lax.fori_loop(0, mixture.size, compete, (jnp.full(length, -jnp.inf, float), seen))[1]
        return filled.at[indices].set(jnp.where(jnp.isnan(seen), values, seen), mode="drop")

    return Rows.of(jax.lax.fori_loop(0, -(-incomplete.sum() // length), fill, matrix))
