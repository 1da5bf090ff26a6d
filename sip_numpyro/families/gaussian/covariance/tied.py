"""One inverse-Wishart covariance for all components, which then differ in their locations alone.

The covariance is the site ``covariance``. ``covariances`` repeats it for each slot, as full covariances do.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ....numerics.moments import Moments
from ....numerics.random_numbers import RandomNumbers
from ....numerics.shapes import Scalar, SlotMask
from ....tables.units import Units
from ...components import Params, Shared, Values
from ...sites import Program, SiteInfo
from ..whiteners import Blocks, InverseWishart, is_sound, reported
from .structure import COVARIANCES, Covariance, Redrawn
from .wishart import covariance_site, from_site


@jax.tree_util.register_dataclass
class Tied(Covariance):
    """A component has no parameters. The shared ones include the ``whitener``."""

    correlated = True

    @property
    def blank_params(self) -> Params:
        return jnp.zeros(0)

    @property
    def rows_needed(self) -> int:
        return 4

    @property
    def sets_spread(self) -> bool:
        return True

    def start(self, given: Shared) -> Shared:
        return {**super().start(given), "whitener": jnp.eye(self.location_size)[None]}

    def log_prob(self, shared: Shared) -> Scalar:
        return super().log_prob(shared) + self.given(shared).prior.log_prob(shared["whitener"])

    def whitener(self, params: Float[Array, "*count 0"]) -> Blocks:
        return jnp.broadcast_to(self.shared["whitener"], (*params.shape[:-1], *self.scale.shape))

    def posterior(self, scatter: Blocks, size: Float[Array, "*count"], pooled: Any = None) -> InverseWishart:
        """The one covariance's distribution, given all of these scatters and the ``pooled`` moments."""
        posterior = self.prior.updated(scatter.sum(0), size.sum())
        return posterior if pooled is None else posterior.updated(pooled.scatter, pooled.size)

    def draw_given(self, rng: RandomNumbers, scatter: Blocks, size: Float[Array, " count"]) -> Params:
        return self.typical_given(scatter, size)

    def log_density_given(self, params: Params, scatter: Blocks, size: Scalar) -> Scalar:
        return jnp.zeros(())

    def typical_given(self, scatter: Blocks, size: Float[Array, "*count"]) -> Params:
        return jnp.zeros((*size.shape, 0))

    def draw_covariances(
        self, rng: RandomNumbers, params: Params, moments: Moments, live: SlotMask
    ) -> Redrawn:
        drawn = self.posterior(moments.scatter, moments.size).draw(rng)
        whitener = jnp.where(is_sound(drawn), drawn, self.shared["whitener"])
        return Redrawn(params, {**self.shared, "whitener": whitener}, 1.0 - is_sound(drawn))

    def typical_shared(self, moments: Moments) -> Shared:
        return {**self.shared, "whitener": self.posterior(moments.scatter, moments.size).typical()}

    def draw_shared(self, rng: RandomNumbers, fits: Moments, pooled: Moments) -> Shared:
        posterior = self.posterior(fits.scatter, jnp.maximum(fits.size - 1, 0), pooled)
        return {**self.shared, "whitener": posterior.draw(rng)}

    def drawn_whiteners(self, params: Params, live: SlotMask) -> tuple[Blocks, Array]:
        return self.shared["whitener"][None], jnp.ones(1, bool)

    @property
    def sites(self) -> dict[str, SiteInfo]:
        return {
            "covariance": COVARIANCES._replace(dims=COVARIANCES.dims[1:]),
            "covariances": COVARIANCES._replace(role="derived"),
            **super().sites,
        }

    def to_sites(self, params: Array, shared: Shared) -> dict[str, Array]:
        covariance = reported(shared["whitener"])
        others = {name: value for name, value in shared.items() if name != "whitener"}
        return {"covariance": covariance[0], "covariances": jnp.repeat(covariance, len(params), 0), **others}

    def params_from_sites(self, sites: Values) -> Float[Array, "K 0"]:
        return jnp.zeros((len(sites["means"]), 0))

    def shared_from_sites(self, shared: Shared) -> Shared:
        return {"whitener": from_site(shared.pop("covariance"), True), **shared}

    def sample_covariances(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        site = covariance_site(self.prior, jnp.array(True), True, units)
        covariance = program.sample("covariance", site, self.sites["covariance"].dims)
        program.derive(
            "covariances", jnp.repeat(covariance[None], len(live), 0), self.sites["covariances"].dims
        )
        return {"covariance": covariance}

    def count_in_data_units(self, size: Any) -> Any:
        return 1
