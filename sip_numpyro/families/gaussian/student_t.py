"""Multivariate Student's t: normal rows, each with a gamma weight that multiplies its precision."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro import distributions as dist
from scipy import special

from ...numerics.densities import log_student_t
from ...numerics.intervals import HALF_LOG_2PI, log_box
from ...numerics.matrices.linalg import inverse_root, matmul, matvec
from ...numerics.metropolis import LogRatio, random_lengths
from ...numerics.moments import Moments, moments_by_label
from ...numerics.random_numbers import NUMBERS_PER_GAMMA, RandomNumbers
from ...numerics.rows import Rows
from ...numerics.shapes import Block, InBlock, Index, Matrix, PerRow, RandomKey, Scalar, SlotMask
from ...system.arguments import namespace_of
from ...tables.units import Units
from ..components import Atom, Row, Values, part
from ..shared_prior import Independent, OneParameter, SharedPrior
from ..sites import Program, SiteInfo
from ..updates import Allocated, Update, own_entries
from .closed_forms import NormalForms
from .normal import Normal, NormalSites
from .proposal import NormalProposal
from .whiteners import log_peak

START_DF = 6.0
DF_STEPS = 3
EM_STEPS = 4
# Of the quadrature over a row's weight, in standard deviations of its logarithm.
NODES = np.linspace(-8.0, 4.0, 17)


def _df_prior() -> dist.Distribution:
    """The prior of Juárez and Steel (2010)."""
    return dist.Gamma(2.0, 0.1, validate_args=False)


def _draw_weights(key: RandomKey, df: Scalar, size: Any, distances: Float[Array, " rows"]) -> Array:
    shape = jnp.broadcast_to((df + size) / 2, distances.shape)
    return jnp.exp(RandomNumbers(key, NUMBERS_PER_GAMMA * shape.size).log_gamma(shape)) * 2 / (df + distances)


def update_tail_df(rng: RandomNumbers, state: Allocated, family: "StudentT") -> tuple[Allocated, Scalar]:
    """Random walks of the log degrees of freedom, with the rows' weights integrated out.

    Ratio: p(nu') nu' prod_i t(y_i; nu') / (p(nu) nu prod_i t(y_i; nu)).
    """
    distances, width = family.own_distances(state), family.location_size

    def walk(old: Scalar, inputs: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        log_factor, uniform = inputs
        new = old * jnp.exp(log_factor)
        gains = log_student_t(distances, new, width) - log_student_t(distances, old, width)
        ratio = LogRatio(
            prior=_df_prior().log_prob(new) - _df_prior().log_prob(old),
            likelihood=state.rows.sum(gains),
            jacobian=log_factor,
        )
        accept = ratio.accepts(uniform)
        return jnp.where(accept, new, old), accept.astype(float)

    lengths = random_lengths(rng, (DF_STEPS,), 3 / jnp.sqrt(state.rows.total_count + 4.0), 1.5)
    inputs = lengths * rng.normal(DF_STEPS), rng.uniform(DF_STEPS)
    df, accepted = jax.lax.scan(walk, family.tail_df, inputs)
    return state._replace(shared={**state.shared, "tail_df": df}), accepted.mean()


def update_row_weights(rng: RandomNumbers, state: Allocated, family: "StudentT") -> tuple[Allocated, None]:
    """A Gibbs step: w_i ~ Gamma((nu + D) / 2, (nu + squared distance) / 2). Only their moments are kept."""
    weights = family.draw_row_weights(rng.key(), state)
    centres = family.covariance.grouped(state.atoms.location)
    moments = moments_by_label(centres, state.size, state.labels, state.rows, weights)
    return state._replace(statistics=moments), None


class StudentProposal(NormalProposal):
    family: "StudentT"

    def refine(self, fit: Moments, rows: Rows, weights: PerRow) -> Moments:
        """EM, with the weights' own total as the divisor, which is faster (Kent, Tyler and Vardi 1994)."""
        df, width = self.family.tail_df, self.family.location_size

        def with_size(moments: Moments, size: Scalar) -> Moments:
            return moments._replace(
                size=size, scatter=moments.scatter * size / jnp.maximum(moments.size, 1e-6)
            )

        def step(_: Index, moments: Moments) -> Moments:
            atom = self.typical(moments)

            def of_block(block: Block, weights: InBlock) -> Array:
                reweighted = weights * (df + width) / (df + self.family.distances(atom, block))
                return self.statistics(block, reweighted, atom.location)

            return with_size(self.from_statistics(rows.total(of_block, weights), atom.location), fit.size)

        # A row says less about a t than about a normal distribution: this share, over the parameters.
        information = (df + 0.7 * width) / (df + width + 2)
        return with_size(jax.lax.fori_loop(0, EM_STEPS, step, fit), fit.size * information)


class StudentSites(NormalSites):
    @property
    def declared(self) -> dict[str, SiteInfo]:
        return {**super().declared, "tail_df": SiteInfo((), diagnosed=True)}

    def sample(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        return {**super().sample(program, live, units), "tail_df": program.sample("tail_df", _df_prior())}

    def choose_units(self, matrix: Float[Any, "rows D"]) -> Units:
        """The mean absolute deviation, since the standard deviation is mostly that of the farthest rows."""
        xp = namespace_of(matrix)
        center = xp.nanmean(matrix, 0)
        return Units(center, (np.pi / 2) ** 0.5 * xp.nanmean(xp.abs(matrix - center), 0))


class StudentForms(NormalForms):
    def outline(self, estimates: Values, pair: list[int], prob: float) -> Float[np.ndarray, "points 2"]:
        df = estimates["tail_df"]
        return estimates["means"][pair] + self.contour(estimates, pair, df * ((1 - prob) ** (-2 / df) - 1))

    def standard_quantiles(self, sites: Values, place: int, scores: np.ndarray) -> np.ndarray:
        return special.stdtrit(np.asarray(sites["tail_df"], float)[:, None], special.ndtr(scores))


@jax.tree_util.register_dataclass
class StudentT(Normal):
    is_normal = False

    proposal = part(StudentProposal)
    sites = part(StudentSites)
    closed_forms = part(StudentForms)

    @property
    def tail_df(self) -> Scalar:
        return self.shared["tail_df"]

    @part
    def shared_prior(self) -> SharedPrior:
        df = OneParameter("tail_df", lambda: jnp.full((), START_DF, float), _df_prior().log_prob)
        return Independent(self.covariance, df)

    def distances(self, atom: Atom, block: Block) -> InBlock:
        residuals = (block - atom.location[:, None]).reshape(*self.covariance.groups, -1)
        return (matmul(self.covariance.whitener(atom.params), residuals) ** 2).sum((0, 1))

    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        log_scale = log_peak(self.covariance.whitener(atom.params)) + self.location_size * HALF_LOG_2PI
        return log_scale + log_student_t(self.distances(atom, block), self.tail_df, self.location_size)

    def expected_row_weights(self, atom: Atom, block: Block) -> InBlock:
        return (self.tail_df + self.location_size) / (self.tail_df + self.distances(atom, block))

    def own_distances(self, state: Allocated) -> PerRow:
        """Each row's squared Mahalanobis distance from its own component."""

        def of_block(block: Block, labels: Array) -> InBlock:
            location, whitener = own_entries(
                (state.atoms.location, self.covariance.whitener(state.atoms.params)), labels
            )
            residuals = (block - location).reshape(
                self.covariance.groups[0], 1, self.covariance.groups[1], -1
            )
            return ((whitener * residuals).sum(2) ** 2).sum((0, 1))

        return state.rows.map(of_block, state.labels)

    def draw_row_weights(self, key: RandomKey, state: Allocated) -> PerRow:
        return state.rows.map(
            lambda _, key, distances: _draw_weights(key, self.tail_df, self.location_size, distances),
            jax.random.split(state.rows.own_key(key), state.rows.shape[0]),
            self.own_distances(state),
        )

    def _seen(self, atom: Atom, row: Row) -> tuple[Scalar, Scalar]:
        """The peak of the normal density of the cells that are not NaN, and their squared distance."""
        peak = super().log_density_with_missing(atom, jnp.where(jnp.isnan(row), row, atom.location))
        return peak, jnp.maximum(2 * (peak - super().log_density_with_missing(atom, row)), 0.0)

    def log_density_with_missing(self, atom: Atom, row: Row) -> Scalar:
        (peak, distance), size = self._seen(atom, row), (~jnp.isnan(row)).sum()
        return peak + size * HALF_LOG_2PI + log_student_t(distance, self.tail_df, size)

    def impute(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix:
        weight_key, normal_key = jax.random.split(key)
        _, distances = jax.vmap(self._seen)(own, matrix)
        weights = _draw_weights(weight_key, self.tail_df, (~jnp.isnan(matrix)).sum(1), distances)
        normals = jax.random.normal(normal_key, matrix.shape) / jnp.sqrt(weights)[:, None]
        return jax.vmap(self.complete_row)(own, matrix, normals).row

    def log_box(self, covariance: Float[Array, "D D"], lower: Row, upper: Row) -> Scalar:
        """The trapezoid rule in the log weight, about where the box's nearest point puts it."""
        df, nearest = self.tail_df, jnp.clip(0.0, lower, upper)
        counted = jnp.isfinite(lower) & jnp.isfinite(upper)
        known = counted | (nearest != 0)
        among = jnp.where(known[:, None] & known, covariance, jnp.eye(len(lower)))
        size = df + counted.sum()
        spread = jnp.sqrt(2 / size)
        distance = (matvec(inverse_root(among), nearest) ** 2).sum()
        logs = jnp.log(size / (df + distance)) + spread * NODES
        log_priors = df / 2 * (logs - jnp.exp(logs) + jnp.log(df / 2)) - jax.scipy.special.gammaln(df / 2)
        boxes = jax.lax.map(lambda log: log_box(covariance * jnp.exp(-log), lower, upper), logs)
        return jax.nn.logsumexp(log_priors + boxes) + jnp.log(spread * (NODES[1] - NODES[0]))

    @property
    def component_updates(self) -> list[Update]:
        own = Update(update_tail_df, "accept_tail_df"), Update(update_row_weights)
        return [*own, *super().component_updates]
