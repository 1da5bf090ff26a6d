"""Priors on the number of components that are one plus a count."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from ..system.arguments import as_parameter, check_positive


class _Shifted(Distribution):
    arg_constraints = {"rate": constraints.positive}
    support = constraints.positive_integer

    def __init__(self, rate: ArrayLike, *, validate_args: bool | None = None) -> None:
        self.rate = as_parameter(rate)
        if self._validate_args if validate_args is None else validate_args:
            check_positive("rate", self.rate)
        super().__init__(self.rate.shape, validate_args=validate_args)

    @property
    def mean(self) -> Array:
        return jnp.asarray(self.rate) + 1


class ShiftedPoisson(_Shifted):
    """One plus a Poisson variate: the paper's prior on 1, 2, ... components.

    :param rate: positive. The mean is ``rate + 1``.

    >>> print(sip.ShiftedPoisson(3.0).mean)
    4.0
    """

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return 1 + jax.random.poisson(key, self.rate, (*sample_shape, *self.batch_shape))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        size = jnp.asarray(value, float)
        return (size - 1) * jnp.log(self.rate) - gammaln(size) - self.rate

    @property
    def variance(self) -> Array:
        return jnp.asarray(self.rate)


class ShiftedGeometric(_Shifted):
    """A prior on 1, 2, ... components under which each further one costs the same factor.

    :param rate: positive. The mean is ``rate + 1``, and the factor is ``rate / (rate + 1)``.

    >>> print(f"{np.exp(sip.ShiftedGeometric(3.0).log_prob(1)):.2f}")
    0.25
    """

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jax.random.geometric(key, 1 / self.mean, (*sample_shape, *self.batch_shape))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        size = jnp.asarray(value, float)
        return (size - 1) * jnp.log(self.rate) - size * jnp.log1p(self.rate)

    @property
    def variance(self) -> Array:
        return self.rate * self.mean
