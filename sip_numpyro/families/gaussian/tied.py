"""One inverse-Wishart covariance for all components, which then differ in their locations alone.

The covariance is the site ``covariance``. ``covariances`` repeats it for each slot, as full covariances do.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array, Float

from ...numerics.linalg import invert_lower, log_diagonal, matvec
from ...numerics.noise import Noise
from ...numerics.shapes import Scalar, SlotMask
from ...numerics.trees import where
from ...tables.units import Units
from .. import shift_split
from ..abilities import Redrawn
from ..components import Atom, Children, Params, Shared
from ..protocol import Program, Sites
from .base import Gaussian
from .moments import Moments
from .whiteners import Blocks, InverseWishart, is_sound, reported
from .wishart import covariance_site, from_site


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tied(Gaussian):
    shared_whitener: Any = None  # (1, D, D), after ``given``

    correlated = True

    @property
    def prior(self) -> InverseWishart:
        return InverseWishart(self.scale, self.df)

    @property
    def blank_params(self) -> Params:
        return jnp.zeros(0)

    @property
    def rows_to_fit(self) -> int:
        return 4

    def start_shared(self, hyperparameters: Shared) -> Shared:
        return {**super().start_shared(hyperparameters), "whitener": jnp.eye(self.location_size)[None]}

    def given(self, shared: Shared) -> Self:
        return dataclasses.replace(super().given(shared), shared_whitener=shared["whitener"])

    def log_shared_prior(self, shared: Shared) -> Scalar:
        return super().log_shared_prior(shared) + self.given(shared).prior.log_prob(shared["whitener"])

    def whitener(self, params: Float[Array, "*count 0"]) -> Blocks:
        return jnp.broadcast_to(self.shared_whitener, (*params.shape[:-1], *self.scale.shape))

    def draw_given(
        self, noise: Noise, scatter: Blocks, size: Float[Array, " count"]
    ) -> Float[Array, "count 0"]:
        return self.typical_given(scatter, size)

    def log_density_given(self, params: Params, scatter: Blocks, size: Scalar) -> Scalar:
        return jnp.zeros(())

    def typical_given(self, scatter: Blocks, size: Float[Array, " count"]) -> Float[Array, "count 0"]:
        return jnp.zeros((len(size), 0))

    def _pooled(self, tally: Moments) -> InverseWishart:
        return self.prior.updated(tally.scatter.sum(0), tally.size.sum())

    def draw_conditional(
        self, noise: Noise, atoms: Atom, shared: Shared, tally: Moments, live: SlotMask
    ) -> Redrawn:
        drawn = self._pooled(tally.about(atoms.location)).draw(noise)
        whitener = jnp.where(is_sound(drawn), drawn, shared["whitener"])
        return Redrawn(atoms.params, {**shared, "whitener": whitener}, 1.0 - is_sound(drawn))

    def estimate(self, tally: Moments, shared: Shared) -> tuple[Atom, Shared]:
        return super().estimate(tally, {**shared, "whitener": self._pooled(tally.centred()).typical()})

    def rest(self, locations: Float[Array, "K D"], others: SlotMask, tally: Callable[[], Moments]) -> Moments:
        return jax.tree.map(lambda x: where(~others, 0.0, x).sum(0), tally().about(locations))

    def posteriors(self, scatter: Blocks, size: Float[Array, " count"], rest: Moments) -> InverseWishart:
        return self.prior.updated(scatter.sum(0) + rest.scatter, size.sum() + rest.size)

    def draw_integrated(
        self, noise: Noise, tallies: Moments, rest: Moments, shared: Shared
    ) -> tuple[Atom, Shared]:
        tallies = tallies.centred()
        whitener = self.posteriors(tallies.scatter, jnp.maximum(tallies.size - 1, 0), rest).draw(noise)
        return dataclasses.replace(self, shared_whitener=whitener).propose(noise, tallies), {
            **shared,
            "whitener": whitener,
        }

    def drawn_whiteners(self, params: Array, shared: Shared, live: SlotMask) -> tuple[Blocks, Array]:
        return shared["whitener"][None], jnp.ones(1, bool)

    # The gap of a split is drawn in whitened coordinates.

    def draw_splits(self, noise: Noise, shares: Float[Array, "count 2"]) -> Float[Array, "count D"]:
        gaps = shift_split.draw_gaps(noise, len(shares), self.location_size)
        return matvec(invert_lower(self.shared_whitener), gaps)

    def split(self, parent: Atom, first_share: Scalar, second_share: Scalar, drawn: Array) -> Children:
        return shift_split.split(parent, first_share, second_share, Atom(drawn, self.blank_params))

    def merge(self, children: Children) -> Atom:
        return shift_split.merge(children)

    def log_split_density(self, parent: Atom, children: Children) -> Scalar:
        whitened = matvec(self.shared_whitener, shift_split.gap_between(children).location).ravel()
        log_jacobian = log_diagonal(self.shared_whitener).sum()
        return shift_split.log_gap_density(whitened) + log_jacobian

    @property
    def required_sites(self) -> list[str]:
        return ["covariance"]

    @property
    def optional_sites(self) -> set[str]:
        return {*super().optional_sites, "covariances"}

    def to_sites(self, params: Array, shared: Shared) -> dict[str, Array]:
        covariance = reported(shared["whitener"])
        learned = {name: shared[name] for name in self.hyperparameter_sites}
        return {"covariance": covariance[0], "covariances": jnp.repeat(covariance, len(params), 0), **learned}

    def params_from_sites(self, sites: Sites) -> Float[Array, "K 0"]:
        return jnp.zeros((len(sites["means"]), 0))

    def shared_from_sites(self, sites: Sites) -> Shared:
        return {**super().shared_from_sites(sites), "whitener": from_site(sites["covariance"], True)}

    def site_dims(self, name: str, ndim: int) -> list[str]:
        return ["column", "column_2"] if name == "covariance" else super().site_dims(name, ndim)

    def sample_covariances(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        site = covariance_site(self.prior, jnp.array(True), True, units)
        covariance = program.sample("covariance", site, self.site_dims("covariance", 2))
        numpyro.deterministic("covariances", jnp.repeat(covariance[None], len(live), 0))
        return {"covariance": covariance}

    def unit_factors(self, scale: Float[Any, " D"]) -> dict[str, Any]:
        return dict.fromkeys(["covariance", "covariances"], scale[:, None] * scale)

    def num_covariances_in_data_units(self, size: Any) -> Any:
        return 1
