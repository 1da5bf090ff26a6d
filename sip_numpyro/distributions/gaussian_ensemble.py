"""The Gaussian ensemble, and its padded form for a traced number of components."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from ..numerics.matrices.lapack import eigenvalues
from ..system.arguments import as_count, as_parameter, check_length, check_positive
from .gaps import log_vandermonde
from .ordered import Ascending, separate_ties, shuffle_live
from .walls import Repelling


def log_normalizers(zeta: ArrayLike, capacity: int) -> Array:
    """The log normaliser for 1, ..., ``capacity`` entries, on a new last axis."""
    z = jnp.expand_dims(zeta, -1)
    size = jnp.arange(1, capacity + 1)
    factors = gammaln(1 + size * z / 2) - gammaln(1 + z / 2) + 0.5 * math.log(2 * math.pi)
    return jnp.cumsum(factors, -1) - (size / 2 + z * size * (size - 1) / 4) * jnp.log(z)


def log_kernel(x: Array, size: Any) -> Array:
    """The unnormalised log density of the first ``size`` entries, at zeta = 1. It is linear in zeta."""
    live = jnp.arange(x.shape[-1]) < size
    return log_vandermonde(x, size) - 0.5 * jnp.where(live, x**2, 0.0).sum(-1)


def second_moment(zeta: ArrayLike, size: Any) -> Any:
    return 1 / zeta + (size - 1) / 2


@partial(jax.jit, static_argnames=("capacity", "ordered"))
def draw_padded(key: Array, zeta: Array, size: Any, capacity: int, ordered: bool = False) -> Array:
    """Exact draws of ``size`` entries, then zeros. ``zeta`` has the batch shape."""
    normal_key, gamma_key, shuffle_key = jax.random.split(key, 3)
    z = zeta[..., None]
    slot = jnp.arange(capacity)
    k = size - 1 - slot
    diagonal = jax.random.normal(normal_key, (*zeta.shape, capacity))
    beside = jnp.where(k >= 1, jnp.exp(0.5 * jax.random.loggamma(gamma_key, z * jnp.maximum(k, 1) / 2)), 0.0)
    # Padding lies below every live eigenvalue (Gershgorin), so it sorts to the front.
    floor = -1 - jnp.abs(diagonal).max(-1, keepdims=True) - 2 * beside.max(-1, keepdims=True)
    diagonal = jnp.where(k >= 0, diagonal, floor)
    upper = beside[..., None] * jnp.eye(capacity, k=1)
    # Dense, because the tridiagonal solver has no usable gradient.
    values = eigenvalues(diagonal[..., None] * jnp.eye(capacity) + upper + upper.mT)
    values = separate_ties(values / jnp.sqrt(z))
    values = jnp.roll(values, size, -1) if ordered else shuffle_live(shuffle_key, values, size)
    return jnp.where(slot < size, values, 0.0)


class GaussianEnsemble(Distribution):
    """Normal variates that repel each other, as the eigenvalues of a random matrix do.

    With ``x = (value - loc) / scale`` the density is proportional to
    ``prod exp(-zeta x_m^2 / 2) * prod_{i<j} |x_i - x_j|^zeta``. Draws are exact and reparameterised
    (Dumitriu and Edelman's tridiagonal matrix model).

    :param zeta: repulsion, positive. It also sets the spread: E x^2 = 1/zeta + (M - 1)/2.
    :param num_components: the number of entries M.
    :param loc: shift, shared by the entries of a vector.
    :param scale: stretch, shared by the entries of a vector.
    :param ordered: the entries ascend. Use this form under NUTS and SVI.

    >>> locations = sip.GaussianEnsemble(2.0, 4)
    >>> locations.sample(jax.random.key(0)).shape
    (4,)
    >>> print(locations.variance)
    [2. 2. 2. 2.]
    """

    arg_constraints = {"zeta": constraints.positive, "loc": constraints.real, "scale": constraints.positive}
    reparametrized_params = ["zeta", "loc", "scale"]
    pytree_aux_fields = ("num_components", "ordered")

    def __init__(
        self,
        zeta: ArrayLike,
        num_components: int,
        *,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        ordered: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        self.zeta, self.loc, self.scale = as_parameter(zeta), as_parameter(loc), as_parameter(scale)
        self.num_components = as_count("num_components", num_components)
        self.ordered = ordered
        if self._validate_args if validate_args is None else validate_args:
            check_positive("zeta", self.zeta)
            check_positive("scale", self.scale)
        batch_shape = jnp.broadcast_shapes(self.zeta.shape, self.loc.shape, self.scale.shape)
        super().__init__(batch_shape, (self.num_components,), validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        return Ascending() if self.ordered else Repelling(constraints.real_vector)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        zeta = jnp.broadcast_to(self.zeta, (*sample_shape, *self.batch_shape))
        x = draw_padded(key, zeta, self.num_components, self.num_components, self.ordered)
        return jnp.expand_dims(self.loc, -1) + jnp.expand_dims(self.scale, -1) * x

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        size = self.num_components
        check_length(value, size)
        x = (jnp.asarray(value) - jnp.expand_dims(self.loc, -1)) / jnp.expand_dims(self.scale, -1)
        log_normalizer = log_normalizers(self.zeta, size)[..., -1] + size * jnp.log(self.scale)
        orderings = math.lgamma(size + 1) if self.ordered else 0.0
        return self.zeta * log_kernel(x, size) - log_normalizer + orderings

    def _per_entry(self, value: Any) -> Array:
        if self.ordered:
            raise NotImplementedError("Ordered entries have no closed-form moments: average over sample().")
        return jnp.broadcast_to(jnp.expand_dims(value, -1), self.shape())

    @property
    def mean(self) -> Array:
        return self._per_entry(self.loc)

    @property
    def variance(self) -> Array:
        return self._per_entry(self.scale**2 * second_moment(self.zeta, self.num_components))

    @property
    def covariance_matrix(self) -> Array:
        """Any two entries have covariance -scale^2 / 2, whatever zeta is."""
        between = self._per_entry(-(self.scale**2) / 2)
        return jnp.where(jnp.eye(self.num_components), self.variance[..., None], between[..., None])
