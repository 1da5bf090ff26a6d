"""One column's residuals given the other columns', for the updates that visit columns in turn."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...numerics.shapes import Index, Labels, PerRow
from ..components import Atom
from ..updates import Allocated, own_entries
from .density import Margins, NormalDensity

Cells: TypeAlias = Float[Array, "blocks D length"]


class Conditional(NamedTuple):
    mean: PerRow
    spread: PerRow

    def log_density(self, residuals: PerRow) -> PerRow:
        return jax.scipy.stats.norm.logpdf(residuals, self.mean, self.spread)


def column_of(tree: Any, column: Index) -> Any:
    """One column of the cells, or of a table of slots by columns."""
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, column, 1, keepdims=False), tree)


def with_column(cells: Cells, column: Index, values: PerRow) -> Cells:
    return jax.lax.dynamic_update_index_in_dim(cells, values, column, 1)


def residuals_of(family: NormalDensity, state: Allocated) -> Cells:
    margins = family.margins(state.atoms)
    return state.rows.map(
        lambda block, labels: family.transform(own_entries(margins, labels), block).value, state.labels
    )


def own_margins(family: NormalDensity, atoms: Atom, labels: Labels, column: Index) -> Margins:
    return own_entries(column_of(family.margins(atoms), column), labels)


def conditional(
    family: NormalDensity, atoms: Atom, labels: Labels, residuals: Cells, column: Index
) -> Conditional:
    precisions = column_of(jax.vmap(family.precision)(atoms), column)
    own = column_of(precisions, column)
    slopes = jnp.where(jnp.arange(precisions.shape[1]) == column, 0.0, -precisions / own[:, None])
    mean = (own_entries(slopes, labels).swapaxes(0, 1) * residuals).sum(1)
    return Conditional(mean, own_entries(jax.lax.rsqrt(own), labels))
