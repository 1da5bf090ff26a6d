"""Normal rows, behind any rounding and limits. Subclasses change the tails or the margins."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...numerics.intervals import HALF_LOG_2PI, log_box
from ...numerics.matrices.linalg import inverse_root, invert_lower, log_diagonal, matmul, matvec, outer
from ...numerics.moments import Moments, moments_by_label, packed_moments
from ...numerics.random_numbers import RandomNumbers
from ...numerics.rows import Rows
from ...numerics.shapes import Block, InBlock, Matrix, PerRow, PerSlot, RandomKey, Scalar
from ...numerics.skew import Transformed
from ...numerics.trees import batched
from ...tables.columns import Columns
from ...tables.units import Units
from ..components import Atom, Shared
from ..options import Options
from ..protocol import Row, Sites
from ..updates import Allocated, Update
from .censoring import update_censored_cells
from .conditionals import Margins
from .covariance import Covariance
from .flow import NormalFlow
from .predictive import Sequential
from .scale_updates import update_scale, update_scale_and_factor
from .updates import update_covariances, update_means
from .whiteners import Blocks, InverseWishart, covariance_of, log_normal, log_peak


class Completed(NamedTuple):
    log_density: Scalar  # of the cells that were seen
    row: Row


class Normal(Covariance):
    @property
    def form(self) -> str:
        return f"{super().form}{self.censoring and (self.censoring.columns, self.censoring.transforms)}"

    @property
    def is_normal(self) -> bool:
        return True

    # From cells to normal residuals. Here that only takes the location away.

    def normal_part(self, atom: Atom) -> Atom:
        """The location and the parameters of the covariance. Leading axes pass through."""
        return atom

    def with_normal_part(self, atom: Atom, part: Atom) -> Atom:
        return part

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
        return blocks[0] if self.correlated else jnp.diag(blocks.ravel())

    def precision(self, atom: Atom) -> Float[Array, "D D"]:
        whitener = self.whitener(self.normal_part(atom).params)
        return self._whole(matmul(whitener.mT, whitener))

    def stretched(self, atom: Atom, log_factors: Float[Array, " D"]) -> tuple[Atom, Scalar]:
        """The component with each column's residuals wider by a factor, and the log Jacobian of that."""
        if not self.has_own_scales:
            return atom, jnp.zeros(())
        part = self.normal_part(atom)
        part = part._replace(params=part.params * self.grouped(jnp.exp(-log_factors))[:, None])
        return self.with_normal_part(atom, part), (self.groups[1] + 1) * log_factors.sum()

    # Densities and draws

    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        return log_normal(atom.location, self.whitener(atom.params), block)

    def draw_row(self, key: RandomKey, atom: Atom, covariates: Array) -> Row:
        if not self.is_normal:
            return super().draw_row(key, atom, covariates)
        root = invert_lower(self.whitener(atom.params))
        return atom.location + matvec(root, jax.random.normal(key, self.groups)).ravel()

    def log_density_with_missing(self, atom: Atom, row: Row) -> Scalar:
        return self.complete_row(atom, row, jnp.zeros_like(row)).log_density

    def impute(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix:
        return jax.vmap(self.complete_row)(own, matrix, jax.random.normal(key, matrix.shape)).row

    def complete_row(self, atom: Atom, row: Row, normals: Row) -> Completed:
        """A normal row with its NaN cells drawn given the others, from one standard normal for each cell."""
        whitener, missing = self.whitener(atom.params), self.grouped(jnp.isnan(row))
        precision = matmul(whitener.mT, whitener)
        # The missing cells' conditional precision is their part of the precision. Others get a factor of 0.
        root = inverse_root(jnp.where(outer(missing, missing), precision, jnp.eye(self.groups[1])))
        factor = root.mT * missing[..., None]
        residual = jnp.where(missing, 0.0, self.grouped(jnp.nan_to_num(row) - atom.location))
        residual -= matvec(factor, matvec(factor.mT, matvec(precision, residual)))
        # At their conditional mean: density of the seen cells = joint density / peak of the conditional.
        log_joint = log_peak(whitener) - (matvec(whitener, residual) ** 2).sum() / 2
        log_conditional = -log_diagonal(root).sum() - missing.sum() * HALF_LOG_2PI
        drawn = atom.location + (residual + matvec(factor, self.grouped(normals))).ravel()
        return Completed(log_joint - log_conditional, jnp.where(jnp.isnan(row), drawn, row))

    # Rounding and limits

    @property
    def is_censored(self) -> bool:
        return self.censoring is not None

    def in_units(self, units: Units) -> Self:
        return dataclasses.replace(self, censoring=self.censoring and self.censoring.in_units(units))

    def within_bounds(self, exact: Rows, observed: Rows) -> Rows:
        if self.censoring is None:
            return observed
        values = jnp.clip(exact.blocks, *self.censoring.bounds(observed.blocks))
        return observed.with_blocks(jnp.where(jnp.isnan(observed.blocks), observed.blocks, values))

    def log_observed_density(self, atom: Atom, row: Row) -> Scalar:
        if self.censoring is None:
            return self.log_density_with_missing(atom, row)
        ends = jnp.concatenate(self.censoring.bounds(row[:, None]), 1).T
        finite, is_exact = jnp.isfinite(ends), ends[0] == ends[1]
        residuals = self.transform(self.margins(atom), jnp.where(finite, ends, 0.0))
        lower, upper = jnp.where(finite, residuals.value, ends)
        covariance = self._whole(covariance_of(self.whitener(self.normal_part(atom).params)))
        log_mass = self.log_box(covariance, lower, jnp.where(is_exact, lower, upper))
        return log_mass + residuals.log_slope[0].sum(where=is_exact)

    def log_box(self, covariance: Float[Array, "D D"], lower: Row, upper: Row) -> Scalar:
        """The probability that the residuals lie between these ends; a density where they are equal."""
        return log_box(covariance, lower, upper)

    # Sampling

    @property
    def updates(self) -> list[Update]:
        of_scale = update_scale_and_factor if self.has_factor else update_scale
        return [
            *[Update(update_censored_cells, "accept_coarse_cells")] * self.is_censored,
            *self.component_updates,
            *[Update(of_scale, "accept_cov_scale")] * (self.scale_prior is not None),
        ]

    @property
    def component_updates(self) -> list[Update]:
        """The covariances come first, since the collapsed allocations leave them to be drawn again."""
        return [Update(update_covariances, "failed_covariances"), Update(update_means, "accept_means")]

    def summarize(self, state: Allocated) -> Allocated:
        if state.statistics is not None:
            return state
        centres = self.grouped(state.atoms.location)
        return state._replace(statistics=moments_by_label(centres, state.size, state.labels, state.rows))

    def estimate(self, rng: RandomNumbers, state: Allocated) -> Allocated:
        means = state.sum_by_slot(state.rows.blocks) / jnp.maximum(state.counts, 1)[:, None]
        centres = self.grouped(jnp.where(state.counts[:, None] > 0, means, state.atoms.location))
        moments = moments_by_label(centres, state.size, state.labels, state.rows)
        part = Atom(moments.location, self.typical_given(moments.scatter, moments.size))
        return state._replace(
            atoms=self.with_normal_part(state.atoms, part), shared=self.typical_shared(moments)
        )

    # Fitted proposals. A fit is the centred moments, and the proposal their posterior under a flat prior
    # on the location, which costs the covariance one row.

    def statistics(self, block: Block, weights: InBlock, near: Row) -> Float[Array, "G d+1 d+1"]:
        return packed_moments(self.grouped(near), weights, block)

    def fit(self, statistics: Float[Array, "G d+1 d+1"], near: Row) -> Any:
        return Moments.unpack(self.grouped(near), statistics).centred()

    def typical(self, fit: Any) -> Atom:
        return Atom(fit.location, self.typical_given(fit.scatter, fit.size))

    def propose(self, rng: RandomNumbers, fits: Any) -> Atom:
        params = self.draw_given(rng, fits.scatter, jnp.maximum(fits.size - 1, 0))
        normals = rng.normal(*fits.centre.shape) / jnp.sqrt(jnp.maximum(fits.size, 1))[:, None, None]
        offsets = matvec(invert_lower(self.whitener(params)), normals)
        return Atom(fits.location + offsets.reshape(len(params), -1), params)

    def log_proposal(self, atom: Atom, fit: Any) -> Scalar:
        log_params = self.log_density_given(atom.params, fit.scatter, jnp.maximum(fit.size - 1, 0))
        sharpened = self.whitener(atom.params) * jnp.sqrt(jnp.maximum(fit.size, 1))
        return log_params + log_normal(fit.location, sharpened, atom.location[:, None])[0]

    def sequential_predictive(self) -> Sequential:
        return Sequential.of(InverseWishart(self.scale, self.df))

    @property
    def has_close_predictive(self) -> bool:
        return self.is_normal

    def flow(self) -> NormalFlow | None:
        return NormalFlow(self)

    # Conjugacy

    @property
    def is_conjugate(self) -> bool:
        return self.is_normal and not self.is_censored

    def log_cluster_likelihoods(self, atoms: Atom, statistics: Moments) -> PerSlot:
        whitener, scatter = self.whitener(atoms.params), statistics.about(atoms.location).scatter
        squares = (matmul(whitener, scatter) * whitener).sum((-3, -2, -1))
        return statistics.size * log_peak(whitener) - squares / 2

    def log_marginal_likelihood(self, fits: Moments, pooled: Any) -> Scalar:
        def log_normalizer(scatter: Blocks, size: Array, pooled: Any) -> Scalar:
            return self.posterior(scatter, size, pooled).log_normalizer().sum()

        seen = fits.scatter, (free := jnp.maximum(fits.size - 1, 0)), pooled
        normalizers = batched(log_normalizer, prior=jax.tree.map(jnp.zeros_like, seen), posterior=seen)
        of_locations = -self.location_size * (free * HALF_LOG_2PI + jnp.log(jnp.maximum(fits.size, 1)) / 2)
        return normalizers["posterior"] - normalizers["prior"] + of_locations.sum()

    def draw_posterior(self, rng: RandomNumbers, fits: Moments, pooled: Any) -> tuple[Atom, Shared]:
        shared = self.draw_shared(rng, fits, pooled)
        return dataclasses.replace(self, shared=shared).propose(rng, fits), shared

    # Summaries and plots

    def contour(
        self, estimates: Sites, pair: list[int], squared_radius: float
    ) -> Float[np.ndarray, "points 2"]:
        """The residuals at one Mahalanobis distance."""
        variances, directions = np.linalg.eigh(self.covariance_among(estimates, pair))
        angles = np.linspace(0, 2 * np.pi, 200)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        return circle * np.sqrt(squared_radius * np.maximum(variances, 0)) @ directions.T

    def outline(self, estimates: Sites, pair: list[int], prob: float) -> Float[np.ndarray, "points 2"]:
        return estimates["means"][pair] + self.contour(estimates, pair, -2 * np.log1p(-prob))

    def quantiles(self, sites: Sites, place: int, scores: np.ndarray) -> Float[np.ndarray, "draws scores"]:
        scales = np.sqrt(self.covariance_among(sites, [place])[:, 0].astype(float))
        return sites["means"][:, place, None] + scales * self.standard_quantiles(sites, place, scores)

    def standard_quantiles(self, sites: Sites, place: int, scores: np.ndarray) -> np.ndarray:
        """Those of a column with the location 0 and the scale 1, for each draw or for all of them."""
        return scores

    def marginal(self, sites: Sites, columns: list[int]) -> tuple[Self, dict[str, Any]]:
        chosen = {**sites, "means": sites["means"][..., columns]}
        for name in sites.keys() & self.unit_factors(Units.identity(1)).keys():
            chosen[name] = sites[name][..., columns]
            chosen[name] = chosen[name][..., columns, :] if self.correlated else chosen[name]
        return self.build(Options(cov_scale=1.0), Columns.continuous(len(columns))), chosen
