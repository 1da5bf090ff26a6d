"""Step 2 for any family: Langevin steps scaled by each component's own information.

This is the simplified manifold MALA of Girolami and Calderhead (2011), with the scores' spread as the metric.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..families import ComponentFamily
from ..families.components import Atom
from ..model.prior import Prior
from ..numerics.linalg import cholesky, invert_lower, log_diagonal, matvec, outer
from ..numerics.noise import Noise
from ..numerics.shapes import Block, Labels, PerSlot, Scalar, SlotMask
from ..numerics.trees import where
from .move import LogRatio, Move, State, Step, random_lengths
from .repulsion import accept_in_turn

NUM_STEPS = 3
SHORTEST_STEP, LONGEST_STEP = 0.1, 2.0


class Point(NamedTuple):
    """All components as flat vectors, with what a Langevin proposal needs."""

    position: Float[Array, "K P"]  # location, then parameters
    log_rows: Any  # PerRow: each row's log likelihood under its component
    log_prior: PerSlot  # without the repulsion
    drift: Float[Array, "K P"]  # the gradient, times the inverse information
    root: Float[Array, "K P P"]  # the Cholesky factor of the information

    def keep(self, chosen: SlotMask, old: "Point", labels: Labels) -> "Point":
        kept = where(chosen, self._replace(log_rows=None), old._replace(log_rows=None))
        return kept._replace(log_rows=jnp.where(chosen[labels], self.log_rows, old.log_rows))


def as_atom(position: Float[Array, "*count P"], family: ComponentFamily) -> Atom:
    return Atom(*jnp.split(position, [family.location_size], -1))


def evaluate(position: Float[Array, "K P"], state: State, family: ComponentFamily) -> Point:
    rows, zeta, slots = state.rows, state.mixture.zeta, state.mixture.slots

    def log_row(position: Float[Array, " P"], row: Float[Array, " columns"]) -> Scalar:
        return family.log_likelihood(as_atom(position, family), row[:, None])[0]

    def of_block(block: Block, labels: Array) -> tuple[Array, Float[Array, "K P+1 P+1"]]:
        values, scores = jax.vmap(jax.value_and_grad(log_row))(position[labels], block.T)
        augmented = jnp.pad(jnp.where(jnp.isfinite(scores), scores, 0.0), ((0, 0), (1, 0)), constant_values=1)
        # Clipped, since one overflow would reach every component through its zeros.
        products = jnp.nan_to_num(outer(augmented, augmented))
        return values, jnp.tensordot(
            (labels == slots[:, None]).astype(float), products, 1, precision="highest"
        )

    def log_prior(position: Float[Array, " P"]) -> Scalar:
        atom = as_atom(position, family)
        return family.log_prior(atom.params) - zeta * (atom.location**2).sum() / 2

    values, moments = rows.map(of_block, state.labels)
    moments = rows.across_devices(moments.sum(0))
    count, score, score_squares = moments[:, :1, :1], moments[:, 1:, 0], moments[:, 1:, 1:]
    priors, prior_score = jax.vmap(jax.value_and_grad(log_prior))(position)
    # The scores' spread, unlike their raw second moment, estimates the information away from the mode too.
    information = score_squares - outer(score, score) / (count * 1.001 + 1)
    is_location = jnp.arange(position.shape[1]) < family.location_size
    root = cholesky(information + jnp.diag(jnp.where(is_location, zeta, 1.0)))
    inverse = invert_lower(root)
    return Point(position, values, priors, matvec(inverse.mT, matvec(inverse, score + prior_score)), root)


def _log_transition(start: Point, end: Float[Array, "K P"], step: Float[Array, "K 1"]) -> PerSlot:
    whitened = matvec(start.root.mT, end - start.position - step**2 / 2 * start.drift) / step
    return log_diagonal(start.root) - (whitened**2).sum(1) / 2


class Langevin(Move):
    class Info(NamedTuple):
        accept_means: Scalar

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        mixture, family = state.mixture, prior.family_at(state.mixture)
        position, shape = jnp.concatenate(mixture.components.atom, 1), (NUM_STEPS, mixture.capacity, 1)
        normals = noise.normal(NUM_STEPS, *position.shape)
        steps = random_lengths(noise, shape, SHORTEST_STEP, LONGEST_STEP)

        def advance(old: Point, inputs: tuple[Array, Array, Array]) -> tuple[Point, Scalar]:
            normal, step, uniform = inputs
            jump = step**2 / 2 * old.drift + step * matvec(invert_lower(old.root).mT, normal)
            new = evaluate(old.position + jump, state, family)
            ratio = LogRatio(
                prior=new.log_prior - old.log_prior,
                likelihood=state.rows.sum_by_label(
                    new.log_rows - old.log_rows, state.labels, mixture.capacity
                ),
                proposal=_log_transition(new, old.position, step) - _log_transition(old, new.position, step),
            )
            current = mixture.update(location=as_atom(old.position, family).location)
            visited = accept_in_turn(current, as_atom(new.position, family).location, ratio, uniform)
            accepted = visited.accepted.ravel()
            return new.keep(accepted, old, state.labels), accepted.sum().astype(float) / mixture.size

        start = evaluate(position, state, family)
        end, rates = jax.lax.scan(advance, start, (normals, steps, noise.uniform(*shape)))
        mixture = mixture.with_atoms(as_atom(end.position, family))
        return Step(state._replace(mixture=mixture), self.Info(rates.mean()))
