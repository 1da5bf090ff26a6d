"""The Gaussian family: its density, with its updates, its sites and its other parts."""

from typing import Any

import jax
from jaxtyping import Array, Float

from ...numerics.shapes import SlotMask
from ...system.arguments import namespace_of
from ...tables.units import Units
from ..components import Shared, Values, part
from ..parts import Allocator
from ..sites import Program, SiteInfo, Sites
from ..updates import Update
from .censoring import NormalCensoring, update_censored_cells
from .closed_forms import NormalForms
from .conjugacy import NormalConjugacy
from .density import NormalDensity
from .flow import NormalFlow
from .predictive import Sequential
from .proposal import NormalProposal
from .scale_updates import update_scale, update_scale_and_factor
from .updates import update_covariances, update_means
from .whiteners import InverseWishart


class NormalSites(Sites):
    family: NormalDensity

    @property
    def declared(self) -> dict[str, SiteInfo]:
        return self.family.covariance.sites

    def sample(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        return self.family.covariance.sample_sites(program, live, units)

    def from_params(self, params: Float[Array, "K ..."], shared: Shared) -> dict[str, Array]:
        return self.family.covariance.to_sites(params, shared)

    def to_params(self, values: Values) -> Float[Array, "K ..."]:
        return self.family.covariance.params_from_sites(values)

    def to_shared(self, values: Values) -> Shared:
        return self.family.covariance.shared_from_sites(super().to_shared(values))

    def choose_units(self, matrix: Float[Any, "rows D"]) -> Units:
        return Units.of(matrix)

    def location_units(self, units: Units) -> Units:
        return units

    def log_jacobian(self, units: Units, size: Any) -> Any:
        xp, covariance = namespace_of(units.scale), self.family.covariance
        return (size + (covariance.groups[1] + 1) * covariance.count_in_data_units(size)) * xp.log(
            units.scale
        ).sum()


@jax.tree_util.register_dataclass
class Normal(NormalDensity):
    proposal = part(NormalProposal)
    sites = part(NormalSites)
    flow = part(NormalFlow)
    closed_forms = part(NormalForms)

    @part
    def updates(self) -> list[Update]:
        updates = self.component_updates
        if self.cell_bounds:
            updates.insert(0, Update(update_censored_cells, "accept_coarse_cells"))
        if self.covariance.scale_prior is not None:
            of_scale = update_scale_and_factor if self.covariance.has_factor else update_scale
            updates.append(Update(of_scale, "accept_cov_scale"))
        return updates

    @property
    def component_updates(self) -> list[Update]:
        """The covariances come first, since the collapsed allocations leave them to be drawn again."""
        return [Update(update_covariances, "failed_covariances"), Update(update_means, "accept_means")]

    @part
    def allocator(self) -> Allocator:
        return Allocator(
            lambda: Sequential.of(InverseWishart(self.covariance.scale, self.covariance.df)),
            is_close=self.is_normal,
        )

    @part
    def conjugacy(self) -> NormalConjugacy | None:
        return NormalConjugacy(self) if self.is_normal and not self.cell_bounds else None

    @part
    def censoring(self) -> NormalCensoring | None:
        return NormalCensoring(self, self.cell_bounds) if self.cell_bounds else None
