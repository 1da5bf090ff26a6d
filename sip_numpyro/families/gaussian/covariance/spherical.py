"""One inverse-gamma variance for each component, common to all columns in the units of the prior.

That variance is the site ``variance``. ``variances`` has it for each column in the data's units, as diagonal
covariances do.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ....numerics.shapes import SlotMask
from ....system.arguments import is_traced
from ....tables.units import Units
from ...components import Params, Shared, Values
from ...options import Options
from ...sites import Program, SiteInfo
from ..whiteners import Blocks, InverseWishart
from .structure import VARIANCES, Covariance
from .wishart import covariance_site, from_site


@jax.tree_util.register_dataclass
class Spherical(Covariance):
    """A component's parameters are the whitener of one column."""

    correlated = False

    @classmethod
    def complete(cls, given: Options) -> Options:
        given = super().complete(given)
        scale = given.cov_scale
        if np.ndim(scale) == 2 and (
            is_traced(scale) or not np.allclose(scale, scale[0][0] * np.eye(len(scale)))
        ):
            raise ValueError(
                'covariance="spherical" has one variance. Give cov_scale a number or a distribution.'
            )
        return given

    @property
    def prior(self) -> InverseWishart:
        return InverseWishart(self.scale[:1], self.df)

    @property
    def blank_params(self) -> Params:
        return jnp.ones((1, 1, 1))

    @property
    def scale_shape(self) -> tuple[int, ...]:
        return ()

    def whitener(self, params: Float[Array, "*count 1 1 1"]) -> Blocks:
        return jnp.broadcast_to(params, (*params.shape[:-3], *self.scale.shape))

    def posterior(self, scatter: Blocks, size: Float[Array, "*count"], pooled: Any = None) -> InverseWishart:
        """Each row informs the variance once for each column."""
        return self.prior.updated(scatter.sum(-3, keepdims=True), self.location_size * size)

    @property
    def sites(self) -> dict[str, SiteInfo]:
        return {
            "variance": SiteInfo(("component",)),
            "variances": VARIANCES._replace(role="derived"),
            **super().sites,
        }

    def to_sites(self, params: Blocks, shared: Shared) -> dict[str, Array]:
        variance = params[..., 0, 0, 0] ** -2
        variances = jnp.repeat(variance[:, None], self.location_size, 1)
        return {"variance": variance, "variances": variances, **shared}

    def params_from_sites(self, sites: Values) -> Blocks:
        return from_site(jnp.asarray(sites["variance"])[:, None], False)

    def sample_covariances(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        site = covariance_site(self.prior, live, False, Units.identity(1)).reshaped(live.shape)
        variance = program.sample("variance", site, self.sites["variance"].dims)
        program.derive("variances", variance[:, None] * units.scale**2, self.sites["variances"].dims)
        return {"variance": variance}

    def count_in_data_units(self, size: Any) -> Any:
        return 0
