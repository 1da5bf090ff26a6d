"""A split or merge fitted to the rows concerned, in the manner of Jain and Neal (2007).

It serves a family that brings only its densities, and whose rows so have no predictive of their own.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...families.components import Atom, Children
from ...families.protocol import ComponentFamily
from ...model.likelihood import log_mixture_density
from ...model.prior import Prior
from ...numerics.densities import log_beta
from ...numerics.metropolis import LogRatio
from ...numerics.random_numbers import RandomNumbers
from ...numerics.shapes import Scalar
from ...numerics.trees import batched, stack, take, where
from ..move import Move, State
from . import pairs
from .launch import Launch, launch, sizes_among


def _log_q_ratio(
    family: ComponentFamily, found: Launch, parent: Atom, children: Children, shapes: Float[Array, " 2"]
) -> Scalar:
    """The children may have come from the two sides in order or crossed, each with probability 1/2."""
    first, second, whole = (take(found.fits, index) for index in range(3))
    log_q = batched(
        family.proposal.log_prob,
        parent=(parent, whole),
        first=(children.first, first),
        second=(children.second, second),
        first_crossed=(children.first, second),
        second_crossed=(children.second, first),
    )
    log_shares = jnp.log(stack(children.first_share, children.second_share))
    of_shares = log_beta(stack(log_shares, jnp.flip(log_shares)), shapes)
    of_atoms = stack(log_q["first"] + log_q["second"], log_q["first_crossed"] + log_q["second_crossed"])
    return log_q["parent"] - jax.nn.logmeanexp(of_atoms + of_shares)


class GuidedSplitMerge(Move):
    """It draws which rows S belong to the chosen pair or parent, and sums over how they divide.

    Proposal: a launch divides S into two sides, of n1 and n2 rows. A split draws the share u of the weight w
              from Beta(alpha + n1, alpha + n2), and each child from the family's proposal q for its side. A
              merge draws the parent x from the proposal for all of S.
    Ratio:    of a split, p(new) / p(old) * prod_{i in S} [u f(y_i | x1) + (1 - u) f(y_i | x2)] / f(y_i | x)
              * q(x) / (q(x1) q(x2) Beta(u)) * w, times that of the choices in ``pairs``. A merge has its
              reciprocal.
    """

    def __call__(self, rng: RandomNumbers, state: State, prior: Prior) -> State:
        mixture, rows, family = state.mixture, state.rows, prior.family_at(state.mixture)
        choice = pairs.choose(mixture, pairs.Uniforms.draw(rng), prior)
        grow = choice.grow

        whole = log_mixture_density(family, mixture, rows)
        old_pair = pairs.log_pair_density(family, rows, choice.children, choice, single=grow)
        member = rows.valid & (jnp.log(rows.uniform(rng.key())) < old_pair - whole)
        found = launch(rng, family, rows, member)
        sizes = found.sizes[:2]
        if prior.has_own_rates:  # only the unlabelled rows inform the share
            sizes = sizes_among(found, family, rows, member & (rows.known < 0))

        atoms = family.proposal.draw(rng, found.fits)
        first, second, both = (take(atoms, index) for index in range(3))
        share, rest = jax.nn.softmax(rng.log_gamma(prior.alpha + sizes))
        in_order, crossed = Children(first, second, share, rest), Children(second, first, rest, share)
        children = where(grow, where(rng.uniform() < 0.5, in_order, crossed), choice.children)
        parent = where(grow, choice.first.atom, both)
        log_q_ratio = _log_q_ratio(family, found, parent, children, prior.alpha + sizes)
        proposal = pairs.assemble(choice, parent, children, family, log_q_ratio)

        new = children._replace(first=where(grow, children.first, parent))
        new_pair = pairs.log_pair_density(family, rows, new, choice, single=~grow)
        new_prior, old_prior = jax.lax.map(
            lambda mixture: prior.log_size_and_weights(mixture, state.size_terms),
            stack(proposal.mixture, mixture),
        )
        rest_of_ratio = LogRatio(new_prior - old_prior, rows.sum(jnp.where(member, new_pair - old_pair, 0.0)))
        accept = proposal.ratio.plus(rest_of_ratio).accepts(rng.uniform())
        return state.moved(where(accept, proposal.mixture, mixture)).reporting(
            accept_guided_split_merge=accept
        )
