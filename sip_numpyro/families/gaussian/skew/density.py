"""Skewed margins on a normal copula: each residual is normal after the transform of ``numerics.skew``.

The location is then each column's median. The parameters are the flat whitener, and then each column's
skewness. That times the column's scale has no unit: it is the site ``skews``, with a standard normal prior.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float
from numpyro import distributions as dist

from ....numerics import skew
from ....numerics.matrices.linalg import invert_lower
from ....numerics.random_numbers import RandomNumbers
from ....numerics.shapes import Block, InBlock, Location, Matrix, RandomKey, Scalar
from ...components import Atom, Params, Row, part
from ...shared_prior import Independent, OneParameter, SharedPrior
from ..density import Margins
from ..normal import Normal

POWERS = (0.02, 0.5)


class SkewedDensity(Normal):
    """Each cluster needs its own scales. The methods that this class inherits see only the normal part."""

    is_normal = False

    @property
    def blank_params(self) -> Params:
        return self.packed(super().blank_params, jnp.zeros(self.location_size))

    def packed(self, whitener: Array, skewness: Float[Array, "... D"]) -> Float[Array, "... params"]:
        return jnp.concatenate([whitener.reshape(*skewness.shape[:-1], -1), skewness], -1)

    def whitener_of(self, params: Float[Array, "... params"]) -> Array:
        return params[..., : math.prod(self.covariance.scale.shape)].reshape(
            *params.shape[:-1], *self.covariance.scale.shape
        )

    def skewness(self, params: Float[Array, "... params"]) -> Float[Array, "... D"]:
        return params[..., -self.location_size :]

    def with_skewness(self, atom: Atom, skewness: Float[Array, "... D"]) -> Atom:
        return atom._replace(params=self.packed(self.whitener_of(atom.params), skewness))

    def normal_part(self, atom: Atom) -> Atom:
        return atom._replace(params=self.whitener_of(atom.params))

    def with_normal_part(self, atom: Atom, part: Atom) -> Atom:
        return part._replace(params=self.packed(part.params, self.skewness(atom.params)))

    def scales_of(self, whitener: Array) -> Float[Array, "... D"]:
        return jnp.sqrt((invert_lower(whitener) ** 2).sum(-1)).reshape(*whitener.shape[:-3], -1)

    def scales(self, params: Float[Array, "... params"]) -> Float[Array, "... D"]:
        """The standard deviations of the normal residuals."""
        return self.scales_of(self.whitener_of(params))

    def margins(self, atom: Atom) -> Margins:
        skewness = self.skewness(atom.params)
        return Margins(atom.location, skewness, jnp.broadcast_to(self.shared["skew_powers"], skewness.shape))

    def transform(self, margins: Margins, cells: Array) -> skew.Transformed:
        transformed = skew.transform(cells - margins.location, margins.skewness, margins.power)
        return jax.lax.optimization_barrier(transformed)  # or XLA would compute it again for each use

    def inverse_transform(self, margins: Margins, residuals: Array) -> Array:
        return margins.location + skew.inverse_transform(residuals, margins.skewness, margins.power)

    def shifted(self, atom: Atom, shift: Location) -> tuple[Atom, Scalar]:
        """The component with its location shifted and the ends of its short tails kept, and the Jacobian.

        The opposite shift undoes it.
        """
        skewness = self.skewness(atom.params)
        log_distance = jnp.log1p(skewness * shift)  # from the short tail's end, as a ratio
        moved, log_jacobian = self.stretched(atom, (1 - self.shared["skew_powers"]) * log_distance)
        moved = self.with_skewness(
            Atom(atom.location + shift, moved.params), skewness * jnp.exp(-log_distance)
        )
        return moved, log_jacobian - 2 * log_distance.sum()

    # The priors

    def powers_prior(self) -> dist.Distribution:
        return dist.Uniform(*POWERS, validate_args=False).expand([self.location_size]).to_event()

    def log_powers_prior(self, powers: Float[Array, " D"]) -> Scalar:
        prior = self.powers_prior()
        return jnp.where(prior.support(powers), prior.log_prob(powers), -jnp.inf)

    def log_skewness_priors(self, skewness: Array, scales: Array) -> Array:
        return norm.logpdf(skewness * scales) + jnp.log(scales)

    @part
    def shared_prior(self) -> SharedPrior:
        powers = OneParameter(
            "skew_powers", lambda: jnp.full(self.location_size, np.mean(POWERS), float), self.log_powers_prior
        )
        return Independent(self.covariance, powers)

    def draw_params(self, rng: RandomNumbers, count: int) -> Float[Array, "count params"]:
        whiteners = super().draw_params(rng, count)
        return self.packed(whiteners, rng.normal(count, self.location_size) / self.scales_of(whiteners))

    def log_prior(self, params: Params) -> Scalar:
        of_skewness = self.log_skewness_priors(self.skewness(params), self.scales(params)).sum()
        return super().log_prior(self.whitener_of(params)) + of_skewness

    # Densities and draws

    def _of_residuals(self, atom: Atom) -> Atom:
        return Atom(jnp.zeros_like(atom.location), self.whitener_of(atom.params))

    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        residuals = self.transform(jax.tree.map(lambda x: x[:, None], self.margins(atom)), block)
        return super().log_likelihood(self._of_residuals(atom), residuals.value) + residuals.log_slope.sum(0)

    def log_density_with_missing(self, atom: Atom, row: Row) -> Scalar:
        missing = jnp.isnan(row)
        residuals = self.transform(self.margins(atom), jnp.where(missing, 0.0, row))
        seen = jnp.where(missing, row, residuals.value)
        log_normal = super().log_density_with_missing(self._of_residuals(atom), seen)
        return log_normal + residuals.log_slope.sum(where=~missing)

    def impute(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix:
        margins = self.margins(own)
        residuals = super().impute(key, self._of_residuals(own), self.transform(margins, matrix).value)
        return jnp.where(jnp.isnan(matrix), self.inverse_transform(margins, residuals), matrix)
