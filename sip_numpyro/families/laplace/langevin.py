"""Updates for a family whose parameters, its own and the shared ones, are unconstrained vectors.

Both Langevin steps are the simplified manifold MALA of Girolami and Calderhead (2011), with the Hessian as
the metric G and in the Crank-Nicolson form of Cotter et al. (2013), which a Gaussian target always accepts:

    q(x' | x) = N(x + (1 - sqrt(1 - h^2)) G^-1 grad log pi(x), h^2 G^-1), for a random step h <= 1.

The ratio is pi(x') q(x | x') / (pi(x) q(x' | x)).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...distributions.gaps import log_gap
from ...numerics.backend import loop
from ...numerics.matrices.linalg import log_diagonal, matmul, matvec
from ...numerics.metropolis import LogRatio, random_lengths
from ...numerics.newton import Direction, Expansion, Members, Position, direction, expand
from ...numerics.random_numbers import RandomNumbers
from ...numerics.shapes import Block, InBlock, Index, Scalar
from ...numerics.trees import put, take, where
from ..components import SHARED_VECTOR, Atom
from ..updates import Allocated, log_own_density

NUM_STEPS = 2
SHORTEST_STEP, LONGEST_STEP = 0.2, 2.0


def as_atom(position: Float[Array, "*count P"], family: Any) -> Atom:
    return Atom(*jnp.split(position, [family.location_size], -1))


def log_component_prior(position: Position, family: Any, zeta: Any) -> Scalar:
    """Without the repulsion."""
    atom = as_atom(position, family)
    return family.log_prior(atom.params) - zeta * (atom.location**2).sum() / 2


def _steps(rng: RandomNumbers, *shape: int) -> Float[Array, "*shape"]:
    return jnp.minimum(random_lengths(rng, shape, SHORTEST_STEP, LONGEST_STEP), 1.0)


def _drift(step: Scalar) -> Scalar:
    return 1 - jnp.sqrt(1 - step**2)


def _log_normal(root: Array, residual: Array, step: Scalar) -> Array:
    return log_diagonal(root) - ((matvec(root.mT, residual) / step) ** 2).sum(-1) / 2


def _members(state: Allocated, slot: Index) -> Members:
    return Members.of(state.rows, (state.labels == slot).astype(float))


def langevin_steps(rng: RandomNumbers, state: Allocated, family: Any) -> tuple[Allocated, Scalar]:
    """Each component in turn, as a whole. The target pi is its full conditional."""
    positions, shape = jnp.concatenate(state.atoms, 1), (state.capacity, 1 + NUM_STEPS)
    drawn = rng.normal(*shape, positions.shape[1]), _steps(rng, *shape), rng.uniform(*shape)
    size = family.location_size

    def update(slot: Index, carry: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        (positions, accepted), members = carry, _members(state, slot)
        others = (state.live & (state.slots != slot))[:, None]

        @jax.jit
        def at(position: Position) -> tuple[Expansion, Direction]:
            found = expand(family.log_likelihood_at, position, state.rows, members)
            found = found.with_prior(lambda x: log_component_prior(x, family, state.zeta))
            repulsion = state.zeta * log_gap(position[:size], positions[:, :size], others).sum()
            return found._replace(log_prior=found.log_prior + repulsion), direction(found, size)

        def advance(iteration: Index, carry: tuple[Any, Scalar]) -> tuple[Any, Scalar]:
            """Lap 0 stays put and evaluates the current state."""
            ((old, there), accepted), (normal, step, uniform) = carry, take(take(drawn, slot), iteration)
            jump = _drift(step) * there.step + step * matvec(there.inverse_root.mT, normal)
            new, back = at(old.position + jump)
            of_back = _log_normal(back.root, -jump - _drift(step) * back.step, step)
            of_there = log_diagonal(there.root) - (normal**2).sum() / 2
            accept = LogRatio(new.gain_over(old, state.rows), proposal=of_back - of_there).accepts(uniform)
            return where((iteration == 0) | accept, (new, back), (old, there)), accepted + (
                accept & (iteration > 0)
            )

        blank, still = jax.tree.map(jnp.zeros_like, at.eval_shape(positions[0]))
        start = (blank._replace(position=take(positions, slot)), still), accepted
        (last, _), accepted = jax.lax.fori_loop(0, 1 + NUM_STEPS, advance, start)
        return put(positions, slot, last.position), accepted

    positions, accepted = loop(state.size, state.capacity, update, (positions, jnp.zeros(())))
    return state._replace(atoms=as_atom(positions, family)), accepted / (NUM_STEPS * state.size)


class Joint(NamedTuple):
    """The shared parameters s with all components x_k. Given s, the components are independent."""

    own: Expansion  # of each slot, in x_k and s together
    ways: Direction  # of each x_k, at the present s
    couplings: Float[Array, "K P S"]  # the mode of x_k falls by this times a change of s
    shared: Expansion  # with each x_k following it
    way: Direction


def expand_jointly(positions: Float[Array, "K P"], shared: Position, state: Allocated, family: Any) -> Joint:
    size, (capacity, width) = family.location_size, positions.shape

    def log_likelihood(both: Position, block: Block) -> InBlock:
        return family.given({SHARED_VECTOR: both[width:]}).log_likelihood_at(both[:width], block)

    @jax.jit
    def of_slot(slot: Index) -> tuple[Expansion, Direction]:
        both = jnp.concatenate([take(positions, slot), shared])
        found = expand(log_likelihood, both, state.rows, _members(state, slot))
        found = found.with_prior(lambda both: log_component_prior(both[:width], family, state.zeta))
        others = (state.slots < slot)[:, None]
        repulsion = state.zeta * log_gap(both[:size], positions[:, :size], others).sum()
        own = found._replace(gradient=found.gradient[:width], curvature=found.curvature[:width, :width])
        return found._replace(log_prior=found.log_prior + repulsion), direction(own, size)

    blank = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape)), of_slot.eval_shape(state.size))
    own, ways = loop(state.size, capacity, lambda slot, done: put(done, slot, of_slot(slot)), blank)
    alone = Expansion(
        shared,
        jnp.zeros(1),
        jnp.zeros(()),
        own.gradient[:, width:].sum(0),
        own.curvature[:, width:, width:].sum(0),
    ).with_prior(lambda shared: family.shared_prior.log_prob({SHARED_VECTOR: shared}))
    whitened = matmul(ways.inverse_root, jnp.nan_to_num(own.curvature[:, :width, width:]))
    couplings = matmul(ways.inverse_root.mT, whitened)
    following = alone._replace(  # the Schur complement
        gradient=alone.gradient - matvec(couplings.mT, own.gradient[:, :width]).sum(0),
        curvature=alone.curvature - matmul(whitened.mT, whitened).sum(0),
    )
    can_follow = (jnp.diag(following.curvature) > 0).all()
    chosen = where(can_follow, following, alone)
    return Joint(own, ways, jnp.where(can_follow, couplings, 0.0), chosen, direction(chosen, len(shared)))


def shared_steps(rng: RandomNumbers, state: Allocated, family: Any) -> tuple[Allocated, Scalar]:
    """The shared parameters and all components at once. The target pi is their joint conditional.

    Alone, a fixed effect could move only as far as the components' intercepts allow.
    """
    positions = jnp.concatenate(state.atoms, 1)
    shared = state.shared[SHARED_VECTOR]
    iterations = 1 + NUM_STEPS
    normals = rng.normal(iterations, *positions.shape), rng.normal(iterations, len(shared))
    drawn = normals, _steps(rng, iterations), rng.uniform(iterations)
    at = jax.jit(lambda positions, shared: expand_jointly(positions, shared, state, family))

    def log_transition(start: Joint, jumps: Array, jump: Position, step: Scalar) -> Scalar:
        residuals = jumps + matvec(start.couplings, jump) - _drift(step) * start.ways.step
        of_slots = _log_normal(start.ways.root, residuals, step).sum(where=state.live)
        return of_slots + _log_normal(start.way.root, jump - _drift(step) * start.way.step, step)

    def advance(iteration: Index, carry: tuple[Any, Scalar]) -> tuple[Any, Scalar]:
        """Lap 0 stays put and evaluates the current state."""
        (current, accepted), ((for_slots, for_shared), step, uniform) = carry, take(drawn, iteration)
        positions, shared, old = current
        jump = _drift(step) * old.way.step + step * matvec(old.way.inverse_root.mT, for_shared)
        jumps = _drift(step) * old.ways.step + step * matvec(old.ways.inverse_root.mT, for_slots)
        jumps -= matvec(old.couplings, jump)
        new = at(positions + jumps, shared + jump)
        accept = LogRatio(
            prior=new.shared.log_prior - old.shared.log_prior,
            likelihood=new.own.gain_over(old.own, state.rows),
            proposal=log_transition(new, -jumps, -jump, step) - log_transition(old, jumps, jump, step),
        ).accepts(uniform)
        proposed = positions + jumps, shared + jump, new
        return where((iteration == 0) | accept, proposed, current), accepted + (accept & (iteration > 0))

    start = (positions, shared, jax.tree.map(jnp.zeros_like, at.eval_shape(positions, shared))), jnp.zeros(())
    (positions, shared, _), accepted = jax.lax.fori_loop(0, iterations, advance, start)
    moved = state._replace(atoms=as_atom(positions, family), shared={SHARED_VECTOR: shared})
    return moved, accepted / NUM_STEPS


def prior_draws(rng: RandomNumbers, state: Allocated, family: Any) -> tuple[Allocated, None]:
    """An independence sampler of whole components, which empty and nearly empty ones accept.

    Proposal: the parameters from their prior, and the location from N(0, 1 / zeta).
    Ratio:    that of the likelihood of the component's rows, times that of the repulsion.
    """
    rows, labels, old = state.rows, state.labels, state.atoms
    locations = rng.normal(*old.location.shape) / jnp.sqrt(state.zeta)
    new = Atom(locations, family.draw_params(rng, state.capacity))
    gains = log_own_density(family, new, labels, rows) - log_own_density(family, old, labels, rows)
    ratio = LogRatio(likelihood=state.sum_by_slot(gains)).only_if(jnp.isfinite(new.params).all(1))
    accepted = state.accept_in_turn(new.location, ratio, rng.uniform(state.capacity, 1))
    return state._replace(atoms=where(accepted.ravel(), new, old)), None
