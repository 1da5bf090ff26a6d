"""The Selberg Dirichlet with one concentration per weight, whose normaliser is unknown."""

import warnings
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, logsumexp
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from ..system.arguments import as_count, as_parameter, check_length, check_positive, is_traced
from .gaps import log_gap_of_logs, log_power
from .selberg_dirichlet import log_kernel, num_repelled
from .walls import Repelling


class Estimate(NamedTuple):
    value: Array
    standard_error: Array


def _log_repulsion(log_x: Array, n: int) -> Array:
    """Twice the log Vandermonde product of the first n entries, after normalising all to sum to 1."""
    log_w = jax.nn.log_softmax(log_x)[:n]
    return log_gap_of_logs(log_w[:, None], log_w, ~jnp.eye(n, dtype=bool)).sum()


def _sweep(key: Array, log_x: Array, alpha: Array, gamma: Array, n: int) -> Array:
    """Metropolis steps on independent gamma variates, tilted by the repulsion of their ratios."""
    size = len(alpha)
    uniform_key, normal_key = jax.random.split(key)
    uniforms = jax.random.uniform(uniform_key, (size, 4))
    normals = jax.random.normal(normal_key, (size,))
    # The step spans the widths of a free weight and of one held by its neighbours.
    widest = 3 * jnp.sqrt(1 / alpha + 1 / alpha**2)
    narrowest = 1 / jnp.sqrt(alpha + gamma * n)
    steps = normals * narrowest * (widest / narrowest) ** uniforms[:, 0]

    def log_density(log_x: Array) -> Array:
        return (alpha * log_x - jnp.exp(log_x)).sum() + log_power(_log_repulsion(log_x, n), gamma)

    def metropolis(log_x: Array, proposal: Array, uniform: Array) -> Array:
        return jnp.where(jnp.log(uniform) < log_density(proposal) - log_density(log_x), proposal, log_x)

    def walk_and_swap(i: Array, log_x: Array) -> Array:
        log_x = metropolis(log_x, log_x.at[i].add(steps[i]), uniforms[i, 1])
        j = (uniforms[i, 2] * size).astype(int)
        return metropolis(log_x, log_x.at[i].set(log_x[j]).at[j].set(log_x[i]), uniforms[i, 3])

    return jax.lax.fori_loop(0, size, walk_and_swap, log_x)


@partial(jax.jit, static_argnames=("n", "num_steps"))
def _anneal(key: Array, alpha: Array, gamma: Array, n: int, num_steps: int) -> tuple[Array, Array]:
    """Independent chains from exact Dirichlet draws: their last weights and log importance weights."""
    # The repulsion rises over the first half of the steps and then stays.
    schedule = jnp.minimum(2 * jnp.arange(num_steps + 1) / num_steps, 1.0) ** 2

    def chain(key: Array, alpha: Array, gamma: Array) -> tuple[Array, Array]:
        def step(t: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            log_x, log_weight = carry
            log_weight += log_power(_log_repulsion(log_x, n), gamma * (schedule[t] - schedule[t - 1]))
            return _sweep(jax.random.fold_in(key, t), log_x, alpha, gamma * schedule[t], n), log_weight

        start = jax.random.loggamma(jax.random.fold_in(key, 0), alpha)
        log_x, log_weight = jax.lax.fori_loop(1, num_steps + 1, step, (start, jnp.zeros(())))
        return jnp.maximum(jax.nn.softmax(log_x), jnp.finfo(log_x.dtype).tiny), log_weight

    keys = jax.random.split(key, gamma.size)
    weights, log_weights = jax.vmap(chain)(keys, alpha.reshape(gamma.size, -1), gamma.ravel())
    return weights.reshape(alpha.shape), log_weights.reshape(gamma.shape)


class GeneralizedSelbergDirichlet(Distribution):
    """The Selberg Dirichlet with a vector of concentrations: the weights' full conditional.

    ``log_prob`` is **unnormalised**. That is harmless for fixed parameters and wrong for learned ones,
    so it warns whenever ``alpha`` or ``gamma`` is traced by JAX.

    Draws are **approximate** for gamma > 0: each is the end of its own Markov chain, which starts from
    an exact Dirichlet draw, raises the repulsion over ``num_steps / 2`` sweeps and runs as many again.

    :param alpha: concentrations, positive, on the last axis.
    :param gamma: repulsion, non-negative.
    :param symmetric: all weights repel. By default the last does not.
    :param num_steps: sweeps of each chain.
    :param unnormalized: declares that an unnormalised density is wanted, which ends the warning.

    >>> weights = sip.GeneralizedSelbergDirichlet([2.0, 5.0, 2.0], 1.0)
    >>> estimate = weights.estimate_log_normalizer(jax.random.key(0))
    >>> print(f"{estimate.value:.1f}", estimate.standard_error < 0.01)
    -9.2 True
    """

    arg_constraints = {
        "alpha": constraints.independent(constraints.positive, 1),
        "gamma": constraints.nonnegative,
    }
    support = Repelling(constraints.simplex)
    pytree_aux_fields = ("symmetric", "num_steps", "unnormalized")

    def __init__(
        self,
        alpha: ArrayLike,
        gamma: ArrayLike,
        *,
        symmetric: bool = False,
        num_steps: int = 200,
        unnormalized: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        self.alpha, self.gamma = as_parameter(alpha), as_parameter(gamma)
        if self.alpha.ndim == 0:
            raise ValueError("alpha must be a vector. For one shared concentration use SelbergDirichlet.")
        self.symmetric, self.unnormalized = symmetric, unnormalized
        self.num_steps = as_count("num_steps", num_steps, minimum=2)
        if self._validate_args if validate_args is None else validate_args:
            check_positive("alpha", self.alpha)
            check_positive("gamma", self.gamma, or_zero=True)
        batch_shape = jnp.broadcast_shapes(self.alpha.shape[:-1], self.gamma.shape)
        super().__init__(batch_shape, self.alpha.shape[-1:], validate_args=validate_args)

    def _run_chains(self, key: Array, sample_shape: tuple[int, ...]) -> tuple[Array, Array]:
        shape = self.shape(tuple(sample_shape))
        alpha, gamma = jnp.broadcast_to(self.alpha, shape), jnp.broadcast_to(self.gamma, shape[:-1])
        return _anneal(key, alpha, gamma, num_repelled(shape[-1], self.symmetric), self.num_steps)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jax.lax.stop_gradient(self._run_chains(key, sample_shape)[0])

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        check_length(value, self.event_shape[0])
        if is_traced(self.alpha, self.gamma) and not self.unnormalized:
            warnings.warn(
                "GeneralizedSelbergDirichlet.log_prob is unnormalised, and its normaliser depends on alpha "
                "and gamma: inference on either will be wrong. To learn them use SelbergDirichlet. If they "
                "are constants, pass unnormalized=True.",
                stacklevel=3,
            )
        weights = jnp.asarray(value, float)
        return log_kernel(weights, self.alpha, self.gamma, self.event_shape[0], self.symmetric)

    def estimate_log_normalizer(self, key: Array, num_draws: int = 4096) -> Estimate:
        """The log normaliser and its standard error, by annealed importance sampling (Neal 2001).

        The chains are those of ``sample``. The error is the delta method's, and is optimistic once it
        passes about 0.3: raise ``num_steps`` then.
        """
        log_weights = self._run_chains(key, (as_count("num_draws", num_draws, minimum=2),))[1]
        log_mean = logsumexp(log_weights, 0) - jnp.log(num_draws)
        dirichlet = gammaln(self.alpha).sum(-1) - gammaln(self.alpha.sum(-1))
        error = jnp.exp(log_weights - log_mean).std(0, ddof=1) / jnp.sqrt(num_draws)
        return Estimate(dirichlet + log_mean, error)
