"""What Gaussian components have in common, whatever the form of their covariance."""

import dataclasses
import math
from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro import distributions as dist

from ...distributions.arguments import as_parameter
from ...distributions.hyperprior import Hyperprior
from ...numerics.backend import on_accelerator_path
from ...numerics.intervals import HALF_LOG_2PI
from ...numerics.linalg import UNROLL_UP_TO, cholesky, invert_lower, log_diagonal, matmul, matvec, outer
from ...numerics.noise import Noise
from ...numerics.rows import Rows
from ...numerics.shapes import Block, InBlock, Labels, Matrix, PerSlot, RandomKey, RowMask, Scalar, SlotMask
from ...numerics.trees import batched, put, take, where
from ...tables import checks
from ...tables.columns import Columns
from ...tables.table import Table
from ...tables.units import Units
from ..abilities import (
    FactorKernel,
    FillsGaps,
    FitsPairs,
    GammaKernel,
    Integrates,
    KnownSides,
    LearnsFactor,
    Normal,
    PairFit,
    Redrawn,
)
from ..components import Atom, Params, Shared
from ..protocol import Options, Program, Sites
from . import launch, options
from .moments import Moments, packed_moments, scattered_moments
from .predictive import Growing
from .whiteners import Blocks, InverseWishart, is_sound, log_normal, log_peak

# Beyond this many live slots, one scatter of the rows beats a pass for each slot.
MANY_SLOTS = 14
# JAX 0.10 sums long products slowly, so there the scatter always wins in few columns.
SUMS_SLOWLY = jax.__version_info__ < (0, 11)
SITE_DIMS = {
    "covariances": ["component", "column", "column_2"],
    "variances": ["component", "column"],
    "cov_scale": ["column"],
    "cov_factor": ["column"],
}


class Completed(NamedTuple):
    log_density: Scalar  # of the cells that were seen
    row: Float[Array, " D"]


@dataclasses.dataclass(frozen=True)
class Gaussian(FitsPairs, Integrates, FillsGaps, LearnsFactor):
    """A form of covariance gives the whitener of a component's parameters, and their conditional."""

    scale: Float[Array, "G d d"]  # V0; before ``given``, what the learned ``cov_scale`` multiplies
    df: Scalar
    scale_prior: Hyperprior | None
    factor_variance: Any  # of each loading; None: the scale matrix has no factor

    correlated: ClassVar[bool]  # whether the columns form one group, or one each

    @abstractmethod
    def whitener(self, params: Float[Array, "..."]) -> Blocks: ...

    @abstractmethod
    def draw_given(
        self, noise: Noise, scatter: Blocks, size: Float[Array, " count"]
    ) -> Float[Array, "count ..."]:
        """Parameters from their prior, updated by a scatter of ``size`` rows."""

    @abstractmethod
    def log_density_given(self, params: Params, scatter: Float[Array, "G d d"], size: Scalar) -> Scalar:
        """The density of ``draw_given``."""

    @abstractmethod
    def typical_given(self, scatter: Blocks, size: Float[Array, " count"]) -> Float[Array, "count ..."]: ...

    @abstractmethod
    def sample_covariances(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]: ...

    @classmethod
    def complete(cls, given: Options) -> Options:
        return options.complete(given, cls.correlated)

    @classmethod
    def build(cls, given: Options, columns: Columns, num_covariates: int) -> Self:
        num_columns = columns.width
        if num_covariates:
            raise ValueError("Gaussian components ignore covariates. Write a sip.Family that uses them.")
        scale = options.scale_matrix(given.cov_scale, num_columns)
        df = as_parameter(options.degrees_of_freedom(given.cov_df, num_columns if cls.correlated else 1))
        return cls(
            scale=scale[None] if cls.correlated else scale.diagonal()[:, None, None],
            df=df,
            # V0 is about df times a covariance, so the factor may carry a standardised column's variance.
            factor_variance=df if given.cov_factor and num_columns > 1 else None,
            scale_prior=Hyperprior(given.cov_scale)
            if isinstance(given.cov_scale, dist.Distribution)
            else None,
        )

    def check_data(self, y: Table, standardize: bool) -> None:
        checks.check_orientation(y, self.correlated)
        checks.check_spread(y, standardize)
        checks.warn_of_awkward_columns(y, standardize)

    @property
    def groups(self) -> tuple[int, int]:
        return self.scale.shape[0], self.scale.shape[1]

    @property
    def location_size(self) -> int:
        return math.prod(self.groups)

    @property
    def rows_to_fit(self) -> int:
        return 2 * self.groups[1] + 2

    @property
    def scale_shape(self) -> tuple[int, ...]:
        """Of the site ``cov_scale``."""
        return (self.location_size,)

    def grouped(self, x: Float[Array, "*count D"]) -> Float[Array, "*count G d"]:
        return x.reshape(*x.shape[:-1], *self.groups)

    # The learned scale

    @property
    def hyperpriors(self) -> dict[str, Hyperprior]:
        return {} if self.scale_prior is None else {"cov_scale": self.scale_prior}

    @property
    def has_factor(self) -> bool:
        return self.factor_variance is not None

    @property
    def _factor_prior(self) -> dist.Distribution:
        return (
            dist.Normal(0.0, self.factor_variance**0.5, validate_args=False)
            .expand(self.scale_shape)
            .to_event()
        )

    @property
    def hyperparameter_sites(self) -> list[str]:
        return [*self.hyperpriors, *["cov_factor"] * self.has_factor]

    def start_shared(self, hyperparameters: Shared) -> Shared:
        # A factor of 0 would be a saddle point.
        values = {"cov_factor": jnp.full((), 0.1, float), **hyperparameters}
        return {name: jnp.broadcast_to(values[name], self.scale_shape) for name in self.hyperparameter_sites}

    def given(self, shared: Shared) -> Self:
        if "cov_scale" not in shared:
            return self
        root = self.grouped(jnp.broadcast_to(jnp.sqrt(shared["cov_scale"]), (self.location_size,)))
        common = outer(shared["cov_factor"], shared["cov_factor"]) if "cov_factor" in shared else 0.0
        return dataclasses.replace(self, scale=self.scale * outer(root, root) + common)

    def log_shared_prior(self, shared: Shared) -> Scalar:
        of_factor = self._factor_prior.log_prob(shared["cov_factor"]) if self.has_factor else 0.0
        return super().log_shared_prior(shared) + of_factor

    @abstractmethod
    def drawn_whiteners(
        self, params: Float[Array, "K ..."], shared: Shared, live: SlotMask
    ) -> tuple[Blocks, Array]:
        """Those that were drawn from the inverse-Wishart prior, and which of them count."""

    def scale_likelihood(self, params: Float[Array, "K ..."], shared: Shared, live: SlotMask) -> GammaKernel:
        whiteners, counted = self.drawn_whiteners(params, shared, live)
        precisions = (whiteners**2).sum(-2).reshape(len(counted), *self.scale_shape)
        return GammaKernel(counted.sum() * self.df / 2, where(~counted, 0.0, precisions).sum(0) / 2)

    def factor_likelihood(
        self, params: Float[Array, "K ..."], shared: Shared, live: SlotMask
    ) -> FactorKernel:
        whiteners, counted = self.drawn_whiteners(params, shared, live)
        stacked = where(~counted, 0.0, whiteners).reshape(-1, self.location_size)
        return FactorKernel(counted.sum() * self.df / 2, matmul(stacked.T, stacked), self.factor_variance)

    # Densities and draws

    def draw_params(self, noise: Noise, count: int) -> Float[Array, "count ..."]:
        return self.draw_given(noise, jnp.zeros((count, *self.scale.shape)), jnp.zeros(count))

    def log_prior(self, params: Params) -> Scalar:
        return self.log_density_given(params, jnp.zeros(()), jnp.zeros(()))

    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        return log_normal(atom.location, self.whitener(atom.params), block)

    def draw_row(self, key: RandomKey, atom: Atom, covariates: Array) -> Float[Array, " D"]:
        root = invert_lower(self.whitener(atom.params))
        return atom.location + matvec(root, jax.random.normal(key, self.groups)).ravel()

    # Conjugate updates

    def tally(
        self, near: Float[Array, "K D"], size: Array | int, labels: Labels, rows: Rows, weights: Any = None
    ) -> Moments:
        centres, (num_groups, d) = self.grouped(near), self.groups

        def of_block(block: Block, labels: Array, weights: Any) -> Float[Array, "K G d+1 d+1"]:
            def of_slot(slot: Array) -> Float[Array, "G d+1 d+1"]:
                own = jnp.where(labels == slot, 1.0 if weights is None else weights, 0.0)
                return packed_moments(take(centres, slot), own, block)

            if on_accelerator_path():
                slots = jnp.arange(len(near))
                return where(slots >= size, 0.0, jax.vmap(of_slot)(slots))

            def slot_by_slot() -> Float[Array, "K G d+1 d+1"]:
                zeros = jnp.zeros((len(near), num_groups, d + 1, d + 1))
                return jax.lax.fori_loop(0, size, lambda slot, sums: put(sums, slot, of_slot(slot)), zeros)

            scattered = partial(scattered_moments, centres, labels, weights, block)
            if rows.many and SUMS_SLOWLY and d <= UNROLL_UP_TO:
                return scattered()
            if rows.many and len(near) > 2 * MANY_SLOTS:
                return jax.lax.cond(size > MANY_SLOTS, scattered, slot_by_slot)
            return slot_by_slot()

        return Moments.unpack(centres, rows.total(of_block, labels, weights))

    def log_tally_likelihood(self, atoms: Atom, tally: Moments) -> PerSlot:
        whitener, scatter = self.whitener(atoms.params), tally.about(atoms.location).scatter
        return tally.size * log_peak(whitener) - (matmul(whitener, scatter) * whitener).sum((-3, -2, -1)) / 2

    def location_conditional(
        self, params: Float[Array, "K ..."], tally: Moments, precision: Scalar
    ) -> Normal:
        whitener = self.whitener(params)
        per_row, count = matmul(whitener.mT, whitener), tally.size[..., None, None, None]
        factor = invert_lower(cholesky(count * per_row + precision * jnp.eye(self.groups[1]))).mT
        pull = matvec(per_row, tally.total) - precision * tally.centre
        return Normal(tally.centre + matvec(factor, matvec(factor.mT, pull)), factor)

    def draw_conditional(
        self, noise: Noise, atoms: Atom, shared: Shared, tally: Moments, live: SlotMask
    ) -> Redrawn:
        drawn = self.draw_given(noise, tally.about(atoms.location).scatter, tally.size)
        sound = is_sound(self.whitener(drawn))
        return Redrawn(where(sound, drawn, atoms.params), shared, (live & ~sound).sum().astype(float))

    def estimate(self, tally: Moments, shared: Shared) -> tuple[Atom, Shared]:
        tally = tally.centred()
        return Atom(tally.location, self.typical_given(tally.scatter, tally.size)), shared

    # Fitted proposals, from centred tallies

    def fit_pair(self, noise: Noise, rows: Rows, member: RowMask, known: KnownSides | None = None) -> PairFit:
        def typical_whiteners(tally: Moments) -> Blocks:
            return self.whitener(self.typical_given(tally.scatter, tally.size))

        if known is not None:
            known = known._replace(sides=known.sides._replace(params=self.whitener(known.sides.params)))
        return launch.fit_pair(noise, rows, member, self.groups, typical_whiteners, known)

    def propose(self, noise: Noise, tally: Moments) -> Atom:
        params = self.draw_given(noise, tally.scatter, jnp.maximum(tally.size - 1, 0))
        normals = noise.normal(*tally.centre.shape) / jnp.sqrt(jnp.maximum(tally.size, 1))[:, None, None]
        offsets = matvec(invert_lower(self.whitener(params)), normals)
        return Atom(tally.location + offsets.reshape(len(params), -1), params)

    def log_proposal(self, atom: Atom, tally: Moments) -> Scalar:
        log_params = self.log_density_given(atom.params, tally.scatter, jnp.maximum(tally.size - 1, 0))
        sharpened = self.whitener(atom.params) * jnp.sqrt(jnp.maximum(tally.size, 1))
        return log_params + log_normal(tally.location, sharpened, atom.location[:, None])[0]

    # Integrating the parameters out. A flat prior on the location costs the covariance one row.

    @abstractmethod
    def posteriors(self, scatter: Blocks, size: Float[Array, " count"], rest: Any) -> InverseWishart:
        """Of the covariances that several clusters have, on a leading axis."""

    def seedling(self) -> Growing:
        return Growing.seedling(InverseWishart(self.scale, self.df))

    def log_evidence(self, tallies: Moments, rest: Any) -> Scalar:
        size, free = tallies.size, jnp.maximum(tallies.size - 1, 0)
        scatter = tallies.centred().scatter
        nothing = jax.tree.map(jnp.zeros_like, (scatter, free, rest))
        normalizers = batched(
            lambda *data: self.posteriors(*data).log_normalizer().sum(),
            prior=nothing,
            posterior=(scatter, free, rest),
        )
        of_locations = -self.location_size * (free * HALF_LOG_2PI + jnp.log(jnp.maximum(size, 1)) / 2)
        return normalizers["posterior"] - normalizers["prior"] + of_locations.sum()

    def draw_integrated(
        self, noise: Noise, tallies: Moments, rest: Any, shared: Shared
    ) -> tuple[Atom, Shared]:
        return self.propose(noise, tallies.centred()), shared

    # Gaps

    def log_density_with_gaps(self, atom: Atom, row: Float[Array, " D"]) -> Scalar:
        return self.complete_row(atom, row, jnp.zeros_like(row)).log_density

    def fill_gaps(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix:
        return jax.vmap(self.complete_row)(own, matrix, jax.random.normal(key, matrix.shape)).row

    def complete_row(self, atom: Atom, row: Float[Array, " D"], normals: Float[Array, " D"]) -> Completed:
        """With its NaN cells drawn given the others, from one standard normal for each cell."""
        whitener, gaps = self.whitener(atom.params), self.grouped(jnp.isnan(row))
        precision = matmul(whitener.mT, whitener)
        # The gaps' conditional precision is their part of the precision. Seen cells get a factor of 0.
        root = cholesky(jnp.where(outer(gaps, gaps), precision, jnp.eye(self.groups[1])))
        factor = invert_lower(root).mT * gaps[..., None]
        residual = jnp.where(gaps, 0.0, self.grouped(jnp.nan_to_num(row) - atom.location))
        residual -= matvec(factor, matvec(factor.mT, matvec(precision, residual)))
        # At the gaps' conditional mean: density of the seen cells = joint density / peak of the conditional.
        log_joint = log_peak(whitener) - (matvec(whitener, residual) ** 2).sum() / 2
        log_gap_peak = log_diagonal(root).sum() - gaps.sum() * HALF_LOG_2PI
        drawn = atom.location + (residual + matvec(factor, self.grouped(normals))).ravel()
        return Completed(log_joint - log_gap_peak, jnp.where(jnp.isnan(row), drawn, row))

    # Sites and their units

    def site_dims(self, name: str, ndim: int) -> list[str]:
        return SITE_DIMS[name]

    def sample_sites(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        shared = {
            name: program.sample(
                name,
                prior.distribution.expand(self.scale_shape).to_event(),
                self.site_dims(name, len(self.scale_shape)),
            )
            for name, prior in self.hyperpriors.items()
        }
        if self.has_factor:
            shared["cov_factor"] = program.sample("cov_factor", self._factor_prior, SITE_DIMS["cov_factor"])
        return Gaussian.given(self, shared).sample_covariances(program, live, units)

    def choose_units(self, matrix: Float[Any, "rows D"]) -> Units:
        return Units.of(matrix)

    def location_units(self, units: Units) -> Units:
        return units

    def unit_factors(self, scale: Float[Any, " D"]) -> dict[str, Any]:
        """What multiplies each site when the columns are multiplied by ``scale``."""
        return {"covariances": scale[:, None] * scale, "variances": scale**2}

    def _converted(self, sites: Sites, convert_means: Any, scale: Float[Any, " D"]) -> dict[str, Any]:
        changed = {
            name: sites[name] * factor for name, factor in self.unit_factors(scale).items() if name in sites
        }
        return {**sites, "means": convert_means(sites["means"]), **changed}

    def restore_sites(self, sites: Sites, units: Units) -> dict[str, Any]:
        return self._converted(sites, units.restore, units.scale)

    def standardize_sites(self, sites: Sites, units: Units) -> dict[str, Any]:
        return self._converted(sites, units.standardize, 1 / units.scale)

    def log_unit_jacobian(self, units: Units, size: Any) -> Any:
        xp: Any = np if isinstance(units.scale, np.ndarray) else jnp
        return (size + (self.groups[1] + 1) * self.num_covariances_in_data_units(size)) * xp.log(
            units.scale
        ).sum()

    def num_covariances_in_data_units(self, size: Any) -> Any:
        return size

    def ring(self, estimates: Sites, pair: list[int], squared_radius: float) -> Float[np.ndarray, "points 2"]:
        """The residuals at one distance."""
        covariance = estimates["covariances"] if self.correlated else np.diag(estimates["variances"])
        variances, directions = np.linalg.eigh(covariance[np.ix_(pair, pair)])
        angles = np.linspace(0, 2 * np.pi, 200)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        return circle * np.sqrt(squared_radius * np.maximum(variances, 0)) @ directions.T

    def outline(self, estimates: Sites, pair: list[int], prob: float) -> Float[np.ndarray, "points 2"]:
        return estimates["means"][pair] + self.ring(estimates, pair, -2 * np.log1p(-prob))

    def marginal(self, sites: Sites, columns: list[int]) -> tuple["Gaussian", dict[str, Any]]:
        chosen = dict(sites)
        for name in sites.keys() & {"means", *self.unit_factors(np.ones(1))}:
            chosen[name] = sites[name][..., columns]
            chosen[name] = (
                chosen[name][..., columns, :] if self.correlated and name != "means" else chosen[name]
            )
        return self.build(Options(cov_scale=1.0), Columns.continuous(len(columns)), 0), chosen
