"""The density of normal rows, behind any rounding and limits. Subclasses change the tails or the margins."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...numerics.intervals import HALF_LOG_2PI, log_box
from ...numerics.matrices.linalg import inverse_root, invert_lower, log_diagonal, matmul, matvec, outer
from ...numerics.random_numbers import RandomNumbers
from ...numerics.shapes import Block, InBlock, Matrix, PerRow, RandomKey, Scalar
from ...numerics.skew import Transformed
from ...tables.columns import Columns
from ...tables.units import Units
from ..components import Atom, Params, Row, Shared, part
from ..options import Options
from ..protocol import ComponentFamily
from ..shared_prior import SharedPrior
from ..updates import Allocated
from .cell_bounds import CellBounds
from .covariance import STRUCTURES, Covariance
from .whiteners import covariance_of, log_normal, log_peak


class Margins(NamedTuple):
    """What turns a cell into a normal residual. Only skewed components have the last two."""

    location: Float[Array, "*cells"]
    skewness: Any = None
    power: Any = None


class Completed(NamedTuple):
    log_density: Scalar  # of the cells that were seen
    row: Row


@dataclasses.dataclass(frozen=True)
class NormalDensity(ComponentFamily):
    """``Normal`` adds the updates and the other parts, which all rest on this."""

    covariance: Covariance
    cell_bounds: CellBounds | None = None

    is_normal: ClassVar[bool] = True

    @classmethod
    def build(cls, options: Options, columns: Columns) -> Self:
        return cls(STRUCTURES[options.covariance].build(options, columns.width), CellBounds.of(columns))

    @property
    def location_size(self) -> int:
        return self.covariance.location_size

    @property
    def blank_params(self) -> Params:
        return self.covariance.blank_params

    @property
    def shared(self) -> Shared:
        return self.covariance.shared

    @part
    def shared_prior(self) -> SharedPrior:
        return self.covariance

    def given(self, shared: Shared) -> Self:
        return dataclasses.replace(self, covariance=self.covariance.given(shared))

    def in_units(self, units: Units) -> Self:
        return dataclasses.replace(self, cell_bounds=self.cell_bounds and self.cell_bounds.in_units(units))

    def draw_params(self, rng: RandomNumbers, count: int) -> Float[Array, "count ..."]:
        return self.covariance.draw_params(rng, count)

    def log_prior(self, params: Params) -> Scalar:
        return self.covariance.log_prior(params)

    # From cells to normal residuals. Here that only takes the location away.

    def normal_part(self, atom: Atom) -> Atom:
        """The location and the parameters of the covariance. Leading axes pass through."""
        return atom

    def with_normal_part(self, atom: Atom, normal: Atom) -> Atom:
        return normal

    def margins(self, atom: Atom) -> Margins:
        return Margins(atom.location)

    def transform(self, margins: Margins, cells: Float[Array, "*cells"]) -> Transformed:
        """Each cell's residual, which is normal given the row's weight."""
        return Transformed(cells - margins.location, jnp.zeros_like(cells))

    def inverse_transform(self, margins: Margins, residuals: Array) -> Float[Array, "*cells"]:
        return margins.location + residuals

    def draw_row_weights(self, key: RandomKey, state: Allocated) -> PerRow | None:
        """What multiplies each row's precision, from its full conditional. None stands for 1."""
        return None

    def expected_row_weights(self, atom: Atom, block: Block) -> InBlock | float:
        """Their means, were the rows of this component."""
        return 1.0

    def _whole(self, blocks: Float[Array, "G d d"]) -> Float[Array, "D D"]:
        return blocks[0] if self.covariance.correlated else jnp.diag(blocks.ravel())

    def covariance_matrix(self, atom: Atom) -> Float[Array, "D D"]:
        return self._whole(covariance_of(self.covariance.whitener(self.normal_part(atom).params)))

    def precision(self, atom: Atom) -> Float[Array, "D D"]:
        whitener = self.covariance.whitener(self.normal_part(atom).params)
        return self._whole(matmul(whitener.mT, whitener))

    def stretched(self, atom: Atom, log_factors: Float[Array, " D"]) -> tuple[Atom, Scalar]:
        """The component with each column's residuals wider by a factor, and the log Jacobian of that."""
        if not self.covariance.has_own_scales:
            return atom, jnp.zeros(())
        normal = self.normal_part(atom)
        normal = normal._replace(
            params=normal.params * self.covariance.grouped(jnp.exp(-log_factors))[:, None]
        )
        return self.with_normal_part(atom, normal), (self.covariance.groups[1] + 1) * log_factors.sum()

    # Densities and draws

    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        return log_normal(atom.location, self.covariance.whitener(atom.params), block)

    def draw_row(self, key: RandomKey, atom: Atom, covariates: Array) -> Row:
        if not self.is_normal:
            return super().draw_row(key, atom, covariates)
        root = invert_lower(self.covariance.whitener(atom.params))
        return atom.location + matvec(root, jax.random.normal(key, self.covariance.groups)).ravel()

    def log_density_with_missing(self, atom: Atom, row: Row) -> Scalar:
        return self.complete_row(atom, row, jnp.zeros_like(row)).log_density

    def impute(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix:
        return jax.vmap(self.complete_row)(own, matrix, jax.random.normal(key, matrix.shape)).row

    def complete_row(self, atom: Atom, row: Row, normals: Row) -> Completed:
        """A normal row with its NaN cells drawn given the others, from one standard normal for each cell."""
        whitener, missing = self.covariance.whitener(atom.params), self.covariance.grouped(jnp.isnan(row))
        precision = matmul(whitener.mT, whitener)
        # The missing cells' conditional precision is their part of the precision. Others get a factor of 0.
        root = inverse_root(jnp.where(outer(missing, missing), precision, jnp.eye(self.covariance.groups[1])))
        factor = root.mT * missing[..., None]
        residual = jnp.where(missing, 0.0, self.covariance.grouped(jnp.nan_to_num(row) - atom.location))
        residual -= matvec(factor, matvec(factor.mT, matvec(precision, residual)))
        # At their conditional mean: density of the seen cells = joint density / peak of the conditional.
        log_joint = log_peak(whitener) - (matvec(whitener, residual) ** 2).sum() / 2
        log_conditional = -log_diagonal(root).sum() - missing.sum() * HALF_LOG_2PI
        drawn = atom.location + (residual + matvec(factor, self.covariance.grouped(normals))).ravel()
        return Completed(log_joint - log_conditional, jnp.where(jnp.isnan(row), drawn, row))

    def log_box(self, covariance: Float[Array, "D D"], lower: Row, upper: Row) -> Scalar:
        """The probability that the residuals lie between these ends; a density where they are equal."""
        return log_box(covariance, lower, upper)
