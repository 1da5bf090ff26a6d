"""Multivariate Student's t: normal rows, each with a gamma weight that multiplies its precision."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro import distributions as dist
from scipy import special

from ...numerics.densities import log_student_t
from ...numerics.intervals import HALF_LOG_2PI, log_box
from ...numerics.linalg import cholesky, invert_lower, matmul, matvec
from ...numerics.noise import with_noise
from ...numerics.rows import Rows
from ...numerics.shapes import Block, InBlock, Index, Labels, Matrix, PerRow, RandomKey, Scalar, SlotMask
from ...tables.units import Units
from ..components import Atom, Shared
from ..gaussian.moments import Moments
from ..gaussian.whiteners import log_peak
from ..parts import HasTails, own_entries
from ..protocol import Program, Sites
from .measures import Measures

START_DF = 6.0
EM_STEPS = 4
# Of the quadrature over a row's weight, in standard deviations of its logarithm.
NODES = np.linspace(-8.0, 4.0, 17)


def df_prior() -> dist.Distribution:
    """Juárez and Steel's (2010)."""
    return dist.Gamma(2.0, 0.1, validate_args=False)


def _draw_weights(key: RandomKey, df: Scalar, size: Any, distances: Float[Array, " rows"]) -> Array:
    shape = jnp.broadcast_to((df + size) / 2, distances.shape)
    return jnp.exp(with_noise(key, lambda noise: noise.log_gamma(shape))) * 2 / (df + distances)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StudentT(Measures, HasTails):
    shape_site = "tail_df"

    def start_shared(self, hyperparameters: Shared) -> Shared:
        return {**super().start_shared(hyperparameters), "tail_df": jnp.full((), START_DF, float)}

    def log_df_prior(self, df: Scalar) -> Scalar:
        return df_prior().log_prob(df)

    def log_shared_prior(self, shared: Shared) -> Scalar:
        return super().log_shared_prior(shared) + self.log_df_prior(shared["tail_df"])

    def _distances(self, core: Atom, block: Block) -> InBlock:
        residuals = (block - core.location[:, None]).reshape(*self.core.groups, -1)
        return (matmul(core.params, residuals) ** 2).sum((0, 1))

    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        core, size = self.core_atom(atom), self.location_size
        log_scale = log_peak(core.params) + size * HALF_LOG_2PI
        return log_scale + log_student_t(self._distances(core, block), self.shape, size)

    def distances(self, atoms: Atom, labels: Labels, rows: Rows) -> PerRow:
        def of_block(block: Block, labels: Array) -> InBlock:
            location, whitener = own_entries(self.core_atom(atoms), labels)
            residuals = (block - location).reshape(self.core.groups[0], 1, self.core.groups[1], -1)
            return ((whitener * residuals).sum(2) ** 2).sum((0, 1))

        return rows.map(of_block, labels)

    def row_weights(self, key: RandomKey, atoms: Atom, labels: Labels, rows: Rows) -> PerRow:
        return rows.map(
            lambda _, key, distances: _draw_weights(key, self.shape, self.location_size, distances),
            jax.random.split(rows.own_key(key), rows.shape[0]),
            self.distances(atoms, labels, rows),
        )

    def _seen(self, atom: Atom, row: Float[Array, " D"]) -> tuple[Scalar, Scalar]:
        """Of the cells that are no gaps: the peak of their normal density, and their squared distance."""
        core = self.core_atom(atom)
        peak = self.core.log_density_with_gaps(core, jnp.where(jnp.isnan(row), row, core.location))
        return peak, jnp.maximum(2 * (peak - self.core.log_density_with_gaps(core, row)), 0.0)

    def log_density_with_gaps(self, atom: Atom, row: Float[Array, " D"]) -> Scalar:
        (peak, distance), size = self._seen(atom, row), (~jnp.isnan(row)).sum()
        return peak + size * HALF_LOG_2PI + log_student_t(distance, self.shape, size)

    def fill_gaps(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix:
        weight_key, normal_key = jax.random.split(key)
        _, distances = jax.vmap(self._seen)(own, matrix)
        weights = _draw_weights(weight_key, self.shape, (~jnp.isnan(matrix)).sum(1), distances)
        normals = jax.random.normal(normal_key, matrix.shape) / jnp.sqrt(weights)[:, None]
        return jax.vmap(self.core.complete_row)(self.core_atom(own), matrix, normals).row

    def _log_box(self, covariance: Float[Array, "D D"], lower: Array, upper: Array) -> Scalar:
        """The trapezoid rule in the log weight, about where the box's nearest point puts it."""
        df, nearest = self.shape, jnp.clip(0.0, lower, upper)
        counted = jnp.isfinite(lower) & jnp.isfinite(upper)
        known = counted | (nearest != 0)
        among = jnp.where(known[:, None] & known, covariance, jnp.eye(len(lower)))
        size = df + counted.sum()
        spread = jnp.sqrt(2 / size)
        distance = (matvec(invert_lower(cholesky(among)), nearest) ** 2).sum()
        logs = jnp.log(size / (df + distance)) + spread * NODES
        log_priors = df / 2 * (logs - jnp.exp(logs) + jnp.log(df / 2)) - jax.scipy.special.gammaln(df / 2)
        boxes = jax.lax.map(lambda log: log_box(covariance * jnp.exp(-log), lower, upper), logs)
        return jax.nn.logsumexp(log_priors + boxes) + jnp.log(spread * (NODES[1] - NODES[0]))

    def fit(self, rows: Rows, weights: PerRow, rough: bool) -> Moments:
        """EM, with the weights' own total as the divisor, which is faster (Kent, Tyler and Vardi 1994)."""
        start, df, width = super().fit(rows, weights, rough), self.shape, self.location_size

        def with_size(tally: Moments, size: Scalar) -> Moments:
            return tally._replace(size=size, scatter=tally.scatter * size / jnp.maximum(tally.size, 1e-6))

        def step(_: Index, tally: Moments) -> Moments:
            core = self.core_atom(self.typical(tally))
            distances = rows.map(lambda block: self._distances(core, block))
            reweighted = self._moments(rows, weights * (df + width) / (df + distances), tally.location)
            return with_size(reweighted, start.size)

        if rough:
            return start
        # A row says less about a t than about a normal distribution: this share, averaged over the
        # parameters.
        information = (df + 0.7 * width) / (df + width + 2)
        return with_size(jax.lax.fori_loop(0, EM_STEPS, step, start), start.size * information)

    def sample_sites(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        return {
            **super().sample_sites(program, live, units),
            "tail_df": program.sample("tail_df", df_prior()),
        }

    def choose_units(self, matrix: Float[Any, "rows D"]) -> Units:
        """The standard deviation of such rows is mostly that of the farthest few."""
        xp: Any = np if isinstance(matrix, np.ndarray) else jnp
        center = xp.nanmean(matrix, 0)
        return Units(center, (np.pi / 2) ** 0.5 * xp.nanmean(xp.abs(matrix - center), 0))

    def outline(self, estimates: Sites, pair: list[int], prob: float) -> Float[np.ndarray, "points 2"]:
        df = estimates["tail_df"]
        return estimates["means"][pair] + self.core.ring(estimates, pair, df * ((1 - prob) ** (-2 / df) - 1))

    def standard_quantiles(self, sites: Sites, place: int, scores: np.ndarray) -> np.ndarray:
        return special.stdtrit(np.asarray(sites["tail_df"], float)[:, None], special.ndtr(scores))
