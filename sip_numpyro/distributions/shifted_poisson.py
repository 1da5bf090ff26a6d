"""The paper's prior on the number of components."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from .arguments import as_parameter, check_positive


class ShiftedPoisson(Distribution):
    """One plus a Poisson variate: a prior on 1, 2, ... components.

    :param rate: the Poisson rate, positive. The mean is ``rate + 1``.

    >>> print(sip.ShiftedPoisson(3.0).mean)
    4.0
    """

    arg_constraints = {"rate": constraints.positive}
    support = constraints.positive_integer

    def __init__(self, rate: ArrayLike, *, validate_args: bool | None = None) -> None:
        self.rate = as_parameter(rate)
        if self._validate_args if validate_args is None else validate_args:
            check_positive("rate", self.rate)
        super().__init__(self.rate.shape, validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return 1 + jax.random.poisson(key, self.rate, (*sample_shape, *self.batch_shape))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        size = jnp.asarray(value, float)
        return (size - 1) * jnp.log(self.rate) - gammaln(size) - self.rate

    @property
    def mean(self) -> Array:
        return jnp.asarray(self.rate) + 1

    @property
    def variance(self) -> Array:
        return jnp.asarray(self.rate)
