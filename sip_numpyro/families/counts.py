"""Count columns: negative binomial, with each cluster's own mean and dispersion.

The location is the log of the mean, less ``origins``. The parameters are the logs of the dispersions: a
variance is mean + dispersion * mean^2.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ..distributions.site import Site
from ..numerics.densities import draw_logistic, log_logistic, log_negative_binomial
from ..numerics.metropolis import LogRatio, random_lengths
from ..numerics.random_numbers import RandomNumbers
from ..numerics.shapes import Block, InBlock, Matrix, RandomKey, Scalar, SlotMask
from ..system.arguments import namespace_of
from ..tables.columns import Columns
from ..tables.table import Table
from ..tables.units import Units
from .components import Atom, Params, Row, Shared, Values, part
from .gaussian.predictive import Sequential
from .gaussian.whiteners import InverseWishart
from .options import Options
from .parts import Allocator
from .proposal import ProposalFromSums
from .protocol import ComponentFamily
from .sites import Program, SiteInfo, Sites
from .updates import Allocated, Update, own_entries

# Of the normal prior on a log dispersion: from Poisson counts in the thousands to far beyond geometric ones.
PRIOR_MEAN, PRIOR_SPREAD = -3.0, 2.5
GRID = PRIOR_MEAN + PRIOR_SPREAD * np.linspace(-4, 3, 57)
PREDICTIVE_DF = 3.0


def _stabilised(counts: Array) -> Array:
    """Anscombe's transform, under which Poisson counts have about the variance 1."""
    return 2 * jnp.sqrt(counts + 3 / 8)


def _log_priors(params: Float[Array, "..."]) -> Float[Array, "..."]:
    return norm.logpdf(params, PRIOR_MEAN, PRIOR_SPREAD)


def _location_spread(params: Array, size: Array, total: Array) -> Array:
    """About the posterior's standard deviation of a log mean, for this number of cells with this total."""
    return jnp.minimum(jnp.sqrt(jnp.exp(params) / jnp.maximum(size, 1) + 1 / (total + 0.25)), 3.0)


class Predictive(NamedTuple):
    """That of normal cells, for the stabilised counts."""

    normal: Sequential
    origins: Float[Array, " columns"]

    def statistics(self, block: Block, weights: InBlock, near: Row) -> Array:
        return self.normal.statistics(_stabilised(block), weights, _stabilised(near))

    def log_density(self, sums: Array, near: Row, block: Block) -> InBlock:
        return self.normal.log_density(sums, _stabilised(near), _stabilised(block))

    def log_evidence(self, sums: Array) -> Scalar:
        return self.normal.log_evidence(sums)

    def location(self, sums: Array, near: Row) -> Row:
        mean = self.normal.location(sums, _stabilised(near)) ** 2 / 4 - 3 / 8
        return jnp.log(jnp.maximum(mean, 0.05)) - self.origins


class Fit(NamedTuple):
    size: Float[Array, "*count"]
    total: Float[Array, "*count columns"]
    log_dispersion: Float[Array, "*count columns"]
    spread: Float[Array, "*count columns"]  # of that


def update_counts(rng: RandomNumbers, state: Allocated, family: "Counts") -> tuple[Allocated, Scalar]:
    """A random walk of each log mean, and then one of each log dispersion.

    Proposal: normal, with a length that depends only on what the step leaves alone, and so symmetric.
    Ratio:    that of the full conditional.
    """
    rows, labels, start, sizes = state.rows, state.labels, state.atoms, state.counts[:, None]
    spreads = _location_spread(start.params, sizes, state.sum_by_slot(rows.blocks))
    lengths = random_lengths(rng, spreads.shape, 3 / jnp.sqrt(sizes + 1), 4.0)
    zeros = jnp.zeros(spreads.shape)
    # The first iteration stays put, and only evaluates the cells.
    steps = Atom(jnp.stack([zeros, 2.4 * spreads, zeros]), jnp.stack([zeros, zeros, lengths]))

    def walk(carry: tuple[Atom, Array], inputs: tuple) -> tuple[tuple[Atom, Array], Scalar]:
        (old, old_cells), (is_first, step, normal, uniform) = carry, inputs
        new = jax.tree.map(lambda x, step: x + step * normal, old, step)
        new_cells = rows.map(lambda block, labels: family.log_cells(own_entries(new, labels), block), labels)
        of_locations = state.zeta * (old.location**2 - new.location**2) / 2
        ratio = LogRatio(
            prior=of_locations + _log_priors(new.params) - _log_priors(old.params),
            likelihood=state.sum_by_slot(new_cells - old_cells),
        )
        accepted = is_first | state._replace(atoms=old).accept_in_turn(new.location, ratio, uniform)
        kept = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), new, old)
        cells = jnp.where(own_entries(accepted, labels).swapaxes(0, 1), new_cells, old_cells)
        return (kept, cells), state.share_of(accepted)

    inputs = np.arange(3) == 0, steps, rng.normal(3, *spreads.shape), rng.uniform(3, *spreads.shape)
    (atoms, _), rates = jax.lax.scan(walk, (start, jnp.zeros_like(rows.blocks)), inputs)
    return state._replace(atoms=atoms), rates[1:].mean()


class CountProposal(ProposalFromSums):
    family: "Counts"

    def features(self, blocks: Float[Array, "... columns length"]) -> Float[Array, "... columns length"]:
        return jnp.log1p(blocks)

    def statistics(self, block: Block, weights: InBlock, near: Row) -> tuple[Scalar, Row, Row]:
        return weights.sum(), (block * weights).sum(1), ((block - near[:, None]) ** 2 * weights).sum(1)

    def from_statistics(self, statistics: tuple[Scalar, Row, Row], near: Row) -> Fit:
        """The dispersion's prior, times a normal likelihood for the log of the variance."""
        size, total, squares = statistics
        mean = (total + 0.25) / jnp.maximum(size, 1)
        scatter = jnp.maximum(squares + (near - mean) * (2 * total - size * (near + mean)), 0.0)
        variance = (scatter + mean) / jnp.maximum(size, 1)
        free, dispersions = jnp.maximum(jnp.minimum(size, 2 * total) - 1, 0), jnp.exp(GRID)[:, None]
        error = (2 + 6 * dispersions) / (free + 1e-3) + np.diff(GRID)[0] ** 2 / 4
        misfit = jnp.log(variance / (mean + dispersions * mean**2)) ** 2 / error + jnp.log(error)
        shares = jax.nn.softmax(_log_priors(jnp.asarray(GRID))[:, None] - misfit / 2, 0)
        middle = (shares * GRID[:, None]).sum(0)
        return Fit(size, total, middle, jnp.sqrt((shares * (GRID[:, None] - middle) ** 2).sum(0)) + 0.02)

    def typical(self, fit: Fit) -> Atom:
        log_mean = jnp.log((fit.total + 0.25) / jnp.maximum(fit.size, 1)[..., None])
        return Atom(log_mean - self.family.origins, fit.log_dispersion)

    def draw(self, rng: RandomNumbers, fits: Fit) -> Atom:
        params = draw_logistic(rng, fits.log_dispersion, fits.spread)
        spread = _location_spread(params, fits.size[:, None], fits.total)
        return Atom(draw_logistic(rng, self.typical(fits).location, spread), params)

    def log_prob(self, atom: Atom, fit: Fit) -> Scalar:
        spread = _location_spread(atom.params, fit.size, fit.total)
        of_location = log_logistic(atom.location, self.typical(fit).location, spread)
        return (of_location + log_logistic(atom.params, fit.log_dispersion, fit.spread)).sum()


class CountSites(Sites):
    family: "Counts"

    @property
    def declared(self) -> dict[str, SiteInfo]:
        dims = ("component", "count_column")
        return {"dispersions": SiteInfo(dims), "rates": SiteInfo(dims, "derived")}

    def from_params(self, params: Float[Array, "K columns"], shared: Shared) -> dict[str, Array]:
        return {"dispersions": jnp.exp(params)}

    def from_locations(self, locations: Float[Array, "K columns"]) -> dict[str, Array]:
        return {"rates": self.family.rates(locations)}

    def to_params(self, values: Values) -> Float[Array, "K columns"]:
        return jnp.log(jnp.asarray(values["dispersions"], float))

    def sample(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        shape = (len(live), self.family.location_size)
        site = Site(
            lambda key: jnp.exp(PRIOR_MEAN + PRIOR_SPREAD * jax.random.normal(key, shape)),
            lambda value: (_log_priors(jnp.log(value)) - jnp.log(value)).sum(where=live[:, None]),
            constraints.positive,
            shape,
        )
        return {"dispersions": program.sample("dispersions", site, self.declared["dispersions"].dims)}

    def location_units(self, units: Units) -> Units:
        return Units(self.family.origins, np.ones(self.family.location_size))

    def axis_names(self, y: Table) -> dict[str, tuple[str, ...]]:
        return {"count_column": y.columns, "location": tuple(f"log({name})" for name in y.columns)}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Counts(ComponentFamily):
    origins: Float[Any, " columns"]

    proposal = part(CountProposal)
    sites = part(CountSites)

    @classmethod
    def build(cls, options: Options, columns: Columns) -> Self:
        means = columns.mean_counts if options.standardize else np.ones(columns.width)
        return cls(namespace_of(means).log(means))

    @property
    def location_size(self) -> int:
        return len(self.origins)

    @property
    def blank_params(self) -> Params:
        return jnp.full(self.location_size, PRIOR_MEAN, float)

    def draw_params(self, rng: RandomNumbers, count: int) -> Float[Array, "count columns"]:
        return PRIOR_MEAN + PRIOR_SPREAD * rng.normal(count, self.location_size)

    def log_prior(self, params: Params) -> Scalar:
        return _log_priors(params).sum()

    def rates(self, location: Float[Array, "... columns"]) -> Float[Array, "... columns"]:
        return jnp.exp(location + self.origins)

    def log_cells(self, atom: Atom, cells: Block) -> Block:
        """The log probability of each cell. The atom has an axis for the rows too."""
        rates = jnp.exp(atom.location + self.origins[:, None])
        log_masses = log_negative_binomial(jnp.nan_to_num(cells), rates, jnp.exp(-atom.params))
        return jnp.where(jnp.isnan(cells), 0.0, log_masses)

    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        return self.log_cells(jax.tree.map(lambda x: x[:, None], atom), block).sum(0)

    def impute(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix:
        gamma_key, poisson_key = jax.random.split(key)
        log_factors = jax.random.loggamma(gamma_key, jnp.exp(-own.params)) + own.params
        drawn = jax.random.poisson(poisson_key, self.rates(own.location + log_factors))
        return jnp.where(jnp.isnan(matrix), drawn.astype(float), matrix)

    @part
    def updates(self) -> list[Update]:
        return [Update(update_counts, "accept_counts")]

    def _predictive(self) -> Predictive:
        scale = jnp.full((self.location_size, 1, 1), PREDICTIVE_DF, float)
        return Predictive(
            Sequential.of(InverseWishart(scale, jnp.full((), PREDICTIVE_DF, float))),
            jnp.asarray(self.origins, float),
        )

    @part
    def allocator(self) -> Allocator:
        return Allocator(self._predictive)
