"""Updates, splits and a start for any family whose parameters are one unconstrained vector."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics.linalg import cholesky, invert_lower, log_diagonal, matvec, outer
from ..numerics.metropolis import LogRatio, random_lengths
from ..numerics.noise import Noise
from ..numerics.shapes import Block, Index, Labels, PerSlot, Scalar, SlotMask
from ..numerics.trees import where
from .components import Atom
from .protocol import ComponentFamily
from .splits import ShiftSplit
from .updates import Allocated, Update, log_own_density

NUM_STEPS = 3
SHORTEST_STEP, LONGEST_STEP = 0.1, 2.0
# A start takes the best of this many draws from the prior, and then this many steps of Fisher scoring.
STARTING_DRAWS, SCORING_STEPS = 32, 96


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


def _as_atom(position: Float[Array, "*count P"], family: ComponentFamily) -> Atom:
    return Atom(*jnp.split(position, [family.location_size], -1))


def _evaluate(position: Float[Array, "K P"], state: Allocated, family: ComponentFamily) -> Point:
    def log_row(position: Float[Array, " P"], row: Float[Array, " columns"]) -> Scalar:
        return family.log_likelihood(_as_atom(position, family), row[:, None])[0]

    def of_block(block: Block, labels: Array) -> tuple[Array, Float[Array, "K P+1 P+1"]]:
        values, scores = jax.vmap(jax.value_and_grad(log_row))(position[labels], block.T)
        augmented = jnp.pad(jnp.where(jnp.isfinite(scores), scores, 0.0), ((0, 0), (1, 0)), constant_values=1)
        # Clipped, since one overflow would reach every component through its zeros.
        products = jnp.nan_to_num(outer(augmented, augmented))
        members = (labels == state.slots[:, None]).astype(float)
        return values, jnp.tensordot(members, products, 1, precision="highest")

    def log_prior(position: Float[Array, " P"]) -> Scalar:
        atom = _as_atom(position, family)
        return family.log_prior(atom.params) - state.zeta * (atom.location**2).sum() / 2

    values, moments = state.rows.map(of_block, state.labels)
    moments = state.rows.across_devices(moments.sum(0))
    count, score, score_squares = moments[:, :1, :1], moments[:, 1:, 0], moments[:, 1:, 1:]
    priors, prior_score = jax.vmap(jax.value_and_grad(log_prior))(position)
    # The scores' spread, unlike their raw second moment, estimates the information away from the mode too.
    information = score_squares - outer(score, score) / (count * 1.001 + 1)
    is_location = jnp.arange(position.shape[1]) < family.location_size
    root = cholesky(information + jnp.diag(jnp.where(is_location, state.zeta, 1.0)))
    inverse = invert_lower(root)
    return Point(position, values, priors, matvec(inverse.mT, matvec(inverse, score + prior_score)), root)


def _log_transition(start: Point, end: Float[Array, "K P"], step: Float[Array, "K 1"]) -> PerSlot:
    whitened = matvec(start.root.mT, end - start.position - step**2 / 2 * start.drift) / step
    return log_diagonal(start.root) - (whitened**2).sum(1) / 2


def langevin_steps(noise: Noise, state: Allocated, family: ComponentFamily) -> tuple[Allocated, Scalar]:
    """The simplified manifold MALA of Girolami and Calderhead (2011), for each component as a whole.

    Target:   pi(x), the component's full conditional.
    Proposal: q(x' | x) = N(x + h^2 / 2 G^-1 grad log pi(x), h^2 G^-1), for a random step h. The metric G(x)
              is the spread of the rows' scores plus the prior's precision.
    Ratio:    pi(x') q(x | x') / (pi(x) q(x' | x)).
    """
    position, shape = jnp.concatenate(state.atoms, 1), (NUM_STEPS, state.capacity, 1)
    normals = noise.normal(NUM_STEPS, *position.shape)
    steps = random_lengths(noise, shape, SHORTEST_STEP, LONGEST_STEP)

    def advance(old: Point, inputs: tuple[Array, Array, Array]) -> tuple[Point, Scalar]:
        normal, step, uniform = inputs
        jump = step**2 / 2 * old.drift + step * matvec(invert_lower(old.root).mT, normal)
        new = _evaluate(old.position + jump, state, family)
        ratio = LogRatio(
            prior=new.log_prior - old.log_prior,
            likelihood=state.sum_by_slot(new.log_rows - old.log_rows),
            proposal=_log_transition(new, old.position, step) - _log_transition(old, new.position, step),
        )
        current = state._replace(atoms=_as_atom(old.position, family))
        accepted = current.accept_in_turn(_as_atom(new.position, family).location, ratio, uniform).ravel()
        return new.keep(accepted, old, state.labels), state.share_of(accepted)

    start = _evaluate(position, state, family)
    end, rates = jax.lax.scan(advance, start, (normals, steps, noise.uniform(*shape)))
    return state._replace(atoms=_as_atom(end.position, family)), rates.mean()


def prior_draws(noise: Noise, state: Allocated, family: ComponentFamily) -> tuple[Allocated, None]:
    """An independence sampler of whole components, which empty and nearly empty ones accept.

    Proposal: the parameters from their prior, and the location from N(0, 1 / zeta).
    Ratio:    that of the likelihood of the component's rows, times that of the repulsion.
    """
    rows, labels, old = state.rows, state.labels, state.atoms
    locations = noise.normal(*old.location.shape) / jnp.sqrt(state.zeta)
    new = Atom(locations, family.draw_params(noise, state.capacity))
    gains = log_own_density(family, new, labels, rows) - log_own_density(family, old, labels, rows)
    ratio = LogRatio(likelihood=state.sum_by_slot(gains)).only_if(jnp.isfinite(new.params).all(1))
    accepted = state.accept_in_turn(new.location, ratio, noise.uniform(state.capacity, 1))
    return state._replace(atoms=where(accepted.ravel(), new, old)), None


class LangevinFamily(ComponentFamily):
    """A family that brings only its densities. JAX's gradients do the rest."""

    @property
    def can_fit(self) -> bool:
        return False

    @property
    def updates(self) -> list[Update]:
        return [Update(prior_draws), Update(langevin_steps, "accept_means")]

    @property
    def random_split(self) -> ShiftSplit:
        return ShiftSplit(self.location_size, self.blank_params.size)

    @property
    def rows_to_fit(self) -> int:
        return 2 * self.location_size + 2

    def estimate(self, noise: Noise, state: Allocated) -> Allocated:
        shape, laps = (STARTING_DRAWS, state.capacity), STARTING_DRAWS + SCORING_STEPS
        lengths = 0.03 * 1000 ** noise.uniform(laps, state.capacity, 1)
        params = self.draw_params(noise, STARTING_DRAWS * state.capacity)
        draws = jnp.concatenate(
            [2 * noise.normal(*shape, self.location_size), params.reshape(*shape, self.blank_params.size)], -1
        )

        def height(point: Point) -> PerSlot:
            total = state.sum_by_slot(point.log_rows) + point.log_prior
            return jnp.where(jnp.isfinite(total + point.drift.sum(1)), total, -jnp.inf)

        def improve(lap: Index, point: Point) -> Point:
            position = jnp.where(
                lap < STARTING_DRAWS, draws[lap], point.position + lengths[lap] * point.drift
            )
            new = _evaluate(position, state, self)
            return new.keep(height(new) > height(point), point, state.labels)

        best = jax.lax.fori_loop(1, laps, improve, _evaluate(draws[0], state, self))
        return state._replace(atoms=_as_atom(best.position, self))
