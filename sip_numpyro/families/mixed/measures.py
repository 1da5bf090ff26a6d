"""The continuous and rounded columns: jointly normal, behind any rounding and limits."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...distributions.hyperprior import Hyperprior
from ...numerics.intervals import log_box
from ...numerics.linalg import matmul
from ...numerics.noise import Noise
from ...numerics.rows import Rows
from ...numerics.shapes import Block, InBlock, Matrix, PerRow, RandomKey, Scalar, SlotMask
from ...numerics.skew import Straightened
from ...numerics.trees import take
from ...tables.columns import Columns
from ...tables.units import Units
from ..components import Atom, Children, Params, Shared
from ..gaussian.moments import Moments, packed_moments
from ..gaussian.predictive import Growing
from ..gaussian.whiteners import covariance_of
from ..gaussian.wishart import Wishart
from ..parts import STATIC, HasCore, Margins
from ..protocol import Program, Sites


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Measures(HasCore):
    """The parameters are the core's whitener. Subclasses change the tails or the margins."""

    core: Wishart
    floors: Float[Any, " D"]
    ceilings: Float[Any, " D"]
    steps: Float[Any, " D"]  # of the rounding, or 0
    coarse: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    shape: Any = None  # after ``given``, the value of the site below

    shape_site: ClassVar[str | None] = None  # a parameter that all components share

    @classmethod
    def of(cls, core: Wishart, columns: Columns, chosen: tuple[int, ...]) -> Self:
        steps, own = (
            np.array([columns.kinds[column] == "rounded" for column in chosen], float),
            np.array(chosen),
        )
        coarse = tuple(index for index, column in enumerate(chosen) if columns.is_coarse[column])
        return cls(chosen, core, columns.floors[own], columns.ceilings[own], steps, coarse)

    @property
    def form(self) -> str:
        return f"{super().form}{self.core.form}{self.coarse}"

    @property
    def blank_params(self) -> Params:
        return self.core.blank_params.ravel()

    def core_atom(self, atom: Atom) -> Atom:
        shape = self.core.scale.shape
        return Atom(
            atom.location, atom.params[..., : math.prod(shape)].reshape(*atom.params.shape[:-1], *shape)
        )

    def with_core(self, atom: Atom, core: Atom) -> Atom:
        whitener = core.params.reshape(*core.params.shape[:-3], -1)
        return Atom(core.location, jnp.concatenate([whitener, atom.params[..., whitener.shape[-1] :]], -1))

    def _from_core(self, core: Atom) -> Atom:
        blank = jnp.broadcast_to(self.blank_params, (*core.location.shape[:-1], self.blank_params.size))
        return self.with_core(Atom(core.location, blank), core)

    def _centred(self, atom: Atom) -> Atom:
        """The core of the residuals."""
        return self.core_atom(atom)._replace(location=jnp.zeros_like(atom.location))

    def margins(self, atom: Atom) -> Margins:
        return Margins(atom.location)

    def straighten(self, margins: Margins, cells: Array) -> Straightened:
        return Straightened(cells - margins.location, jnp.zeros_like(cells))

    def bend(self, margins: Margins, residuals: Array) -> Array:
        return margins.location + residuals

    def _whole(self, blocks: Float[Array, "G d d"]) -> Float[Array, "D D"]:
        return blocks[0] if self.core.correlated else jnp.diag(blocks.ravel())

    def precision(self, atom: Atom) -> Float[Array, "D D"]:
        whitener = self.core_atom(atom).params
        return self._whole(matmul(whitener.mT, whitener))

    def stretched(self, atom: Atom, log_factors: Float[Array, " D"]) -> tuple[Atom, Scalar]:
        core = self.core_atom(atom)
        core = core._replace(params=core.params * self.core.grouped(jnp.exp(-log_factors))[:, None])
        return self.with_core(atom, core), (self.core.groups[1] + 1) * log_factors.sum()

    # What the components share

    @property
    def hyperpriors(self) -> dict[str, Hyperprior]:
        return self.core.hyperpriors

    @property
    def hyperparameter_sites(self) -> list[str]:
        return self.core.hyperparameter_sites

    def start_shared(self, hyperparameters: Shared) -> Shared:
        return self.core.start_shared(hyperparameters)

    def given(self, shared: Shared) -> Self:
        return dataclasses.replace(
            self, core=self.core.given(shared), shape=shared.get(self.shape_site or "")
        )

    def log_shared_prior(self, shared: Shared) -> Scalar:
        return self.core.log_shared_prior(shared)

    # Densities and draws

    def draw_params(self, noise: Noise, count: int) -> Float[Array, "count params"]:
        return self.core.draw_params(noise, count).reshape(count, -1)

    def log_prior(self, params: Params) -> Scalar:
        return self.core.log_prior(self.core_atom(Atom(jnp.zeros(0), params)).params)

    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        residuals = self.straighten(jax.tree.map(lambda x: x[:, None], self.margins(atom)), block)
        return self.core.log_likelihood(self._centred(atom), residuals.value) + residuals.log_slope.sum(0)

    def log_density_with_gaps(self, atom: Atom, row: Float[Array, " D"]) -> Scalar:
        gaps = jnp.isnan(row)
        residuals = self.straighten(self.margins(atom), jnp.where(gaps, 0.0, row))
        log_normal = self.core.log_density_with_gaps(
            self._centred(atom), jnp.where(gaps, row, residuals.value)
        )
        return log_normal + residuals.log_slope.sum(where=~gaps)

    def fill_gaps(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix:
        margins = self.margins(own)
        residuals = self.core.fill_gaps(key, self._centred(own), self.straighten(margins, matrix).value)
        return jnp.where(jnp.isnan(matrix), self.bend(margins, residuals), matrix)

    # Rounding and limits

    @property
    def coarse_columns(self) -> tuple[int, ...]:
        return self.coarse

    def bounds(self, block: Float[Array, "... D length"]) -> tuple[Array, Array]:
        floors, ceilings, half = (
            jnp.asarray(x, float)[:, None] for x in (self.floors, self.ceilings, self.steps / 2)
        )
        # A cell at a limit may have been standardised in another order of operations than the limit.
        slack = 4 * jnp.finfo(block.dtype).eps * jnp.abs(block) + half / 2
        return (
            jnp.where(block - slack > floors, jnp.minimum(block, ceilings) - half, -jnp.inf),
            jnp.where(block + slack < ceilings, jnp.maximum(block, floors) + half, jnp.inf),
        )

    def log_observed_density(self, atom: Atom, row: Float[Array, " D"]) -> Scalar:
        if not self.coarse:
            return self.log_density_with_gaps(atom, row)
        ends = jnp.concatenate(self.bounds(row[:, None]), 1).T
        finite, is_exact = jnp.isfinite(ends), ends[0] == ends[1]
        residuals = self.straighten(self.margins(atom), jnp.where(finite, ends, 0.0))
        lower, upper = jnp.where(finite, residuals.value, ends)
        covariance = self._whole(covariance_of(self.core_atom(atom).params))
        log_box = self._log_box(covariance, lower, jnp.where(is_exact, lower, upper))
        return log_box + residuals.log_slope[0].sum(where=is_exact)

    def _log_box(self, covariance: Float[Array, "D D"], lower: Array, upper: Array) -> Scalar:
        return log_box(covariance, lower, upper)

    # Blind splits

    def _core_children(self, children: Children) -> Children:
        return children._replace(first=self.core_atom(children.first), second=self.core_atom(children.second))

    def draw_splits(self, noise: Noise, shares: Float[Array, "count 2"]) -> Any:
        return self.core.draw_splits(noise, shares)

    def split(self, parent: Atom, first_share: Scalar, second_share: Scalar, drawn: Any) -> Children:
        born = self.core.split(self.core_atom(parent), first_share, second_share, drawn)
        return born._replace(first=self._from_core(born.first), second=self._from_core(born.second))

    def merge(self, children: Children) -> Atom:
        return self._from_core(self.core.merge(self._core_children(children)))

    def log_split_density(self, parent: Atom, children: Children) -> Scalar:
        return self.core.log_split_density(self.core_atom(parent), self._core_children(children))

    # Fitted proposals

    def features(self, block: Block) -> Block:
        return block

    def seedling(self) -> Growing:
        return self.core.seedling()

    def _moments(self, rows: Rows, weights: PerRow, near: Float[Array, " D"]) -> Moments:
        centre = self.core.grouped(near)
        packed = rows.total(lambda block, weights: packed_moments(centre, weights, block), weights)
        return Moments.unpack(centre, packed).centred()

    def fit(self, rows: Rows, weights: PerRow, rough: bool) -> Any:
        total, size = rows.total(lambda block, weights: ((block * weights).sum(1), weights.sum()), weights)
        return self._moments(rows, weights, total / jnp.maximum(size, 1e-6))

    def typical(self, tally: Any) -> Atom:
        whitener = take(self.core.typical_given(tally.scatter[None], tally.size[None]), 0)
        return self._from_core(Atom(tally.location, whitener))

    def propose(self, noise: Noise, tally: Any) -> Atom:
        return self._from_core(self.core.propose(noise, tally))

    def log_proposal(self, atom: Atom, tally: Any) -> Scalar:
        return self.core.log_proposal(self.core_atom(atom), tally)

    # Sites and units

    @property
    def required_sites(self) -> list[str]:
        return [*self.core.required_sites, *filter(None, [self.shape_site])]

    def to_sites(self, params: Float[Array, "K params"], shared: Shared) -> dict[str, Array]:
        return self.core.to_sites(self.core_atom(Atom(jnp.zeros(0), params)).params, shared)

    def params_from_sites(self, sites: Sites) -> Float[Array, "K params"]:
        whiteners = self.core.params_from_sites(sites)
        return whiteners.reshape(len(whiteners), -1)

    def sample_sites(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        return self.core.sample_sites(program, live, units)

    def choose_units(self, matrix: Float[Any, "rows D"]) -> Units:
        return Units.of(matrix)

    def in_units(self, units: Units) -> Self:
        floors, ceilings = units.standardize(self.floors), units.standardize(self.ceilings)
        return dataclasses.replace(self, floors=floors, ceilings=ceilings, steps=self.steps / units.scale)

    def location_units(self, units: Units) -> Units:
        return units

    def unit_factors(self, scale: Float[Any, " D"]) -> dict[str, Any]:
        return self.core.unit_factors(scale)

    def log_unit_jacobian(self, units: Units, size: Any) -> Any:
        return self.core.log_unit_jacobian(units, size)

    def outline(self, estimates: Sites, pair: list[int], prob: float) -> Float[np.ndarray, "points 2"]:
        return self.core.outline(estimates, pair, prob)

    def standard_quantiles(self, sites: Sites, place: int, scores: np.ndarray) -> np.ndarray:
        """Of a column with the location 0 and the scale 1, for each draw or for all of them."""
        return scores
