"""A split, a merge or a new division of two clusters, with their parameters integrated out or refitted.

``sequential_allocation`` proposes the rows' sides and screens them by a rough ratio. A try that passes gets
locations and parameters from their posterior under a flat prior on the locations. Likelihood times prior over
proposal is then the evidence of the rows, times the true prior of the locations. The second stage of a
delayed acceptance (Christen and Fox 2005) corrects for the screening and for the repulsion.

Where nothing integrates out, the family fits its proposals to each side's rows, and likelihood times prior
over proposal is evaluated as it stands. The predictive is then too rough to screen by.

With M random a split inserts a slot and a merge removes one. With M fixed they fill and leave an empty slot.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jax.scipy.stats import beta, norm
from jaxtyping import Array, Float

from ..families.abilities import Integrates, Refits
from ..families.components import Atom, Components, Shared
from ..model.prior import Prior
from ..model.state import Mixture
from ..numerics.fusion import fused, shuffled
from ..numerics.noise import Noise, draw_many_uniforms, with_noise
from ..numerics.shapes import Flag, Index, Labels, PerSlot, RandomKey, Scalar, SlotMask
from ..numerics.trees import batched, stack, take, where
from .anchors import anchor_tickets
from .move import LogRatio, Move, State, Step
from .sequential_allocation import Layout, Luck, Scene, Try, first_to_pass, log_partner


class Pair(NamedTuple):
    """The two slots under one layout."""

    mixture: Mixture
    components: Components  # two; the second is arbitrary if it has no slot
    tallies: Any  # two
    sides: Labels
    layout: Layout
    log_partner: Scalar


class Integrated:
    """The two slots' parameters for a family that ``Integrates``."""

    def __init__(self, family: Integrates, state: State, tried: Try, others: SlotMask) -> None:
        self.family, self.rows, self.shared = family, state.rows, state.mixture.shared
        # The rows are tallied about anchors that they hold or lie near.
        self.anchors = state.rows.padded_matrix()[tried.members.rows[:2]]
        self.rest = family.rest(
            state.mixture.components.location, others, lambda: state.tallied(family).tally
        )

    def tally(self, sides: Labels) -> Any:
        return self.family.tally(self.anchors, 2, sides, self.rows)

    def draw(self, noise: Noise, tallies: Any) -> tuple[Atom, Shared]:
        return self.family.draw_integrated(noise, tallies, self.rest, self.shared)

    def log_evidence(self, pair: Pair) -> Scalar:
        return self.family.log_evidence(pair.tallies, self.rest)


class Refitted:
    """The same for a family that ``Refits``. A slot without rows draws from the prior, which cancels."""

    def __init__(self, family: Refits, state: State, tried: Try, others: SlotMask) -> None:
        self.family, self.rows, self.shared = family, state.rows, state.mixture.shared

    def tally(self, sides: Labels) -> Any:
        return jax.vmap(lambda side: self.family.fit(self.rows, (sides == side).astype(float)))(jnp.arange(2))

    def draw(self, noise: Noise, tallies: Any) -> tuple[Atom, Shared]:
        atoms = self.family.propose(noise, tallies)
        params = where(tallies.size > 0, atoms.params, self.family.draw_params(noise, 2))
        return atoms._replace(params=params), self.shared

    def log_evidence(self, pair: Pair) -> Scalar:
        def of_side(side: Index, atom: Atom, tally: Any) -> Scalar:
            log_rows = self.rows.map(partial(self.family.log_likelihood, atom))
            log_likelihood = self.rows.sum(jnp.where(pair.sides == side, log_rows, 0.0))
            return log_likelihood + self.family.log_prior(atom.params) - self.family.log_proposal(atom, tally)

        return jax.vmap(of_side)(jnp.arange(2), pair.components.atom, pair.tallies).sum(
            where=pair.tallies.size > 0
        )


def _log_terms(pair: Pair, parameters: Integrated | Refitted, prior: Prior, size_terms: PerSlot) -> LogRatio:
    """One layout's part of the ratio, which is the new layout's part over the old one's."""
    mixture, log_weights, sizes = pair.mixture, pair.components.log_weight, pair.tallies.size
    has_second = pair.layout.divided | (not prior.random_size)
    log_total = jnp.logaddexp(*log_weights)
    log_share = beta.logpdf(
        jnp.exp(log_weights.min() - log_total), *(prior.alpha + _lighter_first(sizes, log_weights))
    )
    log_empty_location = norm.logpdf(take(pair.components.location, 1), scale=mixture.zeta**-0.5).sum()
    log_q = (
        pair.layout.log_allocation
        + jnp.where(has_second, log_share, 0.0)
        + jnp.where(has_second & ~pair.layout.divided, log_empty_location, 0.0)
    )
    return LogRatio(
        prior=prior.log_size_and_weights(mixture, size_terms) + prior.log_location_kernel(mixture),
        likelihood=parameters.log_evidence(pair) + (sizes * log_weights).sum(where=sizes > 0),
        proposal=pair.layout.log_choice + jnp.where(pair.layout.divided, pair.log_partner, 0.0) - log_q,
        jacobian=jnp.where(has_second, log_total, 0.0),  # of cutting the pair's weight by a share
    )


def _lighter_first(sizes: Float[Array, " 2"], log_weights: Float[Array, " 2"]) -> Float[Array, " 2"]:
    """The heavier share can round to 1, so the density is taken at the lighter one."""
    return jnp.where(log_weights.argmin() == 0, sizes, jnp.flip(sizes))


def _judge(noise: Noise, state: State, tried: Try, sides: Labels, prior: Prior) -> tuple[State, Flag]:
    mixture, rows, labels = state.mixture, state.rows, state.labels
    family = prior.family_at(mixture)
    first, second, old, new = tried.first_slot, tried.second_slot, tried.old, tried.new
    inserts, removes = ~old.divided & prior.random_size, ~new.divided & prior.random_size
    slots = stack(first, jnp.where(inserts, first, second))
    current = jax.tree.map(lambda x: x[slots], mixture.components)
    log_total = jnp.where(inserts, take(current.log_weight, 0), jax.nn.logsumexp(current.log_weight))

    others = mixture.live & (mixture.slots != slots[:, None]).all(0)
    parameters = (Integrated if isinstance(family, Integrates) else Refitted)(family, state, tried, others)
    old_sides = jnp.where(sides < 0, -1, (old.divided & (labels == second)).astype(jnp.int32))
    both = jax.lax.map(parameters.tally, stack(old_sides, sides))
    old_tallies, new_tallies = take(both, 0), take(both, 1)

    atoms, shared = parameters.draw(noise, new_tallies)
    vacant = noise.normal(*atoms.location.shape) / jnp.sqrt(mixture.zeta)
    log_shares = jax.nn.log_softmax(noise.log_gamma(prior.alpha + new_tallies.size))
    drawn = Components(
        log_total + jnp.where(removes, 0.0, log_shares),
        where(new_tallies.size > 0, atoms.location, vacant),
        atoms.params,
    )
    halfway, last = mixture._replace(shared=shared).put(first, take(drawn, 0)), mixture.size - 1
    proposed, moved = halfway.put(second, take(drawn, 1)), jnp.where(sides == 0, first, labels)
    if prior.random_size:
        # ``insert`` and ``remove`` each move one other component, whose rows go along.
        proposed = where(
            inserts, halfway.insert(second, take(drawn, 1)), where(removes, halfway.remove(second), proposed)
        )
        moved = jnp.where(
            inserts & (moved == second), mixture.size, jnp.where(removes & (moved == last), second, moved)
        )
    moved = jnp.where(sides == 1, second, moved)

    size_terms, clusters = prior.size_terms(mixture.gamma, mixture.zeta), others & (state.counts > 0)
    terms = batched(
        lambda pair: _log_terms(pair, parameters, prior, size_terms),
        old=(
            Pair(
                mixture,
                current,
                old_tallies,
                old_sides,
                old,
                log_partner(current.location, mixture, clusters),
            ),
        ),
        new=(Pair(proposed, drawn, new_tallies, sides, new, log_partner(drawn.location, mixture, clusters)),),
    )
    ratio = terms["new"].over(terms["old"]).plus(LogRatio(proposal=-tried.log_screening))
    sound = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((drawn, shared))]).all()
    accept = ratio.only_if(sound).accepts(noise.uniform())
    return State(where(accept, proposed, mixture), rows, jnp.where(accept, moved, labels)), accept


@partial(jax.jit, inline=True)  # so that a sweep's dry trace and its real one share this
def _second_stage(
    key: RandomKey, state: State, tried: Try, sides: Labels, prior: Prior
) -> tuple[State, Flag]:
    return with_noise(key, lambda noise: _judge(noise, state, tried, sides, prior))


class Progress(NamedTuple):
    next_try: Index
    mixture: Mixture
    labels: Labels
    accepted: Scalar


@dataclasses.dataclass(frozen=True)
class SequentialSplitMerge(Move):
    tries: int

    class Info(NamedTuple):
        accept_guided_split_merge: Scalar

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        rows, start = state.rows, state.mixture
        matrix, key = rows.padded_matrix(), noise.key()
        uniform = draw_many_uniforms(noise.key(), (1 + self.tries, len(matrix)))
        lucks = Luck.draw(noise, self.tries, uniform[1:])
        order = fused(shuffled, uniform[0], rows.used)
        seedling, sizes = prior.family_at(start).seedling(), jnp.arange(1.0, len(matrix) + 1)
        log_pulls = seedling.log_constants(sizes) + jnp.log(sizes + prior.alpha)
        log_growth = (
            self._log_growth(start, prior, rows.used) if isinstance(prior.family, Integrates) else None
        )
        fixed = jnp.array(not prior.random_size)
        tickets = anchor_tickets(rows) if isinstance(prior.family, Integrates) else jnp.ones(rows.shape)

        def advance(progress: Progress) -> Progress:
            now = State(progress.mixture, rows, progress.labels)
            scene = Scene(
                matrix,
                rows.used,
                order,
                now.labels.ravel(),
                now.counts,
                tickets.ravel(),
                rows.sum_by_label(tickets, now.labels, start.capacity),
                now.mixture,
                fixed,
                seedling,
                log_pulls,
                log_growth,
            )
            next_try, tried, sides = fused(first_to_pass, scene, lucks, progress.next_try)

            def judge(_: Index, progress: Progress) -> Progress:
                own_key = jax.random.fold_in(key, next_try)
                judged, accept = _second_stage(
                    own_key, now, self.as_judged(tried, now, prior), sides.reshape(rows.shape), prior
                )
                return Progress(next_try, judged.mixture, judged.labels, progress.accepted + accept)

            return jax.lax.fori_loop(0, tried.passed.astype(int), judge, progress._replace(next_try=next_try))

        first = Progress(jnp.int32(0), start, state.labels, jnp.zeros(()))
        last = jax.lax.while_loop(lambda progress: progress.next_try < self.tries, advance, first)
        return Step(
            State(last.mixture, rows, last.labels),
            self.Info(last.accepted / self.tries),
        )

    def as_judged(self, tried: Try, state: State, prior: Prior) -> Try:
        return tried

    @staticmethod
    def _log_growth(mixture: Mixture, prior: Prior, num_rows: Index) -> PerSlot:
        """With the pair's weights integrated out. For fixed M, against an empty slot integrated out too."""
        alpha, total = prior.alpha, prior.alpha * (mixture.slots + 1.0)
        log_weights = gammaln(alpha + 1) - alpha * jnp.log(num_rows + total)
        if prior.random_size:
            return log_weights + jnp.diff(prior.size_terms(mixture.gamma, mixture.zeta), append=-jnp.inf)
        log_normalizers = prior.log_normalizers(mixture.gamma, mixture.zeta)
        log_empty = alpha * jnp.log(total / (num_rows + total))
        return log_weights - jnp.diff(log_normalizers, prepend=0.0) - log_empty
