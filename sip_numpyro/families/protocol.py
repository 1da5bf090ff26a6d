"""What every family provides. ``abilities`` lists what it may provide beyond that.

A family is a pytree, so that its numbers are traced. Unless a method says otherwise it works in the units of
the prior, and on one component.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from ..distributions.hyperprior import Hyperprior
from ..numerics.noise import Noise
from ..numerics.shapes import Block, InBlock, RandomKey, Scalar, SlotMask
from ..tables.columns import Columns
from ..tables.table import Table
from ..tables.units import Units
from .components import Atom, Children, Params, Shared

Sites = Mapping[str, Any]


class Options(NamedTuple):
    """The keywords of ``SIPMixture`` that concern its components."""

    family: Any = None
    covariance: str = "full"
    cov_scale: Any = None
    cov_df: Any = None
    cov_factor: bool | None = None
    standardize: bool | None = None
    missing: str = "error"
    column_types: Any = None
    limits: Any = None


class Program(Protocol):
    """The NumPyro program of a mixture, to which a family adds its sites."""

    def sample(self, name: str, fn: Distribution, dims: Sequence[str] = ()) -> Any: ...


class ComponentFamily(ABC):
    is_built_in: ClassVar[bool] = True  # else it runs code of the user's

    # From the user's settings to a family

    @classmethod
    @abstractmethod
    def complete(cls, options: Options) -> Options:
        """The options with their defaults filled in. Refuses those that the family cannot honour."""

    @classmethod
    @abstractmethod
    def build(cls, options: Options, columns: Columns, num_covariates: int) -> Self:
        """The family for these columns in the data's units, from completed options."""

    @property
    def form(self) -> str:
        """All that shapes its compiled code, besides the shapes of its arrays."""
        return type(self).__qualname__

    @abstractmethod
    def check_data(self, y: Table, standardize: bool) -> None:
        """Refuse rows that the family cannot fit, and warn of those that would mislead it."""

    @property
    @abstractmethod
    def location_size(self) -> int: ...

    @property
    @abstractmethod
    def blank_params(self) -> Params:
        """Valid parameters, for padding."""

    @property
    def rows_to_fit(self) -> int:
        """How many rows a cluster needs for a start."""
        return 2 * self.location_size + 2

    # Parameters that all components share

    @property
    def hyperpriors(self) -> dict[str, Hyperprior]:
        """The user's priors on shared parameters, by site."""
        return {}

    @property
    def hyperparameter_sites(self) -> list[str]:
        """The shared parameters that shape the prior of the others."""
        return list(self.hyperpriors)

    def start_shared(self, hyperparameters: Shared) -> Shared:
        """All shared parameters, from a value for each of ``hyperpriors`` and any other that is given."""
        return {}

    def given(self, shared: Shared) -> Self:
        """The family at these values. The densities and draws below need it."""
        return self

    def log_shared_prior(self, shared: Shared) -> Scalar:
        terms = (prior.log_prob(shared[name]).sum() for name, prior in self.hyperpriors.items())
        return sum(terms, jnp.zeros(()))

    # Densities and draws

    @abstractmethod
    def draw_params(self, noise: Noise, count: int) -> Float[Array, "count ..."]:
        """From the prior."""

    @abstractmethod
    def log_prior(self, params: Params) -> Scalar: ...

    @abstractmethod
    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        """The density of each row, with any latent values integrated out. Covariates follow the columns."""

    @abstractmethod
    def draw_row(
        self, key: RandomKey, atom: Atom, covariates: Float[Array, " covariates"]
    ) -> Float[Array, " columns"]: ...

    # A split that ignores the data

    @abstractmethod
    def draw_splits(self, noise: Noise, shares: Float[Array, "count 2"]) -> Any:
        """The random part of one split for each pair of shares."""

    @abstractmethod
    def split(self, parent: Atom, first_share: Scalar, second_share: Scalar, drawn: Any) -> Children:
        """Two children that ``merge`` takes back to the parent."""

    @abstractmethod
    def merge(self, children: Children) -> Atom: ...

    @abstractmethod
    def log_split_density(self, parent: Atom, children: Children) -> Scalar:
        """The density with which ``split`` reaches the children, its Jacobian included."""

    # Sites

    @abstractmethod
    def to_sites(self, params: Float[Array, "K ..."], shared: Shared) -> dict[str, Array]:
        """The named values of all slots, and of what they share."""

    def location_sites(self, locations: Float[Array, "K D"]) -> dict[str, Array]:
        """Any that follow from the locations."""
        return {}

    @abstractmethod
    def params_from_sites(self, sites: Sites) -> Float[Array, "K ..."]: ...

    def shared_from_sites(self, sites: Sites) -> Shared:
        """Those of the shared parameters that ``sites`` holds."""
        return {name: jnp.asarray(sites[name], float) for name in self.hyperparameter_sites if name in sites}

    @property
    @abstractmethod
    def required_sites(self) -> list[str]:
        """With the weights and the means, these fix the density of a row."""

    @property
    def optional_sites(self) -> set[str]:
        """Those that a start may hold besides."""
        return {"cov_scale", "cov_factor"}

    @abstractmethod
    def site_dims(self, name: str, ndim: int) -> list[str]:
        """The dimensions of one draw of a site. They start with "component" if each slot has a value."""

    @abstractmethod
    def sample_sites(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        """Add the family's sites to a NumPyro program, in the data's units."""

    # Units: by default the data's are the prior's

    def choose_units(self, matrix: Float[Any, "rows columns"]) -> Units:
        """For ``standardize=True``: what to take from each column, and what to divide it by."""
        return Units.identity(matrix.shape[1])

    def in_units(self, units: Units) -> Self:
        """The family for rows that were standardised so."""
        return self

    def location_units(self, units: Units) -> Units:
        return Units.identity(self.location_size)

    def restore_sites(self, sites: Sites, units: Units) -> dict[str, Any]:
        """To the data's units. Sites may have leading axes, and NumPy stays NumPy."""
        return dict(sites)

    def standardize_sites(self, sites: Sites, units: Units) -> dict[str, Any]:
        return dict(sites)

    def log_unit_jacobian(self, units: Units, size: Any) -> Any:
        """Of ``restore_sites``, for the locations and parameters of ``size`` components."""
        return 0.0

    # Summaries and plots

    def axis_names(self, y: Table) -> dict[str, tuple[str, ...]]:
        """The names along dimensions of its own."""
        return {}

    def outline(self, estimates: Sites, pair: list[int], prob: float) -> Float[np.ndarray, "points 2"] | None:
        """A curve that holds ``prob`` of a cluster with these estimates in two columns, if one is known."""
        return None

    def quantiles(self, sites: Sites, place: int, scores: np.ndarray) -> Float[np.ndarray, "draws scores"]:
        """Of a measured column before any rounding or limit, at these quantiles of the standard normal.

        ``sites`` holds one component of each draw. Only rounded, censored and skewed columns are asked.
        """
        raise NotImplementedError

    @property
    def has_code(self) -> bool:
        """False for a user's family that was read from a file."""
        return True

    def bounded_priors(self) -> dict[str, Any]:
        """The priors of the components' sites to which the user has set bounds."""
        return {}

    def marginal(self, sites: Sites, columns: list[int]) -> tuple["ComponentFamily", dict[str, Any]] | None:
        """A family and its sites for some of the columns, if there is a closed form."""
        return None
