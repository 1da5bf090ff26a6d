"""Count columns: negative binomial, with each cluster's own mean and dispersion.

The location is the log of the mean, less ``origins``. The parameters are the logs of the dispersions: a
variance is mean + dispersion * mean^2.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ...distributions.site import Site
from ...numerics.densities import draw_logistic, log_logistic, log_negative_binomial
from ...numerics.noise import Noise
from ...numerics.rows import Rows
from ...numerics.shapes import Block, InBlock, Location, Matrix, PerRow, RandomKey, Scalar, SlotMask
from ...tables.units import Units
from ..abilities import Forecast
from ..components import Atom, Params, Shared
from ..gaussian.predictive import Growing
from ..gaussian.whiteners import InverseWishart
from ..parts import Walks
from ..protocol import Program, Sites

# Of the normal prior on a log dispersion: from Poisson counts in the thousands to far beyond geometric ones.
PRIOR_MEAN, PRIOR_SPREAD = -3.0, 2.5
GRID = PRIOR_MEAN + PRIOR_SPREAD * np.linspace(-4, 3, 57)
SEEDLING_DF = 3.0


def _stabilised(counts: Array) -> Array:
    """Anscombe's transform, under which Poisson counts have about the variance 1."""
    return 2 * jnp.sqrt(counts + 3 / 8)


class Seedling(NamedTuple):
    normal: Growing

    def at(self, row: Location) -> "Seedling":
        return Seedling(self.normal.at(_stabilised(row)))

    def log_constants(self, sizes: Float[Array, " rows"]) -> Float[Array, " rows"]:
        return self.normal.log_constants(sizes)

    def forecast(self, row: Location) -> Forecast:
        log_density, absorb = self.normal.forecast(_stabilised(row))
        return Forecast(log_density, lambda chosen: Seedling(absorb(chosen)))


class Fit(NamedTuple):
    size: Float[Array, "*count"]
    total: Float[Array, "*count columns"]
    log_dispersion: Float[Array, "*count columns"]
    spread: Float[Array, "*count columns"]  # of that


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Counts(Walks):
    origins: Float[Any, " columns"]

    @property
    def blank_params(self) -> Params:
        return jnp.full(self.location_size, PRIOR_MEAN, float)

    def draw_params(self, noise: Noise, count: int) -> Float[Array, "count columns"]:
        return PRIOR_MEAN + PRIOR_SPREAD * noise.normal(count, self.location_size)

    def log_priors(self, params: Float[Array, "... columns"]) -> Float[Array, "... columns"]:
        return norm.logpdf(params, PRIOR_MEAN, PRIOR_SPREAD)

    def log_prior(self, params: Params) -> Scalar:
        return self.log_priors(params).sum()

    def _rates(self, location: Float[Array, "... columns"]) -> Float[Array, "... columns"]:
        return jnp.exp(location + self.origins)

    def log_cells(self, atom: Atom, cells: Float[Array, "... columns length"]) -> Array:
        rates = jnp.exp(atom.location + self.origins[:, None])
        log_masses = log_negative_binomial(jnp.nan_to_num(cells), rates, jnp.exp(-atom.params))
        return jnp.where(jnp.isnan(cells), 0.0, log_masses)

    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        return self.log_cells(jax.tree.map(lambda x: x[:, None], atom), block).sum(0)

    def fill_gaps(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix:
        gamma_key, poisson_key = jax.random.split(key)
        log_factors = jax.random.loggamma(gamma_key, jnp.exp(-own.params)) + own.params
        drawn = jax.random.poisson(poisson_key, self._rates(own.location + log_factors))
        return jnp.where(jnp.isnan(matrix), drawn.astype(float), matrix)

    def location_spread(self, params: Float[Array, "K columns"], size: Array, total: Array) -> Array:
        return jnp.minimum(jnp.sqrt(jnp.exp(params) / jnp.maximum(size, 1) + 1 / (total + 0.25)), 3.0)

    # Fitted proposals

    def features(self, block: Block) -> Block:
        return jnp.log1p(block)

    def seedling(self) -> Seedling:
        scale = jnp.full((self.location_size, 1, 1), SEEDLING_DF, float)
        return Seedling(Growing.seedling(InverseWishart(scale, jnp.full((), SEEDLING_DF, float))))

    def fit(self, rows: Rows, weights: PerRow, rough: bool) -> Fit:
        """The dispersion's prior, times a normal likelihood for the log of the variance."""
        total, size = rows.total(lambda block, weights: ((block * weights).sum(1), weights.sum()), weights)
        mean = (total + 0.25) / jnp.maximum(size, 1)
        scatter = rows.total(lambda block, weights: ((block - mean[:, None]) ** 2 * weights).sum(1), weights)
        variance, free = (
            (scatter + mean) / jnp.maximum(size, 1),
            jnp.maximum(jnp.minimum(size, 2 * total) - 1, 0),
        )
        dispersions = jnp.exp(GRID)[:, None]
        expected = mean + dispersions * mean**2
        error = (2 + 6 * dispersions) / (free + 1e-3) + np.diff(GRID)[0] ** 2 / 4
        misfit = jnp.log(variance / expected) ** 2 / error + jnp.log(error)
        shares = jax.nn.softmax(self.log_priors(jnp.asarray(GRID))[:, None] - misfit / 2, 0)
        middle = (shares * GRID[:, None]).sum(0)
        return Fit(size, total, middle, jnp.sqrt((shares * (GRID[:, None] - middle) ** 2).sum(0)) + 0.02)

    def typical(self, tally: Fit) -> Atom:
        log_mean = jnp.log((tally.total + 0.25) / jnp.maximum(tally.size, 1)[..., None])
        return Atom(log_mean - self.origins, tally.log_dispersion)

    def propose(self, noise: Noise, tally: Fit) -> Atom:
        params = draw_logistic(noise, tally.log_dispersion, tally.spread)
        spread = self.location_spread(params, tally.size[:, None], tally.total)
        return Atom(draw_logistic(noise, self.typical(tally).location, spread), params)

    def log_proposal(self, atom: Atom, tally: Fit) -> Scalar:
        spread = self.location_spread(atom.params, tally.size, tally.total)
        of_location = log_logistic(atom.location, self.typical(tally).location, spread)
        return (of_location + log_logistic(atom.params, tally.log_dispersion, tally.spread)).sum()

    # Sites and units

    @property
    def required_sites(self) -> list[str]:
        return ["dispersions"]

    def to_sites(self, params: Float[Array, "K columns"], shared: Shared) -> dict[str, Array]:
        return {"dispersions": jnp.exp(params)}

    def location_sites(self, locations: Float[Array, "K columns"]) -> dict[str, Array]:
        return {"rates": self._rates(locations)}

    def params_from_sites(self, sites: Sites) -> Float[Array, "K columns"]:
        return jnp.log(jnp.asarray(sites["dispersions"], float))

    def sample_sites(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        shape = (len(live), self.location_size)
        site = Site(
            lambda key: jnp.exp(PRIOR_MEAN + PRIOR_SPREAD * jax.random.normal(key, shape)),
            lambda value: (self.log_priors(jnp.log(value)) - jnp.log(value)).sum(where=live[:, None]),
            constraints.positive,
            shape,
        )
        return {"dispersions": program.sample("dispersions", site, ["component", "count_column"])}

    def location_units(self, units: Units) -> Units:
        return Units(self.origins, np.ones(self.location_size))
