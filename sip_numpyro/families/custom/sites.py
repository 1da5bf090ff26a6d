"""The sites of a user's family. Its rows stay in their own units, and only the locations are standardised."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...numerics.backend import in_full_precision
from ...numerics.shapes import Matrix, SlotMask
from ...system.arguments import is_traced, namespace_of
from ...tables.resolution import spaced_rows
from ...tables.units import Units
from ..components import SHARED_VECTOR, Shared, Values
from ..sites import Program, SiteInfo, Sites
from .density import CustomDensity
from .location_units import centre_and_scale

# The rows from which the locations take their centre and their scale.
MOST_FITTED_ROWS = 20_000


class CustomSites(Sites):
    family: CustomDensity

    @property
    def declared(self) -> dict[str, SiteInfo]:
        def dims(name: str, first: int, shape: tuple[int, ...]) -> list[str]:
            return [f"{name}_dim_{first + axis}" for axis in range(len(shape))]

        own = {
            n: SiteInfo(("component", *dims(n, 1, entry.shape)))
            for n, entry in self.family.own_prior.layout.items()
        }
        return own | {
            n: SiteInfo((*dims(n, 0, e.shape),), diagnosed=True)
            for n, e in self.family.common_prior.layout.items()
        }

    @property
    def diagnosed(self) -> list[str]:
        return self.shared_by_user

    @property
    def shared_by_user(self) -> list[str]:
        return list(self.family.common_prior.layout) if self.family.code else []

    def dims(self, name: str, ndim: int) -> list[str]:
        if name in self.shared_by_user:
            return super().dims(name, ndim)
        return ["component", *(f"{name}_dim_{axis}" for axis in range(1, ndim))]

    def sample(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for prior, slots in ((self.family.own_prior, live), (self.family.common_prior, None)):
            values: dict[str, Array] = {}
            for name in prior.layout:
                values[name] = program.sample(
                    name, prior.site(name, dict(values), slots), self.declared[name].dims
                )
            found |= values
        return found

    def from_params(self, params: Float[Array, "K params"], shared: Shared) -> dict[str, Array]:
        return jax.vmap(self.family.own_prior.constrain)(params) | self.family.common_prior.constrain(
            shared.get(SHARED_VECTOR, jnp.zeros(0))
        )

    def to_params(self, values: Values) -> Float[Array, "K params"]:
        own = {name: values[name] for name in self.family.own_prior.layout}
        return jax.vmap(self.family.own_prior.unconstrain, axis_size=len(values["means"]))(own)

    def to_shared(self, values: Values) -> Shared:
        return {SHARED_VECTOR: self.family.common_prior.unconstrain(values)} if self.family.num_shared else {}

    @in_full_precision
    def choose_units(self, matrix: Matrix) -> Units:
        rows = spaced_rows(matrix, MOST_FITTED_ROWS)
        # Known rows and a known likelihood give known units, even while a model is traced.
        is_known = not is_traced(rows, self.family.example_row())
        with jax.core.eval_context() if is_known else contextlib.nullcontext():
            starts = (
                jnp.median(prior.fixed_draws, 0)
                for prior in (self.family.own_prior, self.family.common_prior)
            )
            found = centre_and_scale(self.family, jax.lax.stop_gradient(jnp.asarray(rows, float)), *starts)
        found = found if is_traced(found) else (np.asarray(x, float) for x in found)
        return Units.identity(matrix.shape[1])._replace(location=Units(*found))

    def location_units(self, units: Units) -> Units:
        return units.location or Units.identity(self.family.location_size)

    def log_jacobian(self, units: Units, size: Any) -> Any:
        scale = self.location_units(units).scale
        return size * namespace_of(scale).log(scale).sum()
