"""A family's parameters as users see them: by name, and in the data's units."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from ..numerics.shapes import SlotMask
from ..tables.table import Table
from ..tables.units import Units
from .components import Part, Shared, Values


class SiteInfo(NamedTuple):
    """A family's declaration of one of its sites."""

    dims: tuple[str, ...]  # of one draw; they start with "component" if each slot has a value
    # A parameter enters the density of a row, a hyperparameter only the prior, and a derived site neither.
    role: Literal["parameter", "hyperparameter", "derived"] = "parameter"
    unit: Callable[[Any], Any] | None = None  # what multiplies it, given what multiplies each column
    diagnosed: bool = False  # whether it is a scalar by which the chains are judged


class Program(Protocol):
    """The NumPyro program of a mixture, to which a family adds its sites."""

    def sample(self, name: str, fn: Distribution, dims: Sequence[str] = ()) -> Any: ...

    def derive(self, name: str, value: Any, dims: Sequence[str] = ()) -> None: ...


class Sites(Part, ABC):
    """Files, diagnostics and plots all follow from these."""

    @property
    @abstractmethod
    def declared(self) -> dict[str, SiteInfo]:
        """All sites that the family can have, besides ``weights`` and ``means``."""

    @abstractmethod
    def sample(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        """Add them to a NumPyro program, in the data's units."""

    @abstractmethod
    def from_params(self, params: Float[Array, "K ..."], shared: Shared) -> dict[str, Array]:
        """The named values of all slots, and of what they share."""

    @abstractmethod
    def to_params(self, values: Values) -> Float[Array, "K ..."]: ...

    def from_locations(self, locations: Float[Array, "K D"]) -> dict[str, Array]:
        """The sites that follow from the locations."""
        return {}

    def to_shared(self, values: Values) -> Shared:
        """Those of the shared parameters that ``values`` holds."""
        common = [name for name in self.required if self.declared[name].dims[:1] != ("component",)]
        names = [*self.family.shared_prior.hyperparameters, *common]
        return {name: jnp.asarray(values[name], float) for name in names if name in values}

    # Names

    @property
    def required(self) -> list[str]:
        """With the weights and the means, these fix the density of a row."""
        return [name for name, site in self.declared.items() if site.role == "parameter"]

    @property
    def optional(self) -> list[str]:
        return [name for name, site in self.declared.items() if site.role != "parameter"]

    @property
    def diagnosed(self) -> list[str]:
        return [name for name, site in self.declared.items() if site.diagnosed]

    @property
    def shared_by_user(self) -> list[str]:
        """The sites of a ``Family``'s function ``shared``."""
        return []

    def dims(self, name: str, ndim: int) -> list[str]:
        return list(self.declared[name].dims)

    def axis_names(self, y: Table) -> dict[str, tuple[str, ...]]:
        """The names along dimensions of its own."""
        return {}

    # Units: by default the data's are the prior's

    def choose_units(self, matrix: Float[Any, "rows columns"]) -> Units:
        """For ``standardize=True``: what to take from each column, and what to divide it by."""
        return Units.identity(matrix.shape[1])

    def location_units(self, units: Units) -> Units:
        return Units.identity(self.family.location_size)

    def log_jacobian(self, units: Units, size: Any) -> Any:
        """Of ``restore``, for the locations and parameters of ``size`` components."""
        return 0.0

    def unit_factors(self, units: Units) -> dict[str, Any]:
        """What takes each site from the units of the prior to those of the data."""
        return {name: site.unit(units.scale) for name, site in self.declared.items() if site.unit}

    def restore(self, values: Values, units: Units) -> dict[str, Any]:
        """The values in the data's units. They may have leading axes, and NumPy stays NumPy."""
        changed = {name: values[name] * x for name, x in self.unit_factors(units).items() if name in values}
        return {**values, "means": self.location_units(units).restore(values["means"]), **changed}

    def standardize(self, values: Values, units: Units) -> dict[str, Any]:
        changed = {name: values[name] / x for name, x in self.unit_factors(units).items() if name in values}
        return {**values, "means": self.location_units(units).standardize(values["means"]), **changed}
