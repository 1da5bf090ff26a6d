"""Densities of rows under a mixture: in blocks for the sampler, and all at once for a draw's sites."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..families.abilities import FillsGaps
from ..families.components import Atom, Components, Shared
from ..families.parts import HasParts
from ..families.protocol import ComponentFamily, Sites
from ..numerics.backend import on_accelerator_path
from ..numerics.rows import Rows
from ..numerics.shapes import Block, InBlock, Index, Labels, Matrix, PerRow
from ..numerics.trees import put, take
from .state import Mixture


class Terms(NamedTuple):
    """log(weight * density) of the rows of a block."""

    by_slot: Float[Array, "K length"]  # filled for the live slots only
    peak: InBlock


def log_terms(family: ComponentFamily, mixture: Mixture, block: Block) -> Terms:
    """Looping over the live slots makes padding free."""

    def fill(slot: Index, terms: Array) -> Array:
        component = take(mixture.components, slot)
        return put(terms, slot, component.log_weight + family.log_likelihood(component.atom, block))

    length = block.shape[1]
    # One result for each loop: XLA would compute a term anew for a second use.
    terms = jax.lax.fori_loop(0, mixture.size, fill, jnp.zeros((mixture.capacity, length)))
    lowest = jnp.full(length, jnp.finfo(block.dtype).min)
    return Terms(
        terms, jax.lax.fori_loop(0, mixture.size, lambda s, peak: jnp.maximum(peak, take(terms, s)), lowest)
    )


def all_log_terms(family: ComponentFamily, mixture: Mixture, block: Block) -> Float[Array, "K length"]:
    """Of all slots at once, with -inf for those that are not live."""
    densities = jax.vmap(family.log_likelihood, (0, None))(mixture.components.atom, block)
    terms = jnp.maximum(mixture.components.log_weight[:, None] + densities, jnp.finfo(block.dtype).min)
    return jnp.where(mixture.live[:, None], terms, -jnp.inf)


def log_mixture_density(family: ComponentFamily, mixture: Mixture, rows: Rows) -> PerRow:
    """Each row's log density with its allocation summed out."""

    def of_block(block: Block) -> InBlock:
        if on_accelerator_path():
            return jax.nn.logsumexp(all_log_terms(family, mixture, block), 0)
        terms = log_terms(family, mixture, block)

        def add(slot: Index, total: InBlock) -> InBlock:
            return total + jnp.exp(take(terms.by_slot, slot) - terms.peak)

        return terms.peak + jnp.log(jax.lax.fori_loop(0, mixture.size, add, jnp.zeros_like(terms.peak)))

    return rows.map(of_block)


def log_own_density(family: ComponentFamily, atoms: Atom, labels: Labels, rows: Rows) -> PerRow:
    """Each row's log density under its own component."""
    of_rows = jax.vmap(lambda atom, row: family.log_likelihood(atom, row[:, None])[0])
    return rows.map(lambda block, labels: of_rows(jax.tree.map(lambda x: x[labels], atoms), block.T), labels)


class Drawn(NamedTuple):
    """All of a draw that a row's density depends on, in the units of the prior."""

    components: Components  # padding has the log weight -inf
    shared: Shared

    @classmethod
    def from_sites(cls, family: ComponentFamily, sites: Sites) -> "Drawn":
        weights = jnp.asarray(sites["weights"], float)
        log_weight = jnp.where(weights > 0, jnp.log(jnp.where(weights > 0, weights, 1.0)), -jnp.inf)
        components = Components(
            log_weight, jnp.asarray(sites["means"], float), family.params_from_sites(sites)
        )
        return cls(components, family.shared_from_sites(sites))

    def log_densities(self, family: ComponentFamily, matrix: Matrix, gaps: bool) -> Float[Array, "K rows"]:
        """Of observed rows. With ``gaps``, NaN cells are integrated out."""
        family = family.given(self.shared)

        def under(atom: Atom) -> Float[Array, " rows"]:
            if isinstance(family, HasParts) and family.is_coarse:
                return jax.vmap(family.log_observed_density, (None, 0))(atom, matrix)
            if gaps and isinstance(family, FillsGaps):
                return jax.vmap(family.log_density_with_gaps, (None, 0))(atom, matrix)
            return family.log_likelihood(atom, matrix.T)

        densities = jax.vmap(under)(self.components.atom)
        # NaN comes from a covariance too flat to factorise, under which any row's density is next to 0.
        return jnp.where(jnp.isnan(densities), -jnp.inf, densities)
