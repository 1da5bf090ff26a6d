"""Step 2 for a part whose columns stand alone: a random walk of the locations, then one of the parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..families.components import Atom
from ..families.parts import Walks, own_entries
from ..model.prior import Prior
from ..numerics.noise import Noise
from ..numerics.shapes import Scalar
from .move import LogRatio, Move, State, Step, random_lengths
from .repulsion import accept_in_turn


class ColumnWalks(Move):
    """Each step's length depends only on what the step leaves alone, so it is symmetric."""

    class Info(NamedTuple):
        accept_counts: Scalar

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        mixture, rows, labels, sizes = state.mixture, state.rows, state.labels, state.counts[:, None]
        part: Walks = prior.family
        start, shape = mixture.components.atom, mixture.components.location.shape
        spreads = part.location_spread(start.params, sizes, state.sum_by_slot(rows.blocks))
        lengths = random_lengths(noise, shape, 3 / jnp.sqrt(sizes + 1), 4.0)
        zeros = jnp.zeros(shape)
        steps = Atom(jnp.stack([2.4 * spreads, zeros]), jnp.stack([zeros, lengths]))

        def log_cells(atoms: Atom) -> Float[Array, "blocks columns length"]:
            return rows.map(lambda block, labels: part.log_cells(own_entries(atoms, labels), block), labels)

        def walk(
            carry: tuple[Atom, Array], inputs: tuple[Atom, Array, Array]
        ) -> tuple[tuple[Atom, Array], Scalar]:
            (old, old_cells), (step, normal, uniform) = carry, inputs
            new = jax.tree.map(lambda x, step: x + step * normal, old, step)
            new_cells = log_cells(new)
            of_locations = mixture.zeta * (old.location**2 - new.location**2) / 2
            ratio = LogRatio(
                prior=of_locations + part.log_priors(new.params) - part.log_priors(old.params),
                likelihood=state.sum_by_slot(new_cells - old_cells),
            )
            accepted = accept_in_turn(mixture.with_atoms(old), new.location, ratio, uniform).accepted
            kept = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), new, old)
            cells = jnp.where(own_entries(accepted, labels).swapaxes(0, 1), new_cells, old_cells)
            return (kept, cells), accepted.astype(float).mean(1).sum() / mixture.size

        inputs = steps, noise.normal(2, *shape), noise.uniform(2, *shape)
        (atoms, _), rates = jax.lax.scan(walk, (start, log_cells(start)), inputs)
        return Step(state._replace(mixture=mixture.with_atoms(atoms)), self.Info(rates.mean()))
