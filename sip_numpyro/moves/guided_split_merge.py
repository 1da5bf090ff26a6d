"""A split or merge fitted to the rows concerned, in the manner of Jain and Neal (2007).

The move first draws which rows belong to the pair, and sums over how they divide. The family divides those
rows in two without looking at the pair, which shapes the proposals in both directions. This is the move that
finds separated clusters among many rows or columns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import beta

from ..families.abilities import FitsPairs, PairFit
from ..families.components import Atom, Children
from ..model.likelihood import log_mixture_density
from ..model.prior import Prior
from ..model.state import Mixture
from ..numerics.noise import Noise
from ..numerics.rows import Rows
from ..numerics.shapes import Block, Flag, InBlock, PerRow, RowMask, Scalar
from ..numerics.trees import batched, stack, take, where
from . import pairs
from .move import LogRatio, Move, State, Step


class Densities(NamedTuple):
    """Each row's log density, with its allocation summed out."""

    mixture: PerRow  # under the current mixture
    old_pair: PerRow  # the part of that from the parent, or from both children
    new_pair: PerRow


def _log_pair_density(
    family: FitsPairs, rows: Rows, pair: Children, log_weight: Scalar, single: Flag
) -> PerRow:
    """If ``single``, the first has all of the weight."""

    def of_block(block: Block) -> InBlock:
        first, second = jax.vmap(family.log_likelihood, (0, None))(stack(pair.first, pair.second), block)
        both = jnp.logaddexp(jnp.log(pair.first_share) + first, jnp.log(pair.second_share) + second)
        return log_weight + jnp.where(single, first, both)

    return rows.map(of_block)


def _log_q_ratio(family: FitsPairs, fit: PairFit, parent: Atom, children: Children, alpha: Scalar) -> Scalar:
    """The children may have come from the two sides in order or crossed, each with probability 1/2."""
    log_q = batched(
        family.log_proposal,
        parent=(parent, fit.whole),
        first=(children.first, fit.first),
        second=(children.second, fit.second),
        first_crossed=(children.first, fit.second),
        second_crossed=(children.second, fit.first),
    )
    shares = stack(children.first_share, children.second_share)
    log_share, log_share_crossed = beta.logpdf(shares, alpha + fit.first.size, alpha + fit.second.size)
    in_order = log_q["first"] + log_q["second"] + log_share
    crossed = log_q["first_crossed"] + log_q["second_crossed"] + log_share_crossed
    return log_q["parent"] - jax.nn.logmeanexp(stack(in_order, crossed))


class GuidedSplitMerge(Move):
    class Info(NamedTuple):
        accept_guided_split_merge: Scalar

    def picks(self, noise: Noise, mixture: Mixture, family: FitsPairs) -> pairs.Picks:
        return pairs.Picks.draw(noise)

    def fit_pair(
        self, noise: Noise, family: FitsPairs, rows: Rows, member: RowMask, choice: pairs.Choice
    ) -> PairFit:
        return family.fit_pair(noise, rows, member)

    def log_likelihood_ratio(
        self, rows: Rows, member: RowMask, densities: Densities, choice: pairs.Choice
    ) -> Scalar:
        return rows.sum(jnp.where(member, densities.new_pair - densities.old_pair, 0.0))

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        mixture, rows = state.mixture, state.rows
        family: FitsPairs = prior.family_at(mixture)
        choice = pairs.choose(mixture, self.picks(noise, mixture, family))
        grow, log_total = choice.grow, choice.log_total_weight

        whole = (
            log_mixture_density(family, mixture, rows) if state.log_densities is None else state.log_densities
        )
        old_pair = _log_pair_density(family, rows, choice.children, log_total, single=grow)
        member = rows.valid & (jnp.log(rows.uniform(noise.key())) < old_pair - whole)
        fit = self.fit_pair(noise, family, rows, member, choice)

        atoms = family.propose(noise, stack(*fit))
        drawn = PairFit(*(take(atoms, index) for index in range(len(fit))))
        share, rest = jax.nn.softmax(noise.log_gamma(prior.alpha + stack(fit.first.size, fit.second.size)))
        in_order, crossed = (
            Children(drawn.first, drawn.second, share, rest),
            Children(drawn.second, drawn.first, rest, share),
        )
        children = where(grow, where(noise.uniform() < 0.5, in_order, crossed), choice.children)
        parent = where(grow, choice.first.atom, drawn.whole)
        proposal = pairs.assemble(
            choice, parent, children, family, _log_q_ratio(family, fit, parent, children, prior.alpha)
        )

        new = children._replace(first=where(grow, children.first, parent))
        densities = Densities(whole, old_pair, _log_pair_density(family, rows, new, log_total, single=~grow))
        rest_of_ratio = LogRatio(
            prior=prior.log_size_and_weights_ratio(proposal.mixture, mixture),
            likelihood=self.log_likelihood_ratio(rows, member, densities, choice),
        )
        accept = proposal.ratio.plus(rest_of_ratio).accepts(noise.uniform())
        return Step(State(where(accept, proposal.mixture, mixture), rows), self.Info(accept.astype(float)))
