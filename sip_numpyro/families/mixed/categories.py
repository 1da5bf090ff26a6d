"""Categorical columns: each cluster has its own probabilities of the levels, under a uniform Dirichlet prior.

They are no part of the location, and so do not repel. The parameters are the log probabilities of all levels
of all columns, and their densities are with respect to the logits.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from ...distributions.simplexes import Segments, Simplexes
from ...distributions.site import Site
from ...numerics.linalg import matmul
from ...numerics.noise import Noise, draw_uniform
from ...numerics.rows import Rows
from ...numerics.shapes import Block, InBlock, Labels, Matrix, PerRow, RandomKey, Scalar, SlotMask
from ...tables.units import Units
from .. import shift_split
from ..abilities import Forecast
from ..components import Atom, Children, Params, Shared
from ..parts import STATIC, Redraws
from ..protocol import Program, Sites


class Seedling(NamedTuple):
    counts: Float[Array, "*count columns levels"]  # with the prior's; 0 beyond a column's levels

    def _is_level(self, row: Float[Array, " columns"]) -> Bool[Array, "columns levels"]:
        return row[:, None] == jnp.arange(self.counts.shape[-1], dtype=float)

    def at(self, row: Float[Array, " columns"]) -> "Seedling":
        return Seedling(self.counts + self._is_level(row))

    def log_constants(self, sizes: Float[Array, " rows"]) -> Float[Array, " rows"]:
        return -jnp.log(self.counts.sum(-1) + sizes[:, None]).sum(-1)

    def forecast(self, row: Float[Array, " columns"]) -> Forecast:
        is_level = self._is_level(row)
        log_density = jnp.log((self.counts * is_level).sum(-1)).sum(-1)
        return Forecast(
            log_density, lambda chosen: Seedling(self.counts + chosen[..., None, None] * is_level)
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Categories(Redraws):
    """A tally is the count of each level."""

    levels: Segments = dataclasses.field(metadata=STATIC)

    @property
    def form(self) -> str:
        return f"{super().form}{self.levels}"

    @property
    def location_size(self) -> int:
        return 0

    @property
    def blank_params(self) -> Params:
        return jnp.asarray(-np.log(self.levels.lengths)[self.levels.owners], float)

    def features(self, block: Block) -> Float[Array, "levels length"]:
        """1 for each cell's level. A gap has none."""
        return (block[self.levels.owners] == self.levels.positions[:, None]).astype(float)

    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        return (self.features(block) * atom.params[:, None]).sum(0)

    def fill_gaps(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix:
        scores = own.params - jnp.log(-jnp.log(draw_uniform(key, own.params.shape)))
        winners = jnp.where(self.levels.members, scores[:, None], -jnp.inf).argmax(-1)
        return jnp.where(jnp.isnan(matrix), jnp.asarray(self.levels.positions, float)[winners], matrix)

    # The Dirichlet distribution, given counts

    def propose(self, noise: Noise, tally: Float[Array, "count levels"]) -> Atom:
        return Atom(jnp.zeros((len(tally), 0)), self.levels.log_softmax(noise.log_gamma(1 + tally)))

    def log_proposal(self, atom: Atom, tally: Float[Array, " levels"]) -> Scalar:
        log_normalizer = gammaln(1 + tally).sum() - gammaln(self.levels.sum(1 + tally)).sum()
        return ((1 + tally) * atom.params).sum() - log_normalizer

    def draw_params(self, noise: Noise, count: int) -> Float[Array, "count levels"]:
        return self.levels.log_softmax(jnp.log(-jnp.log(noise.uniform(count, self.levels.size))))

    @property
    def _log_uniform(self) -> float:
        return sum(map(math.lgamma, self.levels.lengths))

    def log_prior(self, params: Params) -> Scalar:
        return params.sum() + self._log_uniform

    def draw_conditional(
        self, noise: Noise, labels: Labels, rows: Rows, capacity: int
    ) -> Float[Array, "K levels"]:
        def of_block(block: Block, labels: Array) -> Float[Array, "K levels"]:
            return matmul((labels == jnp.arange(capacity)[:, None]).astype(float), self.features(block).T)

        return self.propose(noise, rows.total(of_block, labels)).params

    def fit(self, rows: Rows, weights: PerRow, rough: bool) -> Float[Array, " levels"]:
        return rows.total(lambda block, weights: (self.features(block) * weights).sum(1), weights)

    def typical(self, tally: Float[Array, " levels"]) -> Atom:
        return Atom(jnp.zeros(0), self.levels.log_softmax(jnp.log1p(tally)))

    def seedling(self) -> Seedling:
        lengths = np.array(self.levels.lengths)
        return Seedling(jnp.asarray(np.arange(lengths.max()) < lengths[:, None], float))

    # Blind splits shift the logits.

    def _normalized(self, atom: Atom) -> Atom:
        return atom._replace(params=self.levels.log_softmax(atom.params))

    def draw_splits(self, noise: Noise, shares: Float[Array, "count 2"]) -> Atom:
        gaps = shift_split.draw_gaps(noise, len(shares), self.levels.size - len(self.columns))
        return Atom(jnp.zeros((len(shares), 0)), self.levels.from_logits(gaps))

    def split(self, parent: Atom, first_share: Scalar, second_share: Scalar, drawn: Atom) -> Children:
        born = shift_split.split(parent, first_share, second_share, drawn)
        return born._replace(first=self._normalized(born.first), second=self._normalized(born.second))

    def merge(self, children: Children) -> Atom:
        return self._normalized(shift_split.merge(children))

    def log_split_density(self, parent: Atom, children: Children) -> Scalar:
        return shift_split.log_gap_density(self.levels.logits(shift_split.gap_between(children).params))

    # Sites

    @property
    def required_sites(self) -> list[str]:
        return ["probabilities"]

    def to_sites(self, params: Float[Array, "K levels"], shared: Shared) -> dict[str, Array]:
        return {"probabilities": jnp.exp(params)}

    def params_from_sites(self, sites: Sites) -> Float[Array, "K levels"]:
        probabilities = jnp.asarray(sites["probabilities"], float)
        return jnp.log(jnp.maximum(probabilities, jnp.finfo(probabilities.dtype).tiny))

    def sample_sites(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        shape = (len(live), self.levels.size)
        site = Site(
            lambda key: jnp.exp(self.levels.log_softmax(jnp.log(-jnp.log(draw_uniform(key, shape))))),
            lambda value: live.sum() * jnp.asarray(self._log_uniform),
            Simplexes(self.levels),
            shape,
        )
        return {"probabilities": program.sample("probabilities", site, ["component", "level"])}
