"""Evaluating rows under the drawn mixtures, a block of rows at a time."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..families.protocol import ComponentFamily
from ..model.labelling import UNLABELLED_WEIGHTS
from ..model.likelihood import Drawn
from ..numerics.random_numbers import draw_uniform
from ..numerics.shapes import Matrix, RandomKey
from ..numerics.trees import take
from ..tables.table import listed
from ..tables.units import Units
from .partitions.relabel import UNMATCHED
from .record import Record

BLOCK_CELLS = 2**22

_from_sites = jax.jit(jax.vmap(Drawn.from_sites, (None, 0)))


class Cells(NamedTuple):
    matrix: Float[Array, "*draws rows columns"]
    known: Any  # the slots of the rows whose labels are known, and -1 for the others


def _terms(family: ComponentFamily, draw: Drawn, cells: Cells, has_missing: bool) -> Float[Array, "K rows"]:
    return draw.log_chances(cells.known) + draw.log_densities(family, cells.matrix, has_missing)


@partial(jax.jit, static_argnames="has_missing")
def _log_densities(
    family: ComponentFamily, draws: Drawn, cells: Cells, has_missing: bool
) -> Float[Array, "draws rows"]:
    return jax.lax.map(lambda draw: jax.nn.logsumexp(_terms(family, draw, cells, has_missing), 0), draws)


@partial(jax.jit, static_argnames="has_missing")
def _log_terms(
    family: ComponentFamily, draws: Drawn, cells: Cells, has_missing: bool
) -> Float[Array, "draws K rows"]:
    return jax.lax.map(lambda draw: _terms(family, draw, cells, has_missing), draws)


@partial(jax.jit, static_argnames="has_missing")
def _memberships(
    family: ComponentFamily,
    draws: Drawn,
    cells: Cells,
    belongs: Float[Array, "draws K clusters"],
    has_missing: bool,
) -> Float[Array, "rows clusters"]:
    def add(total: Array, inputs: tuple[Drawn, Array]) -> tuple[Array, None]:
        draw, belongs = inputs
        shares = jax.nn.softmax(_terms(family, draw, cells, has_missing), 0, where=belongs.any(1)[:, None])
        return total + jnp.matmul(shares.T, belongs, precision="highest"), None

    return jax.lax.scan(add, jnp.zeros((len(cells.matrix), belongs.shape[-1])), (draws, belongs))[0]


@partial(jax.jit, static_argnames="has_missing")
def _allocations(
    family: ComponentFamily, draws: Drawn, cells: Cells, key: RandomKey, has_missing: bool
) -> Int[Array, "draws rows"]:
    def of_draw(inputs: tuple[Drawn, Array, Array]) -> Array:
        draw, key, index = inputs
        own = cells if cells.matrix.ndim == 2 else cells._replace(matrix=cells.matrix[index])
        terms = _terms(family, draw, own, has_missing)
        cumulative = jax.lax.associative_scan(jnp.add, jnp.exp(terms - terms.max(0)))
        passed = cumulative[:-1] <= draw_uniform(key, terms.shape[1:]) * cumulative[-1]
        # Rounding must not let a slot without weight through.
        labels = passed.sum(0)
        labels = jnp.where(jnp.isfinite(draw.components.log_weight)[labels], labels, terms.argmax(0))
        labels = labels if cells.known is None else jnp.where(cells.known < 0, labels, cells.known)
        return labels.astype(jnp.int8 if len(terms) <= 127 else jnp.int16)

    count = len(draws.components.log_weight)
    return jax.lax.map(of_draw, (draws, jax.random.split(key, count), jnp.arange(count)))


@jax.jit
def _new_rows(
    family: ComponentFamily, draws: Drawn, covariates: Float[Array, "rows covariates"], key: RandomKey
) -> Matrix:
    log_weights = draws.components.log_weight

    def row(key: RandomKey, covariates: Float[Array, " covariates"]) -> Float[Array, " columns"]:
        draw_key, slot_key, row_key = jax.random.split(key, 3)
        index = jax.random.randint(draw_key, (), 0, len(log_weights))
        slot = jax.random.categorical(slot_key, log_weights[index])
        atom = jax.tree.map(lambda x: x[index, slot], draws.components.atom)
        return family.given(take(draws.shared, index)).draw_row(row_key, atom, covariates)

    return jax.vmap(row)(jax.random.split(key, len(covariates)), covariates)


@jax.jit
def _replicates(
    family: ComponentFamily, draws: Drawn, covariates: Float[Array, "rows covariates"], key: RandomKey
) -> Float[Array, "draws rows columns"]:
    def of_draw(inputs: tuple[Drawn, RandomKey]) -> Matrix:
        return _new_rows(family, jax.tree.map(lambda x: x[None], inputs[0]), covariates, inputs[1])

    return jax.lax.map(of_draw, (draws, jax.random.split(key, len(draws.components.log_weight))))


@jax.jit
def _completed(
    family: ComponentFamily, draws: Drawn, matrix: Matrix, slots: Int[Array, "draws rows"]
) -> Float[Array, "draws rows columns"]:
    def of_draw(inputs: tuple[Drawn, Array, RandomKey]) -> Matrix:
        draw, slots, key = inputs
        own = jax.tree.map(lambda x: x[slots], draw.components.atom)
        return family.given(draw.shared).impute(key, own, matrix)

    return jax.lax.map(of_draw, (draws, slots, jax.random.split(jax.random.key(0), len(slots))))


@jax.jit
def _means(
    family: ComponentFamily, draws: Drawn, cells: Cells, shares: Float[Array, "draws groups K"]
) -> Float[Array, "draws groups columns rows"]:
    def of_draw(inputs: tuple[Drawn, Array]) -> Array:
        draw, shares = inputs
        code = family.given(draw.shared).user_code
        assert code is not None
        of_rows = jax.vmap(code.row_mean, (None, 0), 1)
        means = jax.vmap(of_rows, (0, None))(draw.components.atom, cells.matrix[:, family.num_columns :])
        return jnp.where(shares[..., None, None] > 0, shares[..., None, None] * means, 0.0).sum(1)

    return jax.lax.map(of_draw, (draws, shares))


def has_densities(record: Record) -> bool:
    """Whether rows can be evaluated in this process."""
    code = record.family.user_code
    return "likelihood" not in record.outer_sites and (code is None or code.is_available)


def has_exact_densities(record: Record) -> bool:
    """Whether that takes no approximation for the fitted rows."""
    return has_densities(record) and "rows" not in record.outer_sites and not record.family.censoring


class Mixtures:
    """Some draws of the mixture. Rows come and go in the data's units, with any covariates beside them."""

    def __init__(
        self,
        record: Record,
        draws: Int[np.ndarray, " draws"] | slice = slice(None),
        weights: Float[np.ndarray, "draws K"] | None = None,  # in place of the drawn ones
    ) -> None:
        if names := record.outer_sites.get("likelihood"):
            raise ValueError(
                f"The family's likelihood depends on {listed(names)} of the surrounding model, which a "
                "Posterior does not hold, so it cannot evaluate or simulate rows. Use "
                "numpyro.infer.log_likelihood or Predictive with that model and mcmc.get_samples()."
            )
        self.columns, self.progress, samples = record.columns, record.progress, record.samples
        self.units = Units.identity(record.matrix.shape[1])
        if record.family.user_code is None:
            self.units = record.family.sites.choose_units(record.columns.transformed(record.matrix)).usable()
        self.family = record.family.in_units(self.units)
        self.width = int((samples["weights"] > 0).sum(1).max())
        needed = "weights", UNLABELLED_WEIGHTS, "means", *self.family.sites.required
        sites = {name: samples[name][draws] for name in needed if name in samples}
        sites["weights"] = sites["weights"] if weights is None else weights
        sites |= {name: sites[name][:, : self.width] for name in sites.keys() & record.component_sites.keys()}
        self.draws = _from_sites(self.family, self.family.sites.standardize(sites, self.units))

    def _blocks(
        self, function: Callable, matrix: np.ndarray, known: Any = None, outputs: int = 1
    ) -> Iterator[np.ndarray]:
        matrix, has_missing = (
            self.units.standardize(self.columns.transformed(matrix)),
            bool(np.isnan(matrix).any()),
        )
        num_rows, columns = matrix.shape[-2:]
        needs_matrix_per_row = has_missing or self.family.censoring
        per_component = columns**2 if needs_matrix_per_row else columns
        per_row = max(outputs * len(self.draws.components.log_weight), self.width * per_component)
        length = min(max(BLOCK_CELLS // per_row, 1), num_rows)
        for start in self.progress.over(range(0, num_rows, length), "evaluating rows"):
            # The last block repeats its last row, so that one compilation serves all.
            rows = np.arange(start, start + length).clip(max=num_rows - 1)
            cells = Cells(matrix.take(rows, -2), None if known is None else known[rows])
            yield np.asarray(function(self.family, self.draws, cells, has_missing=has_missing))[
                ..., : num_rows - start
            ]

    def log_densities(
        self, matrix: np.ndarray, reduce: Callable[[np.ndarray], np.ndarray], known: Any = None
    ) -> np.ndarray:
        """``reduce`` of each (draws, rows) block of log densities, with unknown allocations summed out."""
        jacobians, start, parts = self.columns.log_jacobians(matrix, self.units.scale), 0, []
        for block in self._blocks(_log_densities, matrix, known):
            parts.append(reduce(block + jacobians[start : start + block.shape[1]]))
            start += block.shape[1]
        return np.concatenate(parts, -1)

    def log_terms(self, matrix: np.ndarray, known: Any = None) -> Float[np.ndarray, "draws K rows"]:
        """Each component's log weight plus its log density, in the prior's units."""
        return np.concatenate(list(self._blocks(_log_terms, matrix, known)), -1)

    def memberships(
        self, matrix: np.ndarray, cluster_of_component: np.ndarray, num_clusters: int, known: Any = None
    ) -> np.ndarray:
        owners = cluster_of_component[:, : self.width, None]
        belongs = ((owners == np.arange(num_clusters)) & (owners != UNMATCHED)).astype(float)
        blocks = self._blocks(
            lambda *args, has_missing: _memberships(*args, belongs, has_missing).T, matrix, known
        )
        totals = np.hstack(list(blocks))
        if not (possible := totals.sum(0) > 0).all():
            raise ValueError(f"Row {possible.argmin()} has no density under any cluster. Check its values.")
        return (totals / totals.sum(0, dtype=float)).T

    def allocations(self, matrix: np.ndarray, known: Any = None) -> np.ndarray:
        """Exact draws from the allocations' full conditional. ``matrix`` may have an axis of draws."""
        seeds = iter(range(matrix.shape[-2]))

        def draw(*args: Any, has_missing: bool) -> Array:
            return _allocations(*args, jax.random.key(next(seeds)), has_missing)

        return np.hstack(list(self._blocks(draw, matrix, known)))

    def means(
        self, covariates: np.ndarray, shares: Float[np.ndarray, "draws groups K"]
    ) -> Iterator[Float[np.ndarray, "draws groups columns rows"]]:
        """Under a user's family, for groups of components and one block of the rows after another."""
        width, shares = self.columns.width, shares[..., : self.width]
        matrix = np.hstack([np.zeros((len(covariates), width)), covariates])
        return self._blocks(
            lambda *args, has_missing: _means(*args, shares), matrix, outputs=shares.shape[1] * width
        )

    def completed(self, matrix: np.ndarray, slots: np.ndarray) -> Float[np.ndarray, "draws rows columns"]:
        """Under a user's family, the rows with their missing cells drawn."""
        return np.asarray(_completed(self.family, self.draws, matrix, slots))[..., : self.columns.width]

    def _recorded(self, rows: Any) -> np.ndarray:
        flat = np.asarray(rows).reshape(-1, rows.shape[-1])
        return self.columns.recorded(self.units.first(flat.shape[1]).restore(flat)).reshape(rows.shape)

    def replicates(self, covariates: np.ndarray, key: RandomKey) -> Float[np.ndarray, "draws rows columns"]:
        """A new table from each draw."""
        return self._recorded(_replicates(self.family, self.draws, covariates, key))

    def new_rows(self, covariates: np.ndarray, key: RandomKey) -> np.ndarray:
        return self._recorded(_new_rows(self.family, self.draws, covariates, key))
