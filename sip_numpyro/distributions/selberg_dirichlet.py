"""The Selberg Dirichlet distribution, and its padded form for a traced number of components."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, xlogy
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from ..numerics.matrices.bidiagonal import singular_values
from ..system.arguments import as_count, as_parameter, check_length, check_positive
from .gaps import log_power, log_vandermonde
from .ordered import OrderedSimplex, separate_ties, shuffle_live
from .walls import Repelling


def num_repelled(size: Any, symmetric: bool) -> Any:
    return size if symmetric else size - 1


def log_normalizers(alpha: ArrayLike, gamma: ArrayLike, capacity: int, symmetric: bool) -> Array:
    """log Z for 1, ..., ``capacity`` components, on a new last axis."""
    a, g = jnp.expand_dims(alpha, -1), jnp.expand_dims(gamma, -1)
    size = jnp.arange(1, capacity + 1)
    n = num_repelled(size, symmetric)
    # The unrepelled weight contributes Gamma(alpha), which is the factor of j = 1 once more.
    j = jnp.maximum(n, 1)
    factors = gammaln(a + (j - 1) * g) + gammaln(1 + j * g) - gammaln(1 + g)
    return jnp.cumsum(factors, -1) - gammaln(size * a + g * n * (n - 1))


def log_kernel(weights: Array, alpha: Array, gamma: ArrayLike, size: Any, symmetric: bool) -> Array:
    """The unnormalised log density of the first ``size`` weights; ``alpha`` has the weights' axis."""
    live = jnp.arange(weights.shape[-1]) < size
    dirichlet = xlogy(alpha - 1, jnp.where(live, weights, 1.0)).sum(-1)
    return dirichlet + log_power(log_vandermonde(weights, num_repelled(size, symmetric)), 2 * gamma)


@partial(jax.jit, static_argnames=("capacity", "symmetric", "ordered"))
def draw_padded(
    key: Array, alpha: Array, gamma: Array, size: Any, capacity: int, symmetric: bool, ordered: bool = False
) -> Array:
    """Exact draws of ``size`` weights, then zeros. ``alpha`` and ``gamma`` share the batch shape."""
    gamma_key, shuffle_key = jax.random.split(key)
    a, g = alpha[..., None], gamma[..., None]
    slot = jnp.arange(capacity)
    n = num_repelled(size, symmetric)
    k = n - 1 - slot
    shapes = [jnp.where(k >= 0, a + g * k, 0.0), jnp.where(k >= 1, g * k, 0.0), a * (size - n)]
    shape = jnp.concatenate(shapes, -1)
    log_gammas = jax.random.loggamma(gamma_key, jnp.where(shape > 0, shape, 1.0))
    # Only ratios matter. Scaling in logs keeps them when every gamma variate underflows.
    log_gammas = jnp.where(shape > 0, log_gammas, -jnp.inf)
    roots = jnp.exp(0.5 * (log_gammas - log_gammas.max(-1, keepdims=True)))
    diagonal, above, last = roots[..., :capacity], roots[..., capacity:-1], roots[..., -1:] ** 2

    entries = jnp.stack([diagonal, above], -1).reshape(*diagonal.shape[:-1], -1)[..., :-1]
    repelled = jnp.where(slot >= capacity - n, singular_values(entries) ** 2, 0.0)
    total = repelled.sum(-1, keepdims=True) + last
    tiny = jnp.finfo(total.dtype).tiny
    repelled = separate_ties(jnp.maximum(repelled / total, tiny))
    repelled = jnp.roll(repelled, n, -1) if ordered else shuffle_live(shuffle_key, repelled, n)
    return jnp.where(slot < n, repelled, jnp.where(slot < size, jnp.maximum(last / total, tiny), 0.0))


class SelbergDirichlet(Distribution):
    """A Dirichlet distribution whose weights repel each other: the SIP prior.

    The density is proportional to ``prod w_m^(alpha-1) * prod_{i<j<=n} |w_i - w_j|^(2 gamma)``.
    Draws are exact and reparameterised (Dumitriu and Edelman's bidiagonal matrix model).

    :param alpha: concentration, positive.
    :param gamma: repulsion, non-negative; 0 gives the Dirichlet.
    :param num_components: the number of weights M.
    :param symmetric: all weights repel (n = M). By default the last does not (n = M - 1), as in
        the paper. ``SIPMixture`` has the other default: pass ``True`` for its prior.
    :param ordered: the n repelled weights ascend. Use this form under NUTS and SVI.

    >>> weights = sip.SelbergDirichlet(1.0, 2.0, 3)
    >>> weights.sample(jax.random.key(0), (5,)).shape
    (5, 3)
    >>> [f"{mean:.3f}" for mean in weights.mean]
    ['0.429', '0.429', '0.143']
    """

    arg_constraints = {"alpha": constraints.positive, "gamma": constraints.nonnegative}
    reparametrized_params = ["alpha", "gamma"]
    pytree_aux_fields = ("num_components", "symmetric", "ordered")

    def __init__(
        self,
        alpha: ArrayLike,
        gamma: ArrayLike,
        num_components: int,
        *,
        symmetric: bool = False,
        ordered: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        self.alpha, self.gamma = as_parameter(alpha), as_parameter(gamma)
        self.num_components = as_count("num_components", num_components)
        self.symmetric, self.ordered = symmetric, ordered
        if self._validate_args if validate_args is None else validate_args:
            check_positive("alpha", self.alpha)
            check_positive("gamma", self.gamma, or_zero=True)
        batch_shape = jnp.broadcast_shapes(self.alpha.shape, self.gamma.shape)
        super().__init__(batch_shape, (self.num_components,), validate_args=validate_args)

    @property
    def _num_repelled(self) -> int:
        return num_repelled(self.num_components, self.symmetric)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        n = self._num_repelled
        return OrderedSimplex(n) if self.ordered and n > 1 else Repelling(constraints.simplex)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = (*sample_shape, *self.batch_shape)
        alpha, gamma = jnp.broadcast_to(self.alpha, shape), jnp.broadcast_to(self.gamma, shape)
        size = self.num_components
        return draw_padded(key, alpha, gamma, size, size, self.symmetric, self.ordered)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        check_length(value, self.num_components)
        alpha = jnp.expand_dims(self.alpha, -1)
        kernel = log_kernel(jnp.asarray(value, float), alpha, self.gamma, self.num_components, self.symmetric)
        orderings = math.lgamma(self._num_repelled + 1) if self.ordered else 0.0
        return kernel - self._log_normalizer() + orderings

    def _log_normalizer(self, more_alpha: ArrayLike = 0.0, more_gamma: ArrayLike = 0.0) -> Array:
        alpha, gamma = self.alpha + more_alpha, self.gamma + more_gamma
        return log_normalizers(alpha, gamma, self.num_components, self.symmetric)[..., -1]

    def _shapes(self) -> tuple[Array, Array, Array]:
        """Which weights repel, each weight's effective concentration, and the sum of those."""
        if self.ordered:
            raise NotImplementedError("Ordered weights have no closed-form moments: average over sample().")
        repels = jnp.arange(self.num_components) < self._num_repelled
        alpha, gamma = jnp.expand_dims(self.alpha, -1), jnp.expand_dims(self.gamma, -1)
        shapes = alpha + repels * (self._num_repelled - 1) * gamma
        return repels, shapes, shapes.sum(-1, keepdims=True)

    @property
    def mean(self) -> Array:
        _, shapes, total = self._shapes()
        return shapes / total

    @property
    def variance(self) -> Array:
        return jnp.diagonal(self.covariance_matrix, axis1=-2, axis2=-1)

    @property
    def covariance_matrix(self) -> Array:
        """The covariance of the weights: a Dirichlet's, plus a term among the repelled ones."""
        repels, _, total = self._shapes()
        mean, eye = self.mean[..., :, None], jnp.eye(self.num_components)
        gamma = jnp.expand_dims(self.gamma, (-2, -1))
        repulsion = gamma * jnp.outer(repels, repels) * (self._num_repelled * eye - 1)
        return mean * (eye - mean.mT + repulsion) / (total[..., None] + 1)

    def product_moment(self, k: ArrayLike = 1.0) -> Array:
        """E[prod_m w_m^k].

        >>> print(f"{sip.SelbergDirichlet(1.0, 0.0, 2).product_moment(1):.4f}")
        0.1667
        """
        return jnp.exp(self._log_normalizer(more_alpha=k) - self._log_normalizer())

    def expected_dispersion(self, tau: ArrayLike = 1.0) -> Array:
        """The expected internal dispersion, ``E[prod_{i<j<=n} |w_i - w_j|^tau]``.

        >>> print(f"{sip.SelbergDirichlet(1.0, 0.0, 2, symmetric=True).expected_dispersion(1):.2f}")
        0.50
        """
        return jnp.exp(self._log_normalizer(more_gamma=tau / 2) - self._log_normalizer())
