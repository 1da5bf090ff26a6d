"""One inverse-gamma variance for each component, common to all columns in the units of the prior.

That variance is the site ``variance``. ``variances`` has it for each column in the data's units, as diagonal
covariances do.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float

from ...distributions.arguments import is_traced
from ...numerics.noise import Noise
from ...numerics.shapes import Location, Scalar, SlotMask
from ...tables.units import Units
from .. import shift_split
from ..components import Atom, Children, Params, Shared
from ..protocol import Options, Program, Sites
from .base import Gaussian
from .moment_split import CONCENTRATION, draw_in_ball, log_ball_density
from .whiteners import Blocks, InverseWishart
from .wishart import covariance_site, from_site


class SplitVariables(NamedTuple):
    """Richardson and Green's (1997), with the mean variance over the columns as the moment that is kept."""

    delta: Location  # in the unit ball; its squared length is the part of the variance between the children
    first_part: Scalar  # of the variance within


def _variance(params: Float[Array, "*count 1 1 1"]) -> Float[Array, "*count"]:
    return params[..., 0, 0, 0] ** -2


def _params(variance: Float[Array, "*count"]) -> Float[Array, "*count 1 1 1"]:
    return jax.lax.rsqrt(variance)[..., None, None, None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Spherical(Gaussian):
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

    def _pooled(self, scatter: Blocks, size: Float[Array, "*count"]) -> InverseWishart:
        """Each row informs the variance once for each column."""
        total = scatter.sum(-3, keepdims=True) if scatter.ndim else scatter
        return self.prior.updated(total, self.location_size * size)

    def draw_given(self, noise: Noise, scatter: Blocks, size: Float[Array, " count"]) -> Blocks:
        return self._pooled(scatter, size).draw(noise)

    def log_density_given(self, params: Params, scatter: Blocks, size: Scalar) -> Scalar:
        return self._pooled(scatter, size).log_prob(params)

    def typical_given(self, scatter: Blocks, size: Float[Array, " count"]) -> Blocks:
        return self._pooled(scatter, size).typical()

    def posteriors(self, scatter: Blocks, size: Float[Array, " count"], rest: Any) -> InverseWishart:
        return self._pooled(scatter, size)

    def drawn_whiteners(self, params: Blocks, shared: Shared, live: SlotMask) -> tuple[Blocks, SlotMask]:
        return params, live

    def draw_splits(self, noise: Noise, shares: Float[Array, "count 2"]) -> SplitVariables:
        parts = jax.nn.softmax(noise.log_gamma(1 + CONCENTRATION * shares))
        return SplitVariables(draw_in_ball(noise, len(shares), self.location_size), parts[:, 0])

    def _longest_gap(self, parent: Atom, u1: Scalar, u2: Scalar) -> Scalar:
        return jnp.sqrt(self.location_size * _variance(parent.params) / (u1 * u2))

    def split(
        self, parent: Atom, first_share: Scalar, second_share: Scalar, drawn: SplitVariables
    ) -> Children:
        gap = drawn.delta * self._longest_gap(parent, first_share, second_share)
        within = (1 - (drawn.delta**2).sum()) * _variance(parent.params)
        first = Atom(parent.location + second_share * gap, _params(drawn.first_part * within / first_share))
        second = Atom(
            parent.location - first_share * gap, _params((1 - drawn.first_part) * within / second_share)
        )
        return Children(first, second, first_share, second_share)

    def merge(self, children: Children) -> Atom:
        first, second, u1, u2 = children
        within = u1 * _variance(first.params) + u2 * _variance(second.params)
        between = u1 * u2 * ((first.location - second.location) ** 2).mean()
        return Atom(shift_split.merge(children).location, _params(within + between))

    def log_split_density(self, parent: Atom, children: Children) -> Scalar:
        first, second, u1, u2 = children
        longest, first_held = self._longest_gap(parent, u1, u2), u1 * _variance(first.params)
        within = first_held + u2 * _variance(second.params)
        log_delta = log_ball_density(
            (((first.location - second.location) / longest) ** 2).sum(), self.location_size
        )
        log_part = jax.scipy.stats.beta.logpdf(
            first_held / within, 1 + CONCENTRATION * u1, 1 + CONCENTRATION * u2
        )
        log_jacobian = self.location_size * jnp.log(longest) + jnp.log(within / (u1 * u2))
        return log_delta + log_part - log_jacobian

    @property
    def required_sites(self) -> list[str]:
        return ["variance"]

    @property
    def optional_sites(self) -> set[str]:
        return {*super().optional_sites, "variances"}

    def to_sites(self, params: Blocks, shared: Shared) -> dict[str, Array]:
        variance = _variance(params)
        return {
            "variance": variance,
            "variances": jnp.repeat(variance[:, None], self.location_size, 1),
            **shared,
        }

    def params_from_sites(self, sites: Sites) -> Blocks:
        return from_site(jnp.asarray(sites["variance"])[:, None], False)

    def site_dims(self, name: str, ndim: int) -> list[str]:
        own = {"variance": ["component"], "cov_scale": []}
        return own[name] if name in own else super().site_dims(name, ndim)

    def sample_covariances(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        site = covariance_site(self.prior, live, False, Units.identity(1)).reshaped(live.shape)
        variance = program.sample("variance", site, self.site_dims("variance", 1))
        numpyro.deterministic("variances", variance[:, None] * units.scale**2)
        return {"variance": variance}

    def num_covariances_in_data_units(self, size: Any) -> Any:
        return 0
