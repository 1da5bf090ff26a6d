"""What happens in warm-up only. None of it is exact, and all of it has ended before the first kept draw."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..families.components import Components
from ..model.likelihood import if_allowed, log_mixture_density
from ..model.prior import Prior
from ..moves.guided import pairs
from ..moves.move import Move, State, When
from ..numerics.random_numbers import RandomNumbers, to_category
from ..numerics.shapes import Block, Flag, Index, Scalar
from ..numerics.trees import stack, take, where
from .chain import Chain
from .recipe import LONGEST_PAUSE, Context, Tuning, share_of_tries

# The first part of the warm-up may change the state by force. The rest lets the exact moves undo that.
EARLY_SHARE = 0.7
# A chain that starts with this many components or more comes to the posterior from above.
OVER_SPLIT = 7
OVER_SPLIT_EAGERNESS = 3.0
# On many rows a chain's first splits leave pieces between the clusters, which exact moves take hundreds of
# sweeps to remove. Any chain may clear them away during this many greedy merges.
FIRST_TURNS = 200
# There is a sweep between those for each this many rows.
ROWS_PER_PAUSE = 16_000
# The sequential tries start at this temperature, and cool during the early part of at most these sweeps.
FIRST_TEMPERATURE, COOLING_SWEEPS = 20.0, 250
FEW_COMPONENTS = 4
TARGET_ACCEPTANCE = 0.44


def _is_early(chain: Chain) -> Flag:
    return chain.sweeps_done < EARLY_SHARE * chain.warmup_sweeps


def _temperature(chain: Chain, context: Context) -> Scalar | float:
    """Simulated annealing, by which a chain leaves a poor partition through one that is poorer still.

    It needs many tries to undo its mistakes, which long tables and unscreened families do not have.
    """
    if not context.prior.is_screened:
        return 1.0
    length = EARLY_SHARE * jnp.minimum(chain.warmup_sweeps, COOLING_SWEEPS)
    left = jnp.where(chain.sweeps_done < length, 1 - chain.sweeps_done / length, 0.0)
    return FIRST_TEMPERATURE ** (left * share_of_tries(context))


def tuning(chain: Chain, turn: Index, context: Context) -> Tuning:
    # Among many components a try seldom meets the one that holds two clusters, and costs few of the rows.
    urgency = jnp.where(chain.warming_up, jnp.maximum(chain.mixture.size / FEW_COMPONENTS, 1.0) ** 2, 1.0)
    # While the components are few, zeta could grow until they can never return.
    holds_zeta = context.prior.random_size and context.plan.moves == "auto" and _is_early(chain)
    steps = jax.tree.map(jnp.exp, chain.log_steps)
    return Tuning(turn, chain.warming_up, steps, urgency, holds_zeta, _temperature(chain, context))


@dataclasses.dataclass(frozen=True)
class GreedyMerge(Move):
    """Replaces a light component and a near one by a single fit, if the log likelihood falls by little.

    On many rows an exact merge of two arbitrary pieces of one cluster is seldom accepted, because a split
    would seldom propose just those pieces. The limit of the fall is a multiple of what BIC charges for the
    lighter component's weight and location. The posterior also charges for its other parameters.

    A component that has less than half of the probability of its own rows lies hidden under others, which
    have shifted to make room for it. Their way back would lower the fall by about the root of the number of
    rows, and with ``clears_hidden`` the limit allows for that.
    """

    eagerness: Scalar  # that multiple
    clears_hidden: Flag

    def __call__(self, rng: RandomNumbers, state: State, prior: Prior) -> State:
        mixture, rows, family = state.mixture, state.rows, prior.family_at(state.mixture)
        is_unnamed = mixture.live & (mixture.slots >= prior.num_known)
        light = to_category(
            rng.uniform(), jax.nn.softmax(-mixture.components.log_weight / 2, where=is_unnamed)
        )
        place = (light - prior.num_known + 0.5) / jnp.maximum(is_unnamed.sum(), 1)
        uniforms = pairs.Uniforms(jnp.ones(()), first=rng.uniform(), second=place)
        choice, whole = pairs.choose(mixture, uniforms, prior), log_mixture_density(family, mixture, rows)
        pair, slots = stack(choice.first, choice.second), stack(choice.first_slot, choice.second_slot)

        def of_pair(block: Block, known: Array | None) -> Array:
            return if_allowed(
                jax.vmap(family.log_likelihood, (0, None))(pair.atom, block), slots[:, None], known
            )

        terms = rows.map(of_pair, rows.known)
        first, second = jnp.where(
            rows.valid, jnp.exp(pair.log_weight[:, None, None] + terms.swapaxes(0, 1) - whole), 0.0
        )
        shares = first + second
        parent = family.proposal.typical(family.proposal.fit(rows, shares))
        of_parent = choice.log_total_weight + rows.map(lambda block: family.log_likelihood(parent, block))
        of_parent = if_allowed(of_parent, choice.first_slot, rows.known)
        loss = -rows.sum(jnp.log(jnp.maximum(1 - shares, 0.0) + jnp.exp(of_parent - whole)))
        loss += prior.labelled_in(choice.first_slot) * (choice.log_total_weight - choice.first.log_weight)
        merged = choice.small.put(choice.first_slot, Components(choice.log_total_weight, *parent))
        is_allowed = (merged.size > 0) & jnp.isfinite(take(state.size_terms, merged.size - 1))
        size = rows.sum(second)
        limit = (jnp.log(rows.total_count) + family.location_size * jnp.log1p(size)) / 2
        is_hidden = rows.sum(second**2) < size / 2
        limit = self.eagerness * limit + (is_hidden & self.clears_hidden) * jnp.sqrt(rows.total_count)
        return state.moved(where(is_allowed & (loss < limit), merged, mixture))


def forced_moves(chain: Chain, context: Context, tuning: Tuning) -> list[Move]:
    """What precedes the exact moves early in the warm-up.

    After its first sweeps, a chain that started over-split merges more than the posterior would, and the
    others less. So the chains come to it from both sides, and it means something when they agree.
    """
    prior, plan = context.prior, context.plan
    # On few rows, screened sequential merges are frequent enough to need no help.
    if plan.moves == "paper" or not prior.random_size or (prior.is_screened and not plan.many_rows):
        return []
    turn, waited = jnp.divmod(
        tuning.turn, jnp.clip(context.rows.total_count // ROWS_PER_PAUSE, 1, LONGEST_PAUSE)
    )
    due, is_over_split = waited == 0, chain.start_size >= OVER_SPLIT
    clears_hidden = is_over_split | (plan.many_rows & (turn < FIRST_TURNS))
    merge = GreedyMerge(jnp.where(is_over_split, OVER_SPLIT_EAGERNESS, 1.0), clears_hidden)
    return [When(merge, due & _is_early(chain))]


def adapted_steps(chain: Chain, rates: Mapping[str, Scalar]) -> dict[str, Scalar]:
    """The logarithms of the step sizes after a sweep with these acceptance rates, by Robbins-Monro."""
    gain = jnp.where(chain.warming_up, (chain.sweeps_done + 10.0) ** -0.6, 0.0)
    log_steps = {
        name: log_step + gain * (rates.get(f"accept_{name}", TARGET_ACCEPTANCE) - TARGET_ACCEPTANCE)
        for name, log_step in chain.log_steps.items()
    }
    # Half of the means' proposals ignore the step, so their rate may never reach the target.
    return log_steps | {"means": jnp.clip(log_steps["means"], -3.0, 0.0)}
