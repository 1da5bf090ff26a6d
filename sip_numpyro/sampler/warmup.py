"""What happens in warm-up only. None of it is exact, and all of it has ended before the first kept draw."""

import dataclasses
from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp

from ..families.abilities import Conjugate, FitsPairs, KnownSides, PairFit
from ..model.prior import Prior
from ..model.state import Mixture
from ..moves.guided_split_merge import Densities, GuidedSplitMerge
from ..moves.move import State, Step, Wrapper
from ..moves.pairs import Choice, Picks, split_chances
from ..moves.sequential_allocation import Try
from ..moves.sequential_split_merge import SequentialSplitMerge
from ..numerics.noise import Noise, to_category
from ..numerics.rows import Rows
from ..numerics.shapes import Flag, RowMask, Scalar
from ..numerics.trees import stack, take, where
from .chain import Chain

EARLY_SHARE = 0.7
OVER_SPLIT = 7
TOLL = 0.25
DIRECTED_SHARE = 0.6
SHARPNESS = 2.0
# Among fewer components, even chances do.
DIRECTED_FROM = 10
TARGET_ACCEPTANCE = 0.44


def is_early(chain: Chain) -> Flag:
    return chain.sweeps_done < EARLY_SHARE * chain.warmup_sweeps


def is_thinning(chain: Chain) -> Flag:
    """Whether to undo an over-split start. Other chains are not pushed, so their agreement is evidence."""
    return is_early(chain) & (chain.start_size >= OVER_SPLIT)


@dataclasses.dataclass(frozen=True)
class Altered(Wrapper):
    """The exact ``move``, but for while it is ``active``."""

    active: Flag


class Tolled(Altered):
    """Charges each component a toll, which is small beside what a real cluster gains."""

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        tolls = jnp.where(self.active, TOLL * state.rows.total_count**0.5, 0.0) * jnp.arange(
            len(prior.log_size_base)
        )
        return self.move(noise, state, dataclasses.replace(prior, log_size_base=prior.log_size_base - tolls))


class HoldingZeta(Altered):
    """While the components are few, zeta could grow until they can never return."""

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        moved, info = self.move(noise, state, prior)
        held = self.active & (moved.mixture.zeta != state.mixture.zeta)
        old = state.mixture
        mixture = where(held, moved.mixture._replace(gamma=old.gamma, zeta=old.zeta), moved.mixture)
        return Step(moved._replace(mixture=mixture), info)


@dataclasses.dataclass(frozen=True)
class EagerSplitMerge(GuidedSplitMerge):
    """While ``active``, it launches a merge from the pair itself, which is not reversible.

    That turns the merge into a comparison of approximate marginal likelihoods.
    """

    active: Flag

    def fit_pair(
        self, noise: Noise, family: FitsPairs, rows: Rows, member: RowMask, choice: Choice
    ) -> PairFit:
        known = KnownSides(self.active & ~choice.grow, stack(choice.first, choice.second))
        return family.fit_pair(noise, rows, member, known)

    def log_likelihood_ratio(
        self, rows: Rows, member: RowMask, densities: Densities, choice: Choice
    ) -> Scalar:
        exact = super().log_likelihood_ratio(rows, member, densities, choice)
        if not rows.many:
            return exact
        # The rows may also go elsewhere, or a component between two others would linger.
        rest = jnp.maximum(-jnp.expm1(densities.old_pair - densities.mixture), 0.0)
        summed_out = rows.sum(jnp.log(rest + jnp.exp(densities.new_pair - densities.mixture)))
        return jnp.where(self.active & ~choice.grow, jnp.fmax(summed_out, exact), exact)


@dataclasses.dataclass(frozen=True)
class EagerSequential(SequentialSplitMerge):
    """While ``active``, a merge takes the pair's own densities for the proposal that would undo it.

    That sums the pair's allocations out. A rough predictive would seldom retrace an arbitrary cut of one
    cluster.
    """

    active: Flag

    def as_judged(self, tried: Try, state: State, prior: Prior) -> Try:
        family, rows = prior.family_at(state.mixture), state.rows
        first, second = (
            component.log_weight + rows.map(partial(family.log_likelihood, component.atom))
            for component in (
                take(state.mixture.components, slot) for slot in (tried.first_slot, tried.second_slot)
            )
        )
        sides = (state.labels == tried.first_slot).astype(float) - (state.labels == tried.second_slot)
        own = rows.sum(jnp.where(sides != 0, jax.nn.log_sigmoid(sides * (first - second)), 0.0))
        eager = self.active & ~tried.new.divided
        log_allocation = jnp.where(eager, jnp.fmax(own, tried.old.log_allocation), tried.old.log_allocation)
        return tried._replace(old=tried.old._replace(log_allocation=log_allocation))


@dataclasses.dataclass(frozen=True)
class DirectedSplitMerge(EagerSplitMerge):
    """While ``directing``, most splits go to broad, heavy components, and most merges to light ones.

    Among dozens of components, the usual chances would leave the few that need a try waiting for long.
    """

    directing: Flag

    def picks(self, noise: Noise, mixture: Mixture, family: FitsPairs) -> Picks:
        even, components = super().picks(noise, mixture, family), mixture.components
        log_mass = components.log_weight
        if isinstance(family, Conjugate):  # then a location is a row, and its density the peak
            log_mass -= jax.vmap(family.log_likelihood)(components.atom, components.location[..., None])[:, 0]
        grow = even.direction < 0.5
        scores = SHARPNESS * jnp.where(grow, log_mass, -components.log_weight)
        slot = to_category(noise.uniform(), jax.nn.softmax(scores, where=mixture.live))
        # The uniforms that lead to that slot.
        chances = split_chances(mixture)
        first, second = take(chances.cumsum() - chances / 2, slot), (slot + 0.5) / mixture.size
        directed = where(grow, even._replace(first=first), even._replace(second=second))
        return where(
            self.directing & (mixture.size >= DIRECTED_FROM) & (noise.uniform() < DIRECTED_SHARE),
            directed,
            even,
        )


def adapted_steps(chain: Chain, rates: Mapping[str, Scalar]) -> dict[str, Scalar]:
    """Robbins-Monro on the log step sizes."""
    gain = jnp.where(chain.warming_up, (chain.sweeps_done + 10.0) ** -0.6, 0.0)
    log_steps = {
        name: log_step + gain * (rates.get(f"accept_{name}", TARGET_ACCEPTANCE) - TARGET_ACCEPTANCE)
        for name, log_step in chain.log_steps.items()
    }
    # Half of the means' proposals ignore the step, so their rate may never reach the target.
    return {**log_steps, "means": jnp.clip(log_steps["means"], -3.0, 0.0)}
