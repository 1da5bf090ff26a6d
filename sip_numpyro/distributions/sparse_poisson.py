"""The prior on the number of components under which repelling weights mean fewer clusters."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from ..system.arguments import as_count, as_parameter, check_positive
from .selberg_dirichlet import log_normalizers


def log_base_measure(rate: ArrayLike, capacity: int) -> Array:
    """log of rate^(M-1) / ((M-1)! M!) for M = 1, ..., ``capacity``, on a new last axis."""
    size = jnp.arange(1.0, capacity + 1)
    return (size - 1) * jnp.log(jnp.expand_dims(rate, -1)) - gammaln(size) - gammaln(size + 1)


def tilt(log_base: Array, alpha: ArrayLike, gamma: ArrayLike) -> Array:
    """Multiply by Z_M / Z_(M-1), and normalise at this gamma."""
    capacity = log_base.shape[-1]
    ratio = log_normalizers(alpha, gamma, capacity, True) - log_normalizers(alpha, gamma, capacity, False)
    return jax.nn.log_softmax(log_base + ratio)


class SparsePoisson(Distribution):
    """A prior on the number of components M that shrinks as the weights repel more.

    ``p(M)`` is proportional to ``rate^(M-1) / ((M-1)! M!) * Z_M / Z_(M-1)`` on 1..max_components, where
    ``Z_n`` is the Selberg Dirichlet's normaliser with n of the M weights repelling. ``SIPMixture`` takes
    only the rate from it, and supplies its own ``alpha``, ``gamma`` and ``max_components``.

    >>> prior = sip.SparsePoisson(3.0, gamma=0.25)
    >>> print(np.round(prior.probs[:4], 3))
    [0.453 0.453 0.087 0.006]
    """

    arg_constraints = {
        "rate": constraints.positive,
        "alpha": constraints.positive,
        "gamma": constraints.nonnegative,
    }
    pytree_aux_fields = ("max_components",)
    has_enumerate_support = True

    def __init__(
        self,
        rate: ArrayLike,
        *,
        alpha: ArrayLike = 1.0,
        gamma: ArrayLike = 0.0,
        max_components: int = 100,
        validate_args: bool | None = None,
    ) -> None:
        self.rate, self.alpha, self.gamma = as_parameter(rate), as_parameter(alpha), as_parameter(gamma)
        self.max_components = as_count("max_components", max_components)
        if self._validate_args if validate_args is None else validate_args:
            check_positive("rate", self.rate)
            check_positive("alpha", self.alpha)
            check_positive("gamma", self.gamma, or_zero=True)
        batch_shape = jnp.broadcast_shapes(self.rate.shape, self.alpha.shape, self.gamma.shape)
        super().__init__(batch_shape, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.integer_interval(1, self.max_components)

    @property
    def logits(self) -> Array:
        return tilt(log_base_measure(self.rate, self.max_components), self.alpha, self.gamma)

    @property
    def probs(self) -> Array:
        """The probabilities of 1, ..., max_components."""
        return jnp.exp(self.logits)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return 1 + jax.random.categorical(key, self.logits, shape=(*sample_shape, *self.batch_shape))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        chosen = jnp.expand_dims(value, -1) == jnp.arange(1, self.max_components + 1)
        return jnp.where(chosen, self.logits, -jnp.inf).max(-1)

    def enumerate_support(self, expand: bool = True) -> Array:
        values = jnp.arange(1, self.max_components + 1).reshape((-1,) + (1,) * len(self.batch_shape))
        return jnp.broadcast_to(values, (self.max_components, *self.batch_shape)) if expand else values

    @property
    def mean(self) -> Array:
        return (self.probs * jnp.arange(1.0, self.max_components + 1)).sum(-1)

    @property
    def variance(self) -> Array:
        return (self.probs * jnp.arange(1.0, self.max_components + 1) ** 2).sum(-1) - self.mean**2
