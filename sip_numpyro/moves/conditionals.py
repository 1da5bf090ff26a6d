"""One column's residuals given the other columns', for the moves that visit columns in turn."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..families.components import Atom
from ..families.parts import HasCore, Margins, own_entries
from ..numerics.rows import Rows
from ..numerics.shapes import Index, Labels, PerRow

Cells: TypeAlias = Float[Array, "blocks D length"]


class Conditional(NamedTuple):
    mean: PerRow
    spread: PerRow

    def log_density(self, residuals: PerRow) -> PerRow:
        return jax.scipy.stats.norm.logpdf(residuals, self.mean, self.spread)


def column_of(tree: Any, column: Index) -> Any:
    """Of cells, or of a table of slots by columns."""
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, column, 1, keepdims=False), tree)


def with_column(cells: Cells, column: Index, values: PerRow) -> Cells:
    return jax.lax.dynamic_update_index_in_dim(cells, values, column, 1)


def residuals_of(part: HasCore, atoms: Atom, labels: Labels, rows: Rows) -> Cells:
    margins = part.margins(atoms)
    return rows.map(lambda block, labels: part.straighten(own_entries(margins, labels), block).value, labels)


def own_margins(part: HasCore, atoms: Atom, labels: Labels, column: Index) -> Margins:
    return own_entries(column_of(part.margins(atoms), column), labels)


def conditional(part: HasCore, atoms: Atom, labels: Labels, residuals: Cells, column: Index) -> Conditional:
    precisions = column_of(jax.vmap(part.precision)(atoms), column)
    own = column_of(precisions, column)
    slopes = jnp.where(jnp.arange(precisions.shape[1]) == column, 0.0, -precisions / own[:, None])
    mean = (own_entries(slopes, labels).swapaxes(0, 1) * residuals).sum(1)
    return Conditional(mean, own_entries(jax.lax.rsqrt(own), labels))
