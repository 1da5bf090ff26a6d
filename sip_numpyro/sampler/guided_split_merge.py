"""A split or merge fitted to the rows concerned, in the manner of Jain and Neal (2007).

The move first draws which rows belong to the pair, and sums over how they divide. A short k-means and EM
run on those rows, from two random anchors, shapes the proposals in both directions. This is the move that
finds separated clusters among many rows or columns.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..model.gaussian import Gaussian, Tally
from ..model.noise import Noise
from ..model.prior import Prior
from ..model.rows import Rows
from ..model.state import Components, Mixture, take, where
from . import pairs
from .jumps import Scored, log_shared_prior
from .metropolis import accepts

KMEANS_SCANS = 2
EM_SCANS = 4
# Half of the launches look for a tight core inside a broad cluster, which k-means cannot see. The core
# starts with this weight and relative spread, at the densest of a few rows.
NESTED = 0.5
CORE_WEIGHT = 0.15
CORE_SPREAD = 0.25
CORE_CANDIDATES = 16
# Overlapping sides are less certain than their tallies suggest, so their proposals are widened.
CORE_INFORMATION = 0.6


def _log_terms(family: Gaussian, components: Components, block: Array) -> Array:
    densities = jax.vmap(family.log_likelihood, (0, 0, None))(components.location, components.params, block)
    return components.log_weight[:, None] + densities


def _core(family: Gaussian, rows: Rows, member: Array, candidates: Array, whole: Components) -> Components:
    """The whole as one side, and as the other a core where the members are densest for the whole."""
    params = whole.params / CORE_SPREAD

    def of_block(block: Array, member: Array) -> Array:
        near = jax.vmap(family.log_likelihood, (0, None, None))(candidates, params, block)
        return jnp.exp(near - family.log_peak(params)).sum(1, where=member)

    core = Components(jnp.log(CORE_WEIGHT), take(candidates, rows.total(of_block, member).argmax()), params)
    return jax.tree.map(lambda *pair: jnp.stack(pair), whole, core)


def _launch(
    noise: Noise,
    family: Gaussian,
    rows: Rows,
    member: Array,
    race: Array,
    shortcut: Array,
    current: Components,
) -> Tally:
    """Tallies of the two sides of the members, then of all members."""
    nested, candidates = noise.uniform() < NESTED, rows.pick(noise.uniform(CORE_CANDIDATES))
    first = rows.best(jnp.where(member, race[0], -1.0))
    distance = rows.map(lambda block: ((block - first[:, None]) ** 2).sum(0))
    second = rows.best(jnp.where(member, distance / -jnp.log(race[1]), -1.0))

    def scan(index: Array, tally: Tally) -> Tally:
        locations, params = family.estimate(tally)
        sides = Components(jnp.log(tally.size[:2] + 1), locations[:2], params[:2])
        # Equal weights and equal, very sharp spheres turn the E step into k-means.
        sharp = jnp.broadcast_to(100 * jnp.eye(family.groups[1]), sides.params.shape)
        sides = where(index < KMEANS_SCANS, Components(jnp.zeros(2), sides.location, sharp), sides)
        whole = Components(jnp.log(1 - CORE_WEIGHT), locations[2], params[2])
        sides = jax.lax.cond(
            nested & (index == 1), lambda: _core(family, rows, member, candidates, whole), lambda: sides
        )
        sides = where(shortcut, current, sides)

        def of_block(block: Array, member: Array) -> Array:
            terms = _log_terms(family, sides, block)
            share = jax.nn.sigmoid(terms[0] - terms[1])
            weights = jnp.where(member, jnp.stack([share, 1 - share, jnp.ones_like(share)]), 0.0)
            return jax.vmap(family.moments, (0, 0, None))(locations, weights, block)

        return family.as_tally(locations, rows.total(of_block, member)).centred()

    num_groups, d = family.groups
    start = family.as_tally(jnp.stack([first, second, first]), jnp.zeros((3, num_groups, d + 1, d + 1)))
    tally = jax.lax.fori_loop(0, KMEANS_SCANS + EM_SCANS, scan, start)
    kept = jnp.where(nested & ~shortcut, jnp.array([CORE_INFORMATION, CORE_INFORMATION, 1.0]), 1.0)
    return tally._replace(size=kept * tally.size, scatter=kept[:, None, None, None] * tally.scatter)


def guided_split_merge(
    noise: Noise, scored: Scored, rows: Rows, prior: Prior, size_terms: Array, eager: Array
) -> tuple[Mixture, Array]:
    """``eager`` is for warm-up only: it launches a merge from the pair itself, which is not reversible.

    That turns the merge into a comparison of approximate marginal likelihoods, which undoes an
    over-split start quickly.
    """
    mixture, family = scored.mixture, prior.family_at(scored.mixture)
    row_noise = rows.uniform(noise.key(), 3)
    choice = pairs.choose(mixture, noise.uniform(3))
    grow, log_total = choice.grow, choice.log_total_weight

    def log_pair_density(components: Components, single: Array) -> Array:
        def of_block(block: Array) -> Array:
            terms = _log_terms(family, components, block)
            return jnp.where(single, terms[0], jnp.logaddexp(terms[0], terms[1]))

        return rows.map(of_block)

    old_rows = log_pair_density(choice.current, grow)
    member = rows.valid & (jnp.log(row_noise[0]) < old_rows - scored.log_rows)
    tally = _launch(noise, family, rows, member, row_noise[1:], eager & ~grow, choice.current)

    shapes = prior.alpha + tally.size[:2]
    log_fractions = jax.nn.log_softmax(noise.log_gamma(shapes))
    drawn = Components(log_total + jnp.append(log_fractions, 0.0), *family.propose(noise, tally))
    order = jnp.where(grow, jnp.where(noise.uniform() < 0.5, jnp.array([0, 1]), jnp.array([1, 0])), 2)
    new = jax.tree.map(lambda x: x[order], drawn)
    parent, children = where(grow, (take(choice.current, 0), new), (take(new, 0), choice.current))

    # The parent under the merged tally, and the children under both ways of matching them to the sides.
    trio = jax.tree.map(lambda two, one: jnp.concatenate([two, one[None]]), children, parent)
    who, side = jnp.array([0, 1, 1, 0, 2]), jnp.array([0, 1, 0, 1, 2])
    tallies = jax.tree.map(lambda x: x[side], tally)
    log_q = jax.vmap(family.log_proposal)(trio.location[who], trio.params[who], tallies)
    log_fractions = (children.log_weight - log_total)[who[:4]].reshape(2, 2)
    log_beta = ((shapes - 1) * log_fractions).sum(1) - jax.scipy.special.betaln(shapes[0], shapes[1])
    log_q_children = jax.nn.logmeanexp(log_q[:4].reshape(2, 2).sum(1) + log_beta)
    proposal = pairs.assemble(choice, parent, children, family, log_q[4] - log_q_children)

    new_rows = log_pair_density(new, ~grow)
    log_likelihood = rows.sum(jnp.where(member, new_rows - old_rows, 0.0))
    if rows.many:
        # An eager merge also lets the rows go elsewhere, or a component between two others would linger.
        rest = jnp.maximum(-jnp.expm1(old_rows - scored.log_rows), 0.0)
        summed_out = rows.sum(jnp.log(rest + jnp.exp(new_rows - scored.log_rows)))
        log_likelihood = jnp.where(eager & ~grow, jnp.fmax(summed_out, log_likelihood), log_likelihood)
    log_prior = log_shared_prior(proposal.mixture, prior, size_terms) - scored.log_prior
    accept = accepts(noise.uniform(), proposal.log_ratio + log_prior + log_likelihood)
    return where(accept, proposal.mixture, mixture), accept.astype(float)
