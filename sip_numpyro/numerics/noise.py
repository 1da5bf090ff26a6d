"""Random numbers from one call of the generator.

Each call costs more than the few numbers it returns, to run and far more to compile.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int, UInt

from .shapes import Index, RandomKey, Scalar

T = TypeVar("T")


def _open_unit_interval(bits: UInt[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Midpoints of a grid on (0, 1). An exact 0 would pick outcomes of no probability."""
    dtype = jnp.result_type(float)
    digits = jnp.finfo(dtype).nmant
    return ((bits >> (8 * bits.dtype.itemsize - digits)).astype(dtype) + 0.5) * 2.0**-digits


def draw_uniform(key: RandomKey, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    return _open_unit_interval(jax.random.bits(key, shape))


def draw_many_uniforms(key: RandomKey, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """From a key of ``Noise``, by XLA's own Threefry, which on a CPU is two to nine times as fast."""
    dtype = jnp.uint32 if jnp.result_type(float) == jnp.float32 else jnp.uint64

    @sequential_vmap  # batched, it would read only the first of the keys
    def bits(state: UInt[Array, " 4"]) -> UInt[Array, "*shape"]:
        return jax.lax.rng_bit_generator(state, shape, dtype, jax.lax.RandomAlgorithm.RNG_THREE_FRY)[1]

    return _open_unit_interval(bits(jnp.concatenate([jax.random.key_data(key), jnp.zeros(2, jnp.uint32)])))


def to_normal(uniform: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniform - 1)


def to_index(uniform: Float[Array, "*shape"], count: Index | int) -> Int[Array, "*shape"]:
    """An index below ``count``, each equally likely."""
    return jnp.minimum(uniform * count, count - 1).astype(jnp.int32)


def to_category(uniform: Scalar, masses: Float[Array, " count"]) -> Index:
    """An index drawn in proportion to ``masses``."""
    cumulative = jnp.cumsum(masses)
    return (cumulative <= uniform * cumulative[-1]).sum(dtype=jnp.int32)


class Noise:
    """Hands out fresh slices of pools while a function is traced; see ``with_noise``.

    A loop's body is traced once, so a loop of several laps must take its numbers beforehand.
    """

    def __init__(self, pools: dict[str, Array] | None = None) -> None:
        self._pools = pools
        self.used = {"bits": 0, "uniform": 0, "normal": 0}

    def _take(self, kind: str, shape: tuple[int, ...]) -> Array:
        start = self.used[kind]
        self.used[kind] += math.prod(shape)
        if self._pools is None:
            return jnp.zeros(shape, jnp.uint32 if kind == "bits" else float)
        return self._pools[kind][start : self.used[kind]].reshape(shape)

    def uniform(self, *shape: int) -> Float[Array, "*shape"]:
        return self._take("uniform", shape)

    def normal(self, *shape: int) -> Float[Array, "*shape"]:
        return self._take("normal", shape)

    def key(self) -> RandomKey:
        """For draws that are large, seldom needed, or made by other libraries."""
        return jax.random.wrap_key_data(self._take("bits", (2,)), impl="threefry2x32")

    def log_gamma(self, shape: Float[Array, "*count"]) -> Float[Array, "*count"]:
        """Logarithms of Gamma(shape, 1) draws, by Marsaglia and Tsang's rejection method.

        Each candidate passes with probability above 0.95, and there are so many that all fail less often
        than the precision can express. The result is then NaN, which every move rejects.
        """
        size = (6 if jnp.result_type(float) == jnp.float32 else 12, *shape.shape)
        # Gamma(a) is Gamma(a + 1) * U^(1/a), which in logs reaches shapes far below 1.
        d = shape + 2 / 3
        t = self.normal(*size) / jnp.sqrt(9 * d)
        log_root = jnp.log1p(t)
        # x^2/2 + d(1 - v + log v) for v = (1 + t)^3, arranged to survive float32 at large d.
        passed = jnp.log(self.uniform(*size)) < d * (3 * (log_root - t) + t * t * (1.5 - t))
        chosen = jnp.full(shape.shape, jnp.nan, float)
        for candidate in jnp.unstack(jnp.where(passed, log_root, jnp.nan)):
            chosen = jnp.where(jnp.isnan(chosen), candidate, chosen)
        return jnp.log(d) + 3 * chosen + jnp.log(self.uniform(*shape.shape)) / shape


def with_noise(key: RandomKey, function: Callable[[Noise], T]) -> T:
    """Call ``function`` with as many random numbers as it asks for, which a dry trace counts."""
    counter = Noise()
    jax.eval_shape(lambda: function(counter))
    num_bits, num_uniform, num_normal = (counter.used[kind] for kind in ("bits", "uniform", "normal"))
    bits = jax.random.bits(key, (num_bits + num_uniform + num_normal,))
    uniform = _open_unit_interval(bits[num_bits:])
    pools = {
        "bits": bits[:num_bits].astype(jnp.uint32),
        "uniform": uniform[:num_uniform],
        "normal": to_normal(uniform[num_uniform:]),
    }
    # The barrier stops XLA from compiling the conversions again into every consumer.
    return function(Noise(jax.lax.optimization_barrier(pools)))
