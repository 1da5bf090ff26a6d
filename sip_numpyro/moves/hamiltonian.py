"""Hamiltonian Monte Carlo (Neal 2011) on the weights and the components, with the allocations summed out.

Where clusters overlap, the allocations and the components hold each other in place, and Gibbs steps only
diffuse. A trajectory travels that way in about the square root of their number of steps.

The weights are written w_k = g_k / sum(g), where the total is drawn from Gamma(n + M alpha). Then g_k is
about the number of the slot's rows, and the information about its position t_k = 2 sqrt(g_k) is about 1.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..families.components import Components
from ..families.parts import Flow
from ..model.likelihood import if_allowed, log_mixture_density, log_terms
from ..model.prior import Prior, log_location_kernel
from ..model.state import Mixture
from ..numerics.backend import when
from ..numerics.metropolis import LogRatio, random_lengths
from ..numerics.random_numbers import RandomNumbers
from ..numerics.rows import Rows
from ..numerics.shapes import Block, Flag, InBlock, Index, PerRow, PerSlot, Scalar, SlotMask
from ..numerics.slots import map_slots, relative_masses
from ..numerics.trees import stack, take, where
from .move import Move, State

# A component with fewer rows than a random number in this range stays put, as it would need shorter steps.
FEWEST_ROWS = (8.0, 24.0)
STEPS = (6, 30)
# The longest step is this over the fourth root of the dimension (Beskos et al. 2013).
STEP_SIZE = 1.6
# If this share of some component's rows is in doubt, a trajectory is always worth its cost.
FULL_OVERLAP = 0.15


class Point(NamedTuple):
    mixture: Mixture  # its weights are not normalised
    positions: PerSlot
    momenta: tuple[PerSlot, Array]  # of the positions and of the components
    chance: Scalar  # that a trajectory would start here


@dataclasses.dataclass(frozen=True)
class Dynamics:
    """The leapfrog's two steps. Each keeps the volume, since no coordinate's pace depends on itself."""

    rows: Rows
    prior: Prior
    family: Any
    flow: Flow
    is_free: SlotMask
    first_log_weights: PerSlot
    first_positions: PerSlot

    def _paces(self, positions: PerSlot) -> Array:
        """What scales the components' coordinates to unit information."""
        paces = jax.lax.rsqrt(positions**2 / 4 + self.prior.labelled + FEWEST_ROWS[0])
        return jax.vmap(jnp.multiply, (0, None))(jnp.where(self.is_free, paces, 0.0), self.flow.scales)

    def _expected(self, mixture: Mixture) -> tuple[Any, PerSlot, PerSlot]:
        """Over the allocations: the mean of each slot's statistics, and its count's mean and variance."""
        atoms = mixture.components.atom

        def of_block(block: Block, valid: Array, known: Array | None) -> tuple[Any, PerSlot, PerSlot]:
            terms = if_allowed(log_terms(self.family, mixture, block), mixture.slots[:, None], known)
            masses, total = relative_masses(terms, mixture.size)
            scale = jnp.where(valid, 1 / total, 0.0)

            def of_slot(slot: Index) -> tuple[Any, Scalar, Scalar]:
                shares: InBlock = take(masses, slot) * scale
                statistics = self.flow.statistics(take(atoms, slot), shares, block)
                return statistics, shares.sum(), (shares * (1 - shares)).sum()

            return map_slots(of_slot, mixture.size, mixture.capacity)

        return self.rows.total(of_block, self.rows.valid, self.rows.known)

    def kicked(self, point: Point, length: Scalar) -> Point:
        """The gradient leaves out the repulsions and the locations' prior, which only the ratio judges."""
        (statistics, sizes, variances), positions = self._expected(point.mixture), point.positions
        atoms = point.mixture.components.atom
        of_positions = (2 * (sizes - self.prior.labelled + self.prior.alpha) - 1) / positions - positions / 2
        of_atoms = self._paces(positions) * self.flow.gradient(atoms, sizes, statistics)
        momenta = point.momenta[0] + length * of_positions, point.momenta[1] + length * of_atoms
        overlap = (variances / sizes).max(where=self.is_free, initial=0.0)
        chance = jnp.minimum(overlap / FULL_OVERLAP, 1.0) ** 2
        return point._replace(momenta=where(self.is_free, momenta, point.momenta), chance=chance)

    def drifted(self, point: Point, length: Scalar) -> Point:
        old, (of_positions, of_atoms) = point.mixture.components, point.momenta
        halfway, positions = (point.positions + share * length * of_positions for share in (0.5, 1.0))
        atoms = self.flow.moved(old.atom, length * self._paces(halfway) * of_atoms)
        new = Components(
            self.first_log_weights + 2 * jnp.log(jnp.abs(positions) / self.first_positions), *atoms
        )
        mixture = point.mixture._replace(components=where(self.is_free, new, old))
        return point._replace(mixture=mixture, positions=positions)

    def log_ratio(self, first: Point, last: Point) -> LogRatio:
        """Differences come before sums, which float32 needs on many rows."""
        prior, rows = self.prior, self.rows

        def log_terms_at(point: Point) -> tuple[PerRow, PerSlot, Scalar]:
            mixture, atoms = point.mixture, point.mixture.components.atom
            of_slots = jax.vmap(self.family.log_prior)(atoms.params) + self.flow.log_volume(atoms)
            repulsions = prior.log_weight_repulsion(mixture.normalized())
            repulsions += mixture.zeta * log_location_kernel(mixture)
            kinetic = sum((momentum**2).sum() for momentum in point.momenta) / 2
            return log_mixture_density(self.family, mixture, rows), of_slots, repulsions - kinetic

        both = jax.lax.map(log_terms_at, stack(first, last))
        of_rows, of_slots, rest = (terms[1] - terms[0] for terms in both)
        growth = last.mixture.components.log_weight - self.first_log_weights
        of_slots += (prior.alpha - prior.labelled - 0.5) * growth - first.positions**2 / 4 * jnp.expm1(growth)
        return LogRatio(of_slots.sum(where=self.is_free) + rest, rows.sum(of_rows))


class Trajectory(NamedTuple):
    steps: Index
    point: Point
    first_chance: Scalar


class Hamiltonian(Move):
    """Leapfrog steps of a random size and number, for the components with enough rows.

    Target:   p(x) R(w) prod_k |t_k|^(2 alpha - 1) exp(-g_k) * prod_i sum_k g_k f(y_i | x_k).
    Proposal: standard normal momenta. The first gradient shows how much the clusters overlap, and the
              trajectory goes on with a probability c that grows with it. Separated clusters so cost one pass.
    Ratio:    exp(-change in energy) * c(new) / c(old), if the same components have enough rows at both ends.
    """

    def __call__(self, rng: RandomNumbers, state: State, prior: Prior) -> State:
        mixture, family = state.mixture, prior.family_at(state.mixture)
        num_rows = state.rows.total_count - jnp.sum(prior.labelled)
        log_total = rng.log_gamma(num_rows + mixture.size * prior.alpha)
        positions = 2 * jnp.exp((mixture.components.log_weight + log_total) / 2)
        fewest, num_steps = random_lengths(rng, (), *FEWEST_ROWS), random_lengths(rng, (), *STEPS).round()

        def has_enough(positions: PerSlot) -> SlotMask:
            return mixture.live & (positions**2 / 4 + prior.labelled > fewest)

        is_free, flow = has_enough(positions), family.flow
        dynamics = Dynamics(
            state.rows, prior, family, flow, is_free, mixture.components.log_weight, positions
        )
        normals = rng.normal(mixture.capacity), rng.normal(mixture.capacity, *flow.scales.shape)
        momenta = where(~is_free, 0.0, normals[0]), where(~is_free, 0.0, normals[1] * (flow.scales > 0))
        dimension = is_free.sum() * (1.0 + (flow.scales > 0).sum())
        length = (1 + rng.uniform()) / 2 * jnp.minimum(STEP_SIZE * dimension**-0.25, 1.0)
        first, (to_start, to_accept) = Point(mixture, positions, momenta, jnp.ones(())), rng.uniform(2)

        def step(so_far: Trajectory) -> Trajectory:
            steps, point, first_chance = so_far
            point = when(steps > 0, lambda point: dynamics.drifted(point, length), point)
            point = dynamics.kicked(point, jnp.where((steps == 0) | (steps == num_steps), length / 2, length))
            return Trajectory(steps + 1, point, jnp.where(steps == 0, point.chance, first_chance))

        def goes_on(so_far: Trajectory) -> Flag:
            return (so_far.steps <= num_steps) & (to_start < so_far.first_chance)

        _, last, first_chance = jax.lax.while_loop(
            goes_on, step, Trajectory(jnp.int32(0), first, first.chance)
        )

        def judged(state: State) -> State:
            # Tied to the loop's state, or XLA would hoist this work and do it every time.
            start, end = jax.lax.optimization_barrier((first._replace(mixture=state.mixture), last))
            ratio = dynamics.log_ratio(start, end)._replace(proposal=jnp.log(end.chance / first_chance))
            accept = ratio.only_if((has_enough(end.positions) == is_free).all()).accepts(to_accept)
            moved = state.moved(where(accept, end.mixture.normalized(), state.mixture))
            return moved.reporting(accept_hamiltonian=accept)

        state = state.moved(mixture).reporting(accept_hamiltonian=state.rates.get("accept_hamiltonian", 0.0))
        return state.changed_if(to_start < first_chance, judged)
