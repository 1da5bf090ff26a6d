"""Random numbers from few calls of the generator.

Each call costs more than the few numbers it returns, to run and far more to compile.
"""

import math

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int, UInt

from .shapes import Index, RandomKey, Scalar

NUM_KEYS = 32
# A gamma variate takes this many uniform numbers in float32, and one normal number fewer.
NUMBERS_PER_GAMMA = 7


def _open_unit_interval(bits: UInt[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Midpoints of a grid on (0, 1). An exact 0 would pick outcomes of no probability."""
    dtype = jnp.result_type(float)
    digits = jnp.finfo(dtype).nmant
    return ((bits >> (8 * bits.dtype.itemsize - digits)).astype(dtype) + 0.5) * 2.0**-digits


def draw_uniform(key: RandomKey, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    return _open_unit_interval(jax.random.bits(key, shape))


def draw_many_uniforms(key: RandomKey, stream: Index | int, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """One of the independent streams of a key of ``RandomNumbers``, by XLA's own Threefry.

    On a CPU that is two to nine times as fast as JAX's.
    """
    dtype = jnp.uint32 if jnp.result_type(float) == jnp.float32 else jnp.uint64

    @sequential_vmap  # batched, it would read only the first of the keys
    def bits(state: UInt[Array, " 4"]) -> UInt[Array, "*shape"]:
        return jax.lax.rng_bit_generator(state, shape, dtype, jax.lax.RandomAlgorithm.RNG_THREE_FRY)[1]

    counter = jnp.array([0, 1], jnp.uint32) * jnp.uint32(stream)  # its high word
    return _open_unit_interval(bits(jnp.concatenate([jax.random.key_data(key), counter])))


def to_normal(uniform: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniform - 1)


def to_index(uniform: Float[Array, "*shape"], count: Index | int) -> Int[Array, "*shape"]:
    """An index below ``count``, each equally likely."""
    return jnp.minimum(uniform * count, count - 1).astype(jnp.int32)


def to_category(uniform: Scalar, masses: Float[Array, " count"]) -> Index:
    """An index drawn in proportion to ``masses``."""
    cumulative = jnp.cumsum(masses)
    return (cumulative <= uniform * cumulative[-1]).sum(dtype=jnp.int32)


class RandomNumbers:
    """Hands out fresh slices of two pools, of uniform and of normal numbers, while a function is traced.

    Each pool starts with ``batch`` numbers, and gets another batch when it runs out. A loop's body is traced
    once, so a loop must take its numbers beforehand, or start its own ``RandomNumbers`` from a key.
    """

    def __init__(self, key: RandomKey, batch: int) -> None:
        self.batch, self._refills = batch, 0
        bits = jax.random.bits(key, (2 * NUM_KEYS + 2 * batch,))
        uniform = _open_unit_interval(bits[2 * NUM_KEYS :])
        pools = {
            "keys": bits[: 2 * NUM_KEYS].astype(jnp.uint32),
            "uniform": uniform[:batch],
            "normal": to_normal(uniform[batch:]),
        }
        # The barrier stops XLA from compiling the conversions again into every consumer.
        self._pools = jax.lax.optimization_barrier(pools)
        self._used = dict.fromkeys(pools, 0)
        self._refill_key = self.key()

    def _refill(self, kind: str, count: int) -> Array:
        self._refills += 1
        key, shape = jax.random.fold_in(self._refill_key, self._refills), (max(count, self.batch),)
        if kind == "keys":
            return jax.random.bits(key, shape, jnp.uint32)
        uniform = draw_uniform(key, shape)
        return jax.lax.optimization_barrier(to_normal(uniform) if kind == "normal" else uniform)

    def _take(self, kind: str, shape: tuple[int, ...]) -> Array:
        count = math.prod(shape)
        if self._used[kind] + count > len(self._pools[kind]):
            self._pools[kind], self._used[kind] = self._refill(kind, count), 0
        self._used[kind] += count
        return self._pools[kind][self._used[kind] - count : self._used[kind]].reshape(shape)

    def uniform(self, *shape: int) -> Float[Array, "*shape"]:
        return self._take("uniform", shape)

    def normal(self, *shape: int) -> Float[Array, "*shape"]:
        return self._take("normal", shape)

    def key(self, *shape: int) -> RandomKey:
        """Keys, for draws that are large, seldom needed, or made by other libraries."""
        return jax.random.wrap_key_data(self._take("keys", (*shape, 2)), impl="threefry2x32")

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
