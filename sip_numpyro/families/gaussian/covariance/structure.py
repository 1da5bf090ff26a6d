"""What all structures of covariance have in common: an inverse-Wishart prior whose scale may be learned."""

import dataclasses
import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro import distributions as dist

from ....distributions.hyperprior import Hyperprior
from ....numerics.matrices.linalg import outer
from ....numerics.moments import Moments
from ....numerics.random_numbers import RandomNumbers
from ....numerics.shapes import Scalar, SlotMask
from ....numerics.trees import where
from ....system.arguments import as_parameter
from ....tables.units import Units
from ...components import Params, Shared, Values
from ...options import Options, degrees_of_freedom
from ...shared_prior import SharedPrior
from ...sites import Program, SiteInfo
from ..whiteners import Blocks, InverseWishart, is_sound
from . import options

COVARIANCES = SiteInfo(("component", "column", "column_2"), unit=lambda scale: scale[:, None] * scale)
VARIANCES = SiteInfo(("component", "column"), unit=lambda scale: scale**2)


class Redrawn(NamedTuple):
    params: Float[Array, "K ..."]
    shared: Shared
    failures: Scalar  # draws that the precision could not hold, and that were not taken


@dataclasses.dataclass(frozen=True)
class Covariance(SharedPrior, ABC):
    """The ``params`` here are those of the covariance alone. As a shared prior, it is that of its scale."""

    scale: Float[Array, "G d d"]  # V0; before ``given``, what the learned ``cov_scale`` multiplies
    df: Scalar
    scale_prior: Hyperprior | None
    factor_variance: Any  # of each loading; None: the scale matrix has no factor
    shared: Any = None  # after ``given``

    correlated: ClassVar[bool]  # whether the columns form one group, or one each
    has_own_scales: ClassVar[bool] = False  # whether each component has its own scale in each column

    @classmethod
    def complete(cls, given: Options) -> Options:
        return options.complete(given, cls.correlated)

    @classmethod
    def build(cls, given: Options, width: int) -> Self:
        scale = options.scale_matrix(given.cov_scale, width)
        df = as_parameter(degrees_of_freedom(given.cov_df, width if cls.correlated else 1))
        is_learned = isinstance(given.cov_scale, dist.Distribution)
        return cls(
            scale=scale[None] if cls.correlated else scale.diagonal()[:, None, None],
            df=df,
            scale_prior=Hyperprior(given.cov_scale) if is_learned else None,
            # V0 is about df times a covariance, so the factor may carry a standardised column's variance.
            factor_variance=df if given.cov_factor and width > 1 else None,
        )

    @property
    def groups(self) -> tuple[int, int]:
        """How many groups of correlated columns there are, and how many columns each has."""
        return self.scale.shape[0], self.scale.shape[1]

    def grouped(self, x: Float[Array, "*count D"]) -> Float[Array, "*count G d"]:
        return x.reshape(*x.shape[:-1], *self.groups)

    @property
    def location_size(self) -> int:
        return math.prod(self.groups)

    @property
    def rows_needed(self) -> int:
        return 2 * self.groups[1] + 2

    # What a structure provides

    @property
    def prior(self) -> InverseWishart:
        return InverseWishart(self.scale, self.df)

    @property
    @abstractmethod
    def blank_params(self) -> Params: ...

    @abstractmethod
    def whitener(self, params: Float[Array, "..."]) -> Blocks: ...

    def posterior(self, scatter: Blocks, size: Float[Array, "*count"], pooled: Any = None) -> InverseWishart:
        """The covariances' distribution, given for each a scatter of ``size`` rows."""
        return self.prior.updated(scatter, size)

    def draw_given(self, rng: RandomNumbers, scatter: Blocks, size: Float[Array, " count"]) -> Params:
        return self.posterior(scatter, size).draw(rng)

    def log_density_given(self, params: Params, scatter: Float[Array, "G d d"], size: Scalar) -> Scalar:
        """The density of ``draw_given``."""
        return self.posterior(scatter, size).log_prob(params)

    def typical_given(self, scatter: Blocks, size: Float[Array, "*count"]) -> Params:
        return self.posterior(scatter, size).typical()

    def draw_covariances(
        self, rng: RandomNumbers, params: Params, moments: Moments, live: SlotMask
    ) -> Redrawn:
        """A draw from the full conditional, given the moments about each location."""
        drawn = self.draw_given(rng, moments.scatter, moments.size)
        sound = is_sound(self.whitener(drawn))
        return Redrawn(where(sound, drawn, params), self.shared, (live & ~sound).sum().astype(float))

    def typical_shared(self, moments: Moments) -> Shared:
        """The shared parameters for a start, from each slot's centred moments."""
        return self.shared

    def draw_shared(self, rng: RandomNumbers, fits: Moments, pooled: Any) -> Shared:
        """Those shared parameters that the marginal likelihood integrates, from their posterior."""
        return self.shared

    def drawn_whiteners(self, params: Params, live: SlotMask) -> tuple[Blocks, Array]:
        """The whiteners that were drawn from the inverse-Wishart prior, and which of them count."""
        return params, live

    @abstractmethod
    def sample_covariances(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]: ...

    @abstractmethod
    def to_sites(self, params: Float[Array, "K ..."], shared: Shared) -> dict[str, Array]: ...

    @abstractmethod
    def params_from_sites(self, sites: Values) -> Float[Array, "K ..."]: ...

    def shared_from_sites(self, shared: Shared) -> Shared:
        """From the values of the sites that belong to no component."""
        return shared

    def count_in_data_units(self, size: Any) -> Any:
        """How many covariances are sites in the data's units, with ``size`` components."""
        return size

    # The learned scale

    @property
    def scale_shape(self) -> tuple[int, ...]:
        """The shape of the site ``cov_scale``."""
        return (self.location_size,)

    @property
    def hyperpriors(self) -> dict[str, Hyperprior]:
        return {} if self.scale_prior is None else {"cov_scale": self.scale_prior}

    @property
    def has_factor(self) -> bool:
        return self.factor_variance is not None

    @property
    def _factor_prior(self) -> dist.Distribution:
        loading = dist.Normal(0.0, self.factor_variance**0.5, validate_args=False)
        return loading.expand(self.scale_shape).to_event()

    @property
    def hyperparameters(self) -> list[str]:
        return [*self.hyperpriors, "cov_factor"] if self.has_factor else list(self.hyperpriors)

    def start(self, given: Shared) -> Shared:
        # A factor of 0 would be a saddle point.
        values = {"cov_factor": jnp.full((), 0.1, float), **given}
        return {name: jnp.broadcast_to(values[name], self.scale_shape) for name in self.hyperparameters}

    def given(self, shared: Shared) -> Self:
        if "cov_scale" not in shared:
            return dataclasses.replace(self, shared=shared)
        root = self.grouped(jnp.broadcast_to(jnp.sqrt(shared["cov_scale"]), (self.location_size,)))
        common = outer(shared["cov_factor"], shared["cov_factor"]) if "cov_factor" in shared else 0.0
        return dataclasses.replace(self, scale=self.scale * outer(root, root) + common, shared=shared)

    def log_prob(self, shared: Shared) -> Scalar:
        of_factor = self._factor_prior.log_prob(shared["cov_factor"]) if self.has_factor else 0.0
        return super().log_prob(shared) + of_factor

    def draw_params(self, rng: RandomNumbers, count: int) -> Float[Array, "count ..."]:
        return self.draw_given(rng, jnp.zeros((count, *self.scale.shape)), jnp.zeros(count))

    def log_prior(self, params: Params) -> Scalar:
        return self.log_density_given(params, jnp.zeros(self.scale.shape), jnp.zeros(()))

    # Sites

    @property
    def sites(self) -> dict[str, SiteInfo]:
        return {
            "cov_scale": SiteInfo(("column",) * len(self.scale_shape), "hyperparameter"),
            "cov_factor": SiteInfo(("column",), "hyperparameter"),
        }

    def sample_sites(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        priors = {n: x.distribution.expand(self.scale_shape).to_event() for n, x in self.hyperpriors.items()}
        priors |= {"cov_factor": self._factor_prior} if self.has_factor else {}
        shared = {name: program.sample(name, prior, self.sites[name].dims) for name, prior in priors.items()}
        return self.given(shared).sample_covariances(program, live, units)

    def covariance_among(self, sites: Values, columns: list[int]) -> Float[np.ndarray, "... chosen chosen"]:
        if self.correlated:
            return np.asarray(sites["covariances"])[..., columns, :][..., columns]
        return np.asarray(sites["variances"])[..., columns, None] * np.eye(len(columns))
