"""Known labels: the rows of the j-th of J names are in slot j.

The posterior is conditioned on the rows' partition agreeing with the names. Any J of the M components could
carry them, so tying them to the first slots multiplies the prior on M by M! / (M - J)!. The other moves then
insert and remove components behind those slots only.

Where each name has its own rate of labelling, the weights are those of the unlabelled rows.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.likelihood import log_terms
from ..model.prior import Prior
from ..numerics.metropolis import LogRatio
from ..numerics.random_numbers import RandomNumbers, to_index
from ..numerics.rows import Rows
from ..numerics.shapes import Block, Index, Labels
from .move import Move, State

TRIES_PER_NAME = 4


def _swapping(slots: Array, first: Index | int, second: Index) -> Array:
    return jnp.where(slots == first, second, jnp.where(slots == second, first, slots))


class NameSwaps(Move):
    """Lets a name pass to another component, which matters where it has few rows.

    Proposal: a named slot and any live slot exchange their components. It is symmetric.
    Ratio:    that of prod_i f(y_i | x_{z_i}) over the labelled rows. The others are summed out.
    """

    def __call__(self, rng: RandomNumbers, state: State, prior: Prior) -> State:
        mixture, rows, family = state.mixture, state.rows, prior.family_at(state.mixture)
        names, tries = mixture.slots[: prior.num_known], TRIES_PER_NAME * prior.num_known

        def of_block(block: Block, known: Array) -> Float[Array, "J K"]:
            return jnp.where(known == names[:, None, None], log_terms(family, mixture, block), 0.0).sum(2)

        scores, uniform = rows.total(of_block, rows.known), rng.uniform(tries, 3)
        if prior.has_own_rates:
            scores -= prior.labelled[names, None] * mixture.components.log_weight

        def attempt(order: Array, uniform: Array) -> tuple[Array, None]:
            pair = to_index(uniform[0], len(names)), to_index(uniform[1], mixture.size)
            proposed = order[_swapping(mixture.slots, *pair)]
            gain = (scores[names, proposed[names]] - scores[names, order[names]]).sum()
            return jnp.where(LogRatio(likelihood=gain).accepts(uniform[2]), proposed, order), None

        order = jax.lax.scan(attempt, mixture.slots, uniform)[0]
        return state.moved(mixture._replace(components=jax.tree.map(lambda x: x[order], mixture.components)))


def agreeing(labels: Labels, rows: Rows, size: Index, prior: Prior) -> Labels:
    """For a start: each name in turn takes the cluster with most of its rows, and then all of them."""
    slots = jnp.arange(prior.capacity, dtype=jnp.int32)

    def claim(name: Index, labels: Labels) -> Labels:
        held = rows.sum_by_label((rows.known == name).astype(float), labels, size, prior.capacity)
        return _swapping(
            labels, jnp.int32(name), jnp.where(slots >= name, held, -1).argmax().astype(jnp.int32)
        )

    return jnp.where(rows.known >= 0, rows.known, jax.lax.fori_loop(0, prior.num_known, claim, labels))
