"""What the sampler and the posterior may ask of a component family."""

from collections.abc import Mapping
from typing import Any, Protocol, Self

from jax import Array

from .noise import Noise
from .state import Components


class ComponentFamily(Protocol):
    """A pytree that knows the distribution of a row given one component.

    Rows arrive in blocks of shape (columns, rows). Everything is in the units of the prior.
    """

    @property
    def location_size(self) -> int: ...

    @property
    def params_shape(self) -> tuple[int, ...]: ...

    def scaled(self, cov_scale: Array) -> Self:
        """The family at the given value of the learned scale."""

    def draw(self, noise: Noise, count: int) -> Array:
        """Parameters of ``count`` components, from their prior."""

    def log_prior(self, params: Array) -> Array:
        """The prior density of one component's parameters."""

    def log_likelihood(self, location: Array, params: Array, block: Array) -> Array:
        """The density of each row under one component."""

    def draw_row(self, key: Array, location: Array, params: Array, covariates: Array) -> Array:
        """A new row from one component."""

    def draw_splits(self, noise: Noise, fractions: Array) -> Any:
        """The random part of one split for each row of ``fractions``, which has shape (splits, 2)."""

    def split(self, parent: Components, fractions: Array, drawn: Any) -> tuple[Array, Array]:
        """Locations and parameters of two children that ``merge`` takes back to the parent."""

    def merge(self, children: Components, fractions: Array) -> tuple[Array, Array]:
        """The location and parameters of the parent of two children."""

    def log_split_density(self, parent: Components, children: Components, fractions: Array) -> Array:
        """The density with which ``split`` reaches the children, its Jacobian included."""

    def to_sites(self, params: Array) -> dict[str, Array]:
        """The named values of components on a leading axis."""

    def from_sites(self, sites: Mapping[str, Any]) -> Array:
        """The inverse of ``to_sites``."""
