"""Densities of rows under a mixture: in blocks for the sampler, and all at once for a draw's sites."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..families.components import Atom, Components, Shared, Values
from ..families.protocol import ComponentFamily
from ..numerics.rows import Rows
from ..numerics.shapes import Block, InBlock, Index, Matrix, PerRow
from ..numerics.slots import log_sum_exp, map_slots
from ..numerics.trees import take
from .labelling import UNLABELLED_WEIGHTS
from .state import Mixture


def log_terms(family: ComponentFamily, mixture: Mixture, block: Block) -> Float[Array, "K length"]:
    """log(weight * density) of the rows of a block, for the live slots."""

    def of_slot(slot: Index) -> InBlock:
        component = take(mixture.components, slot)
        return component.log_weight + family.log_likelihood(component.atom, block)

    return map_slots(of_slot, mixture.size, mixture.capacity)


def if_allowed(terms: Array, slot: Index | int, known: Any) -> Array:
    """Logarithms for rows in that slot, with -inf for the rows that are known to be in another."""
    return terms if known is None else jnp.where((known < 0) | (known == slot), terms, -jnp.inf)


def log_mixture_density(family: ComponentFamily, mixture: Mixture, rows: Rows) -> PerRow:
    """Each row's log density with its allocation summed out."""

    def of_block(block: Block, known: Array | None) -> InBlock:
        return log_sum_exp(
            if_allowed(log_terms(family, mixture, block), mixture.slots[:, None], known), mixture.size
        )

    return rows.map(of_block, rows.known)


class Drawn(NamedTuple):
    """All of a draw that a row's density depends on, in the units of the prior."""

    components: Components  # padding has the log weight -inf
    shared: Shared
    log_unlabelled_weight: Any = None  # PerSlot, where the names have their own rates of labelling

    @classmethod
    def from_sites(cls, family: ComponentFamily, sites: Values) -> "Drawn":
        def logs(name: str) -> Array:
            weights = jnp.asarray(sites[name], float)
            return jnp.where(weights > 0, jnp.log(jnp.where(weights > 0, weights, 1.0)), -jnp.inf)

        components = Components(
            logs("weights"), jnp.asarray(sites["means"], float), family.sites.to_params(sites)
        )
        unlabelled = logs(UNLABELLED_WEIGHTS) if UNLABELLED_WEIGHTS in sites else None
        return cls(components, family.sites.to_shared(sites), unlabelled)

    def log_chances(self, known: Any) -> Float[Array, "K rows"]:
        """Of each slot before a row's cells are seen: for new rows, or given the fitted rows' labels."""
        logs = self.components.log_weight[:, None]
        if known is not None and self.log_unlabelled_weight is not None:
            logs = jnp.where(known < 0, self.log_unlabelled_weight[:, None], 0.0)
        return if_allowed(logs, jnp.arange(len(logs))[:, None], known)

    def log_densities(
        self, family: ComponentFamily, matrix: Matrix, has_missing: bool
    ) -> Float[Array, "K rows"]:
        """The densities of observed rows. With ``has_missing``, NaN cells are integrated out."""
        family = family.given(self.shared)

        def under(atom: Atom) -> Float[Array, " rows"]:
            if family.censoring:
                return jax.vmap(family.censoring.log_density, (None, 0))(atom, matrix)
            if has_missing and family.user_code is None:
                return jax.vmap(family.log_density_with_missing, (None, 0))(atom, matrix)
            return family.log_likelihood(atom, matrix.T)

        densities = jax.vmap(under)(self.components.atom)
        # NaN comes from a covariance too flat to factorise, under which any row's density is next to 0.
        return jnp.where(jnp.isnan(densities), -jnp.inf, densities)
