"""Categorical columns: each cluster has its own probabilities of the levels, under a uniform Dirichlet prior.

They are no part of the location, and so do not repel. The parameters are the log probabilities of all levels
of all columns, and their densities are with respect to the logits.
"""

import dataclasses
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from ..distributions.simplexes import Segments, Simplexes
from ..distributions.site import Site
from ..numerics.densities import rough_gammaln
from ..numerics.matrices.linalg import matmul
from ..numerics.random_numbers import RandomNumbers, draw_uniform
from ..numerics.shapes import Block, InBlock, Matrix, PerSlot, RandomKey, Scalar, SlotMask
from ..tables.columns import Columns
from ..tables.table import Table
from ..tables.units import Units
from .components import Atom, Params, Row, Shared, Values, part
from .options import Options
from .parts import Allocator
from .proposal import ProposalFromSums
from .protocol import ComponentFamily
from .sites import Program, SiteInfo, Sites
from .updates import Allocated, Update


class Predictive(NamedTuple):
    """The sums count the levels of each column."""

    prior: Float[Array, "columns levels"]  # 1, or 0 beyond a column's levels

    def _is_level(self, block: Block) -> Bool[Array, "columns levels length"]:
        return block[:, None] == jnp.arange(self.prior.shape[1], dtype=float)[:, None]

    def statistics(self, block: Block, weights: InBlock, near: Row) -> Float[Array, "columns levels"]:
        return (self._is_level(block) * weights).sum(2)

    def log_density(self, sums: Array, near: Row, block: Block) -> InBlock:
        counts = self.prior + sums
        chances = jnp.maximum(counts, 1.0) / counts.sum(1, keepdims=True)
        return (self._is_level(block) * jnp.log(chances)[..., None]).sum((0, 1))

    def log_evidence(self, sums: Array) -> Scalar:
        totals = rough_gammaln(self.prior.sum(1)) - rough_gammaln((self.prior + sums).sum(1))
        return rough_gammaln(1 + sums).sum(where=sums > 0) + totals.sum()

    def location(self, sums: Array, near: Row) -> Float[Array, " 0"]:
        return jnp.zeros(0)


class LogitFlow(NamedTuple):
    """A velocity is added to the logits, about which a row has the information 1/2 at most."""

    family: "Categories"

    @property
    def scales(self) -> Float[Array, " levels"]:
        return jnp.full(self.family.levels.size, math.sqrt(2))

    def statistics(self, atom: Atom, weights: InBlock, block: Block) -> Float[Array, " levels"]:
        return self.family.counts_in(block, weights)

    def gradient(self, atoms: Atom, sizes: PerSlot, counts: Float[Array, "K levels"]) -> Array:
        levels = self.family.levels
        return 1 + counts - levels.sum(1 + counts)[:, levels.owners] * jnp.exp(atoms.params)

    def moved(self, atoms: Atom, velocity: Float[Array, "K levels"]) -> Atom:
        return atoms._replace(params=self.family.levels.log_softmax(atoms.params + velocity))

    def log_volume(self, atoms: Atom) -> PerSlot:
        return jnp.zeros(len(atoms.params))


def update_probabilities(
    rng: RandomNumbers, state: Allocated, family: "Categories"
) -> tuple[Allocated, None]:
    """A Gibbs step: each column's probabilities from Dirichlet(1 + the counts of its levels)."""
    return state._replace(atoms=family.proposal.draw(rng, family.count_levels(state))), None


class DirichletProposal(ProposalFromSums):
    """A fit is the count of each level."""

    family: "Categories"

    def features(self, blocks: Float[Array, "... columns length"]) -> Float[Array, "... levels length"]:
        return self.family.indicators(blocks)

    def statistics(self, block: Block, weights: InBlock, near: Row) -> Float[Array, " levels"]:
        return self.family.counts_in(block, weights)

    def from_statistics(self, statistics: Float[Array, " levels"], near: Row) -> Float[Array, " levels"]:
        return statistics

    def typical(self, fit: Float[Array, " levels"]) -> Atom:
        return Atom(jnp.zeros(0), self.family.levels.log_softmax(jnp.log1p(fit)))

    def draw(self, rng: RandomNumbers, fits: Float[Array, "count levels"]) -> Atom:
        return Atom(jnp.zeros((len(fits), 0)), self.family.levels.log_softmax(rng.log_gamma(1 + fits)))

    def log_prob(self, atom: Atom, fit: Float[Array, " levels"]) -> Scalar:
        log_normalizer = gammaln(1 + fit).sum() - gammaln(self.family.levels.sum(1 + fit)).sum()
        return ((1 + fit) * atom.params).sum() - log_normalizer


class CategorySites(Sites):
    family: "Categories"

    @property
    def declared(self) -> dict[str, SiteInfo]:
        return {"probabilities": SiteInfo(("component", "level"))}

    def from_params(self, params: Float[Array, "K levels"], shared: Shared) -> dict[str, Array]:
        return {"probabilities": jnp.exp(params)}

    def to_params(self, values: Values) -> Float[Array, "K levels"]:
        probabilities = jnp.asarray(values["probabilities"], float)
        return jnp.log(jnp.maximum(probabilities, jnp.finfo(probabilities.dtype).tiny))

    def sample(self, program: Program, live: SlotMask, units: Units) -> dict[str, Array]:
        levels = self.family.levels
        shape = (len(live), levels.size)
        site = Site(
            lambda key: jnp.exp(levels.log_softmax(jnp.log(-jnp.log(draw_uniform(key, shape))))),
            lambda value: live.sum() * jnp.asarray(self.family.log_uniform),
            Simplexes(levels),
            shape,
        )
        return {"probabilities": program.sample("probabilities", site, self.declared["probabilities"].dims)}

    def axis_names(self, y: Table) -> dict[str, tuple[str, ...]]:
        names = tuple(f"{name}={level}" for c, name in enumerate(y.columns) for level in y.levels[c])
        return {"level": names, "location": ()}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Categories(ComponentFamily):
    levels: Segments

    proposal = part(DirichletProposal)
    sites = part(CategorySites)
    flow = part(LogitFlow)

    @classmethod
    def build(cls, options: Options, columns: Columns) -> Self:
        return cls(Segments(columns.num_levels))

    @property
    def location_size(self) -> int:
        return 0

    @property
    def num_columns(self) -> int:
        return len(self.levels.lengths)

    @property
    def blank_params(self) -> Params:
        return jnp.asarray(-np.log(self.levels.lengths)[self.levels.owners], float)

    @property
    def log_uniform(self) -> float:
        return sum(map(math.lgamma, self.levels.lengths))

    def draw_params(self, rng: RandomNumbers, count: int) -> Float[Array, "count levels"]:
        return self.levels.log_softmax(jnp.log(-jnp.log(rng.uniform(count, self.levels.size))))

    def log_prior(self, params: Params) -> Scalar:
        return params.sum() + self.log_uniform

    def indicators(self, blocks: Float[Array, "... columns length"]) -> Float[Array, "... levels length"]:
        """1 for each cell's level. A missing cell has none."""
        return (blocks[..., self.levels.owners, :] == self.levels.positions[:, None]).astype(float)

    def counts_in(self, block: Block, weights: InBlock) -> Float[Array, " levels"]:
        return (self.indicators(block) * weights).sum(1)

    def log_likelihood(self, atom: Atom, block: Block) -> InBlock:
        return (self.indicators(block) * atom.params[:, None]).sum(0)

    def impute(self, key: RandomKey, own: Atom, matrix: Matrix) -> Matrix:
        scores = own.params - jnp.log(-jnp.log(draw_uniform(key, own.params.shape)))
        winners = jnp.where(self.levels.members, scores[:, None], -jnp.inf).argmax(-1)
        return jnp.where(jnp.isnan(matrix), jnp.asarray(self.levels.positions, float)[winners], matrix)

    def count_levels(self, state: Allocated) -> Float[Array, "K levels"]:
        def of_block(block: Block, labels: Array) -> Float[Array, "K levels"]:
            return matmul((labels == state.slots[:, None]).astype(float), self.indicators(block).T)

        return state.rows.total(of_block, state.labels)

    @part
    def updates(self) -> list[Update]:
        return [Update(update_probabilities)]

    def _predictive(self) -> Predictive:
        lengths = np.array(self.levels.lengths)
        return Predictive(jnp.asarray(np.arange(lengths.max()) < lengths[:, None], float))

    @part
    def allocator(self) -> Allocator:
        return Allocator(self._predictive)
