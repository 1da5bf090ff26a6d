"""Evaluating rows under the drawn mixtures, a block of rows at a time."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.gaussian import Gaussian
from ..model.pointwise import components_from_sites, log_row_densities
from ..model.state import Components
from ..model.units import Units
from .relabel import UNMATCHED

BLOCK_CELLS = 2**22

_components = jax.jit(jax.vmap(components_from_sites, (None, 0)))


def _terms(family: Any, components: Components, matrix: Array, gaps: bool) -> Array:
    return components.log_weight[:, None] + log_row_densities(family, components, matrix, gaps)


@partial(jax.jit, static_argnames="gaps")
def _log_densities(family: Any, draws: Components, matrix: Array, gaps: bool) -> Array:
    return jax.lax.map(lambda draw: jax.nn.logsumexp(_terms(family, draw, matrix, gaps), 0), draws)


@partial(jax.jit, static_argnames="gaps")
def _memberships(family: Any, draws: Components, matrix: Array, belongs: Array, gaps: bool) -> Array:
    def add(total: Array, inputs: tuple[Components, Array]) -> tuple[Array, None]:
        draw, belongs = inputs
        shares = jax.nn.softmax(_terms(family, draw, matrix, gaps), 0, where=belongs.any(1)[:, None])
        return total + jnp.matmul(shares.T, belongs, precision="highest"), None

    return jax.lax.scan(add, jnp.zeros((len(matrix), belongs.shape[-1])), (draws, belongs))[0]


@partial(jax.jit, static_argnames="gaps")
def _allocations(family: Any, draws: Components, matrix: Array, key: Array, gaps: bool) -> Array:
    def of_draw(inputs: tuple[Components, Array, Array]) -> Array:
        draw, key, index = inputs
        rows = matrix if matrix.ndim == 2 else matrix[index]
        return jax.random.categorical(key, _terms(family, draw, rows, gaps), 0).astype(jnp.int16)

    count = len(draws.log_weight)
    return jax.lax.map(of_draw, (draws, jax.random.split(key, count), jnp.arange(count)))


@jax.jit
def _new_rows(family: Any, draws: Components, covariates: Array, key: Array) -> Array:
    def row(key: Array, covariates: Array) -> Array:
        draw_key, slot_key, row_key = jax.random.split(key, 3)
        draw = jax.random.randint(draw_key, (), 0, len(draws.log_weight))
        slot = jax.random.categorical(slot_key, draws.log_weight[draw])
        return family.draw_row(row_key, draws.location[draw, slot], draws.params[draw, slot], covariates)

    return jax.vmap(row)(jax.random.split(key, len(covariates)), covariates)


class Mixtures:
    """Some draws of the mixture. Rows come and go in the data's units, with any covariates beside them."""

    def __init__(self, family: Any, sites: Mapping[str, np.ndarray], draws: np.ndarray, units: Units) -> None:
        self.family, self.units = family, units
        width = int((sites["weights"] > 0).sum(1).max())
        live = units.standardize_sites({name: value[draws, :width] for name, value in sites.items()})
        self.draws = _components(family, live)

    def _blocks(self, function: Callable, matrix: np.ndarray) -> Iterator[np.ndarray]:
        gaussian, gaps = isinstance(self.family, Gaussian), bool(np.isnan(matrix).any())
        matrix = self.units.standardize(matrix) if gaussian else matrix
        (count, width), (num_rows, columns) = self.draws.log_weight.shape, matrix.shape[-2:]
        per_row = max(count, width * columns * (self.family.groups[1] if gaps else 1))
        length = min(max(BLOCK_CELLS // per_row, 1), num_rows)
        for start in range(0, num_rows, length):
            # The last block repeats its last row, so that one compilation serves all.
            block = matrix.take(np.arange(start, start + length), -2, mode="clip")
            yield np.asarray(function(self.family, self.draws, block, gaps=gaps))[..., : num_rows - start]

    def log_densities(self, matrix: np.ndarray, reduce: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """``reduce`` of each (draws, rows) block of log densities, with the allocations summed out."""
        log_scales = np.log(self.units.scale) if isinstance(self.family, Gaussian) else 0.0
        jacobians, start, parts = np.where(np.isnan(matrix), 0, log_scales).sum(1), 0, []
        for block in self._blocks(_log_densities, matrix):
            parts.append(reduce(block - jacobians[start : start + block.shape[1]]))
            start += block.shape[1]
        return np.concatenate(parts, -1)

    def memberships(
        self, matrix: np.ndarray, cluster_of_component: np.ndarray, num_clusters: int
    ) -> np.ndarray:
        owners = cluster_of_component[:, : self.draws.log_weight.shape[1], None]
        belongs = ((owners == np.arange(num_clusters)) & (owners != UNMATCHED)).astype(float)
        totals = np.hstack(
            list(self._blocks(lambda *args, gaps: _memberships(*args, belongs, gaps).T, matrix))
        )
        if not (possible := totals.sum(0) > 0).all():
            raise ValueError(f"Row {possible.argmin()} has no density under any cluster. Check its values.")
        return (totals / totals.sum(0, dtype=float)).T

    def allocations(self, matrix: np.ndarray) -> np.ndarray:
        """Exact draws from the allocations' full conditional. ``matrix`` may have an axis of draws."""
        seeds = iter(range(matrix.shape[-2]))

        def draw(*args: Any, gaps: bool) -> Array:
            return _allocations(*args, jax.random.key(next(seeds)), gaps)

        return np.hstack(list(self._blocks(draw, matrix)))

    def new_rows(self, covariates: np.ndarray, key: Array) -> np.ndarray:
        rows = np.asarray(_new_rows(self.family, self.draws, covariates, key))
        return self.units.restore(rows) if isinstance(self.family, Gaussian) else rows
