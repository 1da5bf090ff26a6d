"""The moves of one sweep, in order."""

import dataclasses

import jax
import jax.numpy as jnp

from ..families.abilities import Conjugate, FitsPairs, HasLatents
from ..model.prior import Prior
from ..moves.allocations import Allocations
from ..moves.birth_death import BirthDeath
from ..moves.cov_scale import CovScale
from ..moves.covariances import Covariances
from ..moves.empty_birth_death import EmptyBirthDeath
from ..moves.gaps import Gaps
from ..moves.jumps import Jumps
from ..moves.langevin import Langevin
from ..moves.latents import Latents
from ..moves.means import Means
from ..moves.move import Move, State, Step
from ..moves.prior_draws import PriorDraws
from ..moves.repulsion_strength import Gamma, Zeta
from ..moves.split_merge import SplitMerge
from ..moves.weights import Weights
from ..numerics.noise import Noise
from ..numerics.shapes import Flag, Index
from .chain import Chain, Plan
from .warmup import EagerSplitMerge, HoldingZeta, Tolled, is_early

# After warm-up, sweeps between guided split-merges on many rows.
GUIDED_EVERY = 4
WEIGHT_PAIRS = 6


@dataclasses.dataclass(frozen=True)
class When(Move):
    """A move of the mixture alone that runs only if it is due, and else reports zeros."""

    due: Flag | bool
    move: Move

    @property
    def fields(self) -> tuple[str, ...]:
        return self.move.fields

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        if self.due is True:
            return self.move(noise, state, prior)

        def run(lap: Index, skipped: tuple) -> tuple:
            step = self.move(noise, state, prior)
            return step.state.mixture, tuple(step.info)

        # A loop of at most one lap, since vmap would turn a cond into running it every time.
        skipped = state.mixture, tuple(jnp.zeros(len(self.fields)))
        mixture, values = jax.lax.fori_loop(0, jnp.asarray(self.due, int), run, skipped)
        return Step(State(mixture, state.rows), values)


def recipe(chain: Chain, prior: Prior, plan: Plan, many_rows: bool) -> list[Move]:
    """Each try at a jump is a pass over the rows, so many rows get fewer."""
    family, learned, early = prior.family, prior.learned, is_early(chain)
    steps = jax.tree.map(jnp.exp, chain.log_steps)
    auto, conjugate, guided = (
        plan.moves == "auto",
        isinstance(family, Conjugate),
        isinstance(family, FitsPairs),
    )
    jumping = auto and prior.random_size
    births = BirthDeath(1 if guided and many_rows else 3, plan.birth_prob)
    due = not many_rows or chain.warming_up | (chain.sweeps_done % GUIDED_EVERY == 0)

    table: list[tuple[bool, Move]] = [
        (plan.num_gaps > 0, Gaps()),
        (jumping, Tolled(early, Jumps(births, SplitMerge(1 if guided else 3)))),
        (jumping and guided, When(due, Tolled(early, EagerSplitMerge(early)))),
        (True, Allocations()),
        (not auto and prior.random_size, EmptyBirthDeath(plan.birth_prob)),
        (isinstance(family, HasLatents), Latents()),
        (conjugate, Means(steps["means"])),
        (conjugate, Covariances()),
        (not conjugate, PriorDraws()),
        (not conjugate, Langevin()),
        (True, Weights(WEIGHT_PAIRS if auto else 0)),
        ("gamma" in learned, HoldingZeta(early & jumping, Gamma(steps["gamma"]))),
        ("zeta" in learned, HoldingZeta(early & jumping, Zeta(steps["zeta"]))),
        ("cov_scale" in learned, CovScale()),
    ]
    return [move for applies, move in table if applies]


def move_fields(prior: Prior, plan: Plan) -> list[str]:
    """The extra fields that the moves report. They depend on no data."""
    moves: list[Move] = []
    jax.eval_shape(lambda: moves.extend(recipe(Chain.new(None, 0), prior, plan, many_rows=False)))
    return [name for move in moves for name in move.fields]
