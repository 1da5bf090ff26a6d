"""A split, a merge or a new division of two clusters, with the rows allocated in sequence.

With M random a split inserts a slot and a merge removes one. With M fixed they fill and leave an empty slot.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from ...families.components import Atom, Components
from ...families.protocol import ComponentFamily
from ...model.prior import Prior, log_location_kernel
from ...model.state import Mixture
from ...numerics.backend import when
from ...numerics.densities import log_beta
from ...numerics.fusion import fused
from ...numerics.metropolis import LogRatio
from ...numerics.random_numbers import NUMBERS_PER_GAMMA, RandomNumbers
from ...numerics.rows import Rows
from ...numerics.shapes import Flag, Index, Labels, PerRow, PerSlot, Scalar
from ...numerics.trees import stack, take, where
from ..move import Move, State
from .allocation import Table
from .tries import Context, Layout, Try, Uniforms, attempt, log_partner


class Pair(NamedTuple):
    """The two slots under one layout."""

    mixture: Mixture
    components: Components  # two; the second is arbitrary if it has no slot
    sides: Labels
    sizes: Float[Array, " 2"]
    fits: Any  # two
    layout: Layout


def _log_evidence(family: ComponentFamily, rows: Rows, pair: Pair, pooled: Any) -> Scalar:
    """Likelihood times prior over proposal. A slot without rows draws from the prior, which cancels."""
    if family.conjugacy:
        return family.conjugacy.log_marginal_likelihood(pair.fits, pooled)

    def of_side(side: Index, atom: Atom, fit: Any) -> Scalar:
        log_likelihood = rows.total(
            lambda block, sides: family.log_likelihood(atom, block).sum(where=sides == side), pair.sides
        )
        return log_likelihood + family.log_prior(atom.params) - family.proposal.log_prob(atom, fit)

    return jax.vmap(of_side)(jnp.arange(2), pair.components.atom, pair.fits).sum(where=pair.sizes > 0)


def _new_sides(tried: Try, rows: Rows) -> Labels:
    """Each row's side after the try: 0, 1, or -1 for neither."""
    indices, size, length = tried.members.indices, tried.members.size, len(tried.on_second)
    places = jnp.where(jnp.arange(length) < size, indices, length)
    sides = jnp.full(length, -1, jnp.int32).at[places].set(tried.on_second.astype(jnp.int32), mode="drop")
    return sides.reshape(rows.shape)


def _judge(
    rng: RandomNumbers, state: State, tried: Try, prior: Prior, temperature: Any
) -> tuple[State, Flag]:
    mixture, rows, labels, family = state.mixture, state.rows, state.labels, prior.family_at(state.mixture)
    first, second, old, new = tried.first_slot, tried.second_slot, tried.old, tried.new
    sides = _new_sides(tried, rows)
    inserts, removes = ~old.divided & prior.random_size, ~new.divided & prior.random_size
    slots = stack(first, jnp.where(inserts, first, second))
    current = jax.tree.map(lambda x: x[slots], mixture.components)
    log_total = jnp.where(inserts, current.log_weight[0], jnp.logaddexp(*current.log_weight))
    others = mixture.live & (mixture.slots != slots[:, None]).all(0)
    pooled = family.conjugacy.pool_others(state.allocated, others) if family.conjugacy else None

    both_sides = stack(jnp.where(sides < 0, -1, (old.divided & (labels == second)).astype(jnp.int32)), sides)
    weights = (both_sides[:, None] == jnp.arange(2)[:, None, None]).astype(float)
    sizes, fit = rows.across_devices(weights.sum((2, 3))), partial(family.proposal.fit, rows)
    # Fits by Newton's method differ in their work, so a batch would wait for the slowest.
    fits = (
        jax.vmap(jax.vmap(fit))(weights)
        if family.proposal.has_statistics
        else jax.lax.map(partial(jax.lax.map, fit), weights)
    )

    if family.conjugacy:
        atoms, shared = family.conjugacy.draw_posterior(rng, take(fits, 1), pooled)
    else:
        atoms, shared = family.proposal.draw(rng, take(fits, 1)), mixture.shared
        atoms = atoms._replace(params=where(sizes[1] > 0, atoms.params, family.draw_params(rng, 2)))
    vacant = rng.normal(*atoms.location.shape) / jnp.sqrt(mixture.zeta)
    labelled = jnp.array([prior.labelled_in(first), 0.0])  # they stay on the first side
    log_shares = jax.nn.log_softmax(rng.log_gamma(prior.alpha + (sizes[1] - labelled)))
    log_shares = jnp.where(removes, 0.0, log_shares)
    drawn = Components(log_total + log_shares, where(sizes[1] > 0, atoms.location, vacant), atoms.params)

    halfway, last = mixture._replace(shared=shared).put(first, take(drawn, 0)), mixture.size - 1
    proposed, moved = halfway.put(second, take(drawn, 1)), jnp.where(sides == 0, first, labels)
    if prior.random_size:
        # ``insert`` and ``remove`` each move one other component, whose rows go along.
        resized = where(inserts, halfway.insert(second, take(drawn, 1)), halfway.remove(second))
        proposed = where(inserts | removes, resized, proposed)
        moved = jnp.where(
            inserts & (moved == second), mixture.size, jnp.where(removes & (moved == last), second, moved)
        )
    moved = jnp.where(sides == 1, second, moved)

    def log_terms(pair: Pair) -> Scalar:
        """One layout's part of the ratio, which is the new layout's part over the old one's."""
        (log_weights, locations, _), layout = pair.components, pair.layout
        has_second, log_total = layout.divided | (not prior.random_size), jnp.logaddexp(*log_weights)
        log_q = (
            layout.log_allocation
            + jnp.where(
                has_second, log_beta(log_weights - log_total, prior.alpha + (pair.sizes - labelled)), 0.0
            )
            + norm.logpdf(locations[1], scale=mixture.zeta**-0.5).sum(where=has_second & ~layout.divided)
        )
        of_partner = jnp.where(
            layout.divided, log_partner(locations, mixture, others & (state.counts > 0)), 0.0
        )
        of_locations = mixture.zeta * log_location_kernel(pair.mixture)
        return LogRatio(
            prior=prior.log_size_and_weights(pair.mixture, state.size_terms) + of_locations,
            likelihood=_log_evidence(family, rows, pair, pooled)
            + (pair.sizes * log_weights).sum(where=pair.sizes > 0),
            proposal=layout.log_choice + of_partner - log_q,
            jacobian=jnp.where(has_second, log_total, 0.0),  # of cutting the pair's weight by a share
        ).total

    pairs = Pair(stack(mixture, proposed), stack(current, drawn), both_sides, sizes, fits, stack(old, new))
    before, after = jax.lax.map(log_terms, pairs)
    sound = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((drawn, shared))]).all()
    accept = (
        LogRatio((after - before) / temperature, proposal=-tried.log_screening)
        .only_if(sound)
        .accepts(rng.uniform())
    )
    return state.moved(where(accept, proposed, mixture), jnp.where(accept, moved, labels)), accept


def _log_growth(state: State, prior: Prior) -> PerSlot:
    """Roughly, what the normalisers make of a further cluster beside 1, 2, ... components.

    The pair's weights are integrated out, and with M fixed so is the empty slot that the cluster fills.
    """
    mixture, alpha, num_rows = state.mixture, prior.alpha, state.rows.total_count - jnp.sum(prior.labelled)
    total = alpha * (mixture.slots + 1.0)
    log_weights = -alpha * jnp.log(num_rows + total)
    if prior.random_size:
        return log_weights + jnp.diff(state.size_terms, append=-jnp.inf)
    log_normalizers = prior.log_normalizers(mixture.gamma, mixture.zeta)
    return log_weights - jnp.diff(log_normalizers, prepend=0.0) - alpha * jnp.log(total / (num_rows + total))


class Progress(NamedTuple):
    mixture: Mixture
    labels: Labels
    counts: PerSlot
    accepted: Scalar


@dataclasses.dataclass(frozen=True)
class SequentialSplitMerge(Move):
    """Sequentially allocated merge-split (Dahl and Newcomb 2022), with delayed acceptance.

    Proposal: ``sequential_tries`` chooses the slots and anchors, with the probability c, and the rows'
              sides, with the probability a. The pair's weight w is cut by u ~ Beta(alpha + n1, alpha + n2),
              and each side's component comes from the family's proposal q for its rows.
    Ratio:    T(new) / T(old) / exp(s), where for either layout of the pair's rows

                  T = p(M, w, mu) * w_1^n1 w_2^n2 * E_1 E_2 * c * w / (a Beta(u)).

              E_k = p(theta_k) prod_{z_i = k} f(y_i | x_k) / q(x_k). For a conjugate family q is the posterior
              under a flat prior on the location, so that E_k is the marginal likelihood of the side's rows.
              An undivided layout with M random has no second slot, and neither w nor Beta(u).

    Only a try that passes a first stage, with the probability min(1, exp(s)), gets that far (Christen and Fox
    2005). Its rough log ratio s is antisymmetric, and so divides out. With heavy tails or skew the predictive
    is too rough to screen by, and s = 0.
    """

    most_tries: int
    tries: Any = None  # up to that number, and by default all; it must not depend on the state
    anchor_weights: PerRow | None = None  # by default equal
    row_estimates: Any = None  # the family's, if it has no predictive of its own
    temperature: Any = 1.0  # it divides the log ratio, so any other is for the warm-up alone

    def __call__(self, rng: RandomNumbers, state: State, prior: Prior) -> State:
        rows, family = state.rows, prior.family_at(state.mixture)
        tries = self.most_tries if self.tries is None else self.tries
        seen_rows, predictive = self.row_estimates or (rows, family.allocator.predictive())
        is_free = None if rows.known is None else rows.known.ravel() < 0
        bare = dataclasses.replace(rows, blocks=None, known=None)  # type: ignore[arg-type]
        anchor_weights = jnp.ones(rows.shape) if self.anchor_weights is None else self.anchor_weights
        context = Context(
            table=Table(bare, seen_rows.padded_matrix(), is_free, predictive, prior.alpha),
            labels=state.labels.ravel(),
            counts=state.counts,
            mixture=state.mixture,
            anchor_weights=anchor_weights.ravel().astype(jnp.int32),
            log_growth=_log_growth(state, prior) if prior.is_screened else None,
            temperature=jnp.asarray(self.temperature, float),
            num_known=prior.num_known,
            random_size=prior.random_size,
        )
        drawn = Uniforms.draw(rng, self.most_tries), rng.key(self.most_tries), rng.key(self.most_tries)
        size = state.mixture.components.location[0].size + state.mixture.components.params[0].size
        columns = seen_rows.blocks.shape[1]

        def advance(index: Index, progress: Progress) -> Progress:
            (mixture, labels, counts, _), (uniforms, sides_key, key) = progress, take(drawn, index)
            seen = dataclasses.replace(context, mixture=mixture, labels=labels.ravel(), counts=counts)
            uniforms = uniforms._replace(sides=rows.uniform(sides_key).ravel())
            tried = (
                attempt(seen, uniforms) if rows.mesh_axes else fused(attempt, seen, uniforms, columns=columns)
            )

            def judge(progress: Progress) -> Progress:
                # Tied to the loop's state, or XLA would hoist their work and do it for every try.
                progress, own_try, own_key = jax.lax.optimization_barrier((progress, tried, key))
                now = state.moved(progress.mixture, progress.labels, progress.counts)
                judged, accept = _judge(
                    RandomNumbers(own_key, 4 * NUMBERS_PER_GAMMA * (size + 1)),
                    now,
                    own_try,
                    prior,
                    self.temperature,
                )
                return Progress(judged.mixture, judged.labels, judged.counts, progress.accepted + accept)

            return when(tried.passed, judge, progress)

        first = Progress(state.mixture, state.labels, state.counts, jnp.zeros(()))
        last = jax.lax.fori_loop(0, tries, advance, first)
        state = state.moved(last.mixture, last.labels, last.counts)
        return state.reporting(accept_split_merge=last.accepted / tries)
