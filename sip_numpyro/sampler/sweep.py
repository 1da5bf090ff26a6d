"""One sweep of the sampler: the moves in order, and the adaptation of warm-up."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..distributions.arguments import as_count
from ..model.gaussian import Gaussian
from ..model.noise import Noise
from ..model.prior import Prior
from ..model.rows import Rows
from ..model.state import Mixture, where
from . import generic_components
from .allocations import allocate, count_rows
from .empty_birth_death import empty_birth_death
from .gaussian_components import tally_rows, update_covariances, update_means
from .guided_split_merge import guided_split_merge
from .hyperparameters import update_cov_scale, update_gamma, update_zeta
from .imputation import impute
from .jumps import jump
from .weights import update_weights

# Tries of (birth-death, split-merge) in a sweep. Each is a pass over the rows, so many rows get fewer.
TRIES = (3, 1)
TRIES_WITHOUT_GUIDE = (3, 3)
TRIES_ON_MANY_ROWS = (1, 1)
# After warm-up, sweeps between guided split-merges on many rows.
GUIDED_EVERY = 4
EAGER_SHARE = 0.7
EAGER_TOLL = 0.25
WEIGHT_PAIRS = 6
TARGET_ACCEPTANCE = 0.44


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static choices of a run."""

    moves: str = "auto"
    sweeps_per_draw: int = 1
    birth_prob: float = 0.5
    store_allocations: bool = True
    num_gaps: int = 0

    def __post_init__(self) -> None:
        if self.moves not in ("auto", "paper"):
            raise ValueError(f"moves must be 'auto' or 'paper', got {self.moves!r}.")
        if not 0 < self.birth_prob < 1:
            raise ValueError(f"birth_prob must lie strictly between 0 and 1, got {self.birth_prob}.")
        as_count("sweeps_per_draw", self.sweeps_per_draw)


class Chain(NamedTuple):
    """All that one sweep hands to the next. It holds nothing derived from the data."""

    mixture: Mixture
    log_steps: dict[str, Array]
    sweeps_done: Array
    warmup_sweeps: Array

    @property
    def eager(self) -> Array:
        return self.sweeps_done < EAGER_SHARE * self.warmup_sweeps


class Outcome(NamedTuple):
    """What a sweep learned about the rows, for the report."""

    labels: Array
    counts: Array
    log_likelihood: Array
    imputed: Array
    stats: dict[str, Array]


def new_chain(mixture: Mixture, warmup_sweeps: Array) -> Chain:
    log_steps = {name: jnp.zeros(()) for name in ("means", "gamma", "zeta")}
    return Chain(mixture, log_steps, jnp.zeros((), jnp.int32), warmup_sweeps.astype(jnp.int32))


def _change_size(noise: Noise, chain: Chain, rows: Rows, prior: Prior, plan: Plan) -> tuple[Mixture, dict]:
    gaussian, many = isinstance(prior.family, Gaussian), rows.many
    tries = TRIES_WITHOUT_GUIDE if not gaussian else TRIES_ON_MANY_ROWS if many else TRIES
    # Early warm-up charges each component a toll, which is small beside what a real cluster gains.
    toll = jnp.where(chain.eager, EAGER_TOLL * rows.total_count**0.5, 0.0)
    size_terms = prior.size_terms(chain.mixture.gamma, chain.mixture.zeta) - toll * chain.mixture.slots
    scored, rates = jump(noise, chain.mixture, rows, prior, size_terms, tries, plan.birth_prob)
    stats = {"accept_birth_death": rates[0], "accept_split_merge": rates[1]}
    if not gaussian:
        return scored.mixture, stats

    def guided(_: Array, __: tuple[Mixture, Array]) -> tuple[Mixture, Array]:
        return guided_split_merge(noise, scored, rows, prior, size_terms, chain.eager)

    due = (chain.sweeps_done < chain.warmup_sweeps) | (chain.sweeps_done % GUIDED_EVERY == 0)
    # A loop of at most one lap, since vmap would turn a cond into running it every time.
    laps = due.astype(int) if many else 1
    mixture, accepted = jax.lax.fori_loop(0, laps, guided, (scored.mixture, jnp.zeros(())))
    return mixture, {**stats, "accept_guided_split_merge": accepted}


def _update_components(
    noise: Noise, mixture: Mixture, labels: Array, rows: Rows, prior: Prior, step: Array
) -> tuple[Mixture, Array, Array, dict]:
    """Returns the counts and the log likelihood too."""
    family = prior.family_at(mixture)
    if not isinstance(family, Gaussian):
        mixture = generic_components.refresh(noise, mixture, labels, rows, family)
        mixture, rate = generic_components.langevin(noise, mixture, labels, rows, family)
        log_likelihood = rows.sum(generic_components.log_rows(mixture, labels, rows, family))
        return mixture, count_rows(labels, rows, mixture.capacity), log_likelihood, {"accept_means": rate}
    tally = tally_rows(mixture, labels, rows, family)
    mixture, rate = update_means(noise, mixture, tally, family, step)
    tally = tally.about(mixture.components.location)
    mixture, failures = update_covariances(noise, mixture, tally, family)
    log_likelihood = family.log_tally_likelihood(mixture.components.params, tally).sum(where=mixture.live)
    return mixture, tally.size, log_likelihood, {"accept_means": rate, "failed_covariances": failures}


def _adapt(chain: Chain, stats: dict[str, Array]) -> dict[str, Array]:
    """Robbins-Monro on the log step sizes, frozen once warm-up ends."""
    gain = jnp.where(chain.sweeps_done < chain.warmup_sweeps, (chain.sweeps_done + 10.0) ** -0.6, 0.0)
    log_steps = {
        name: log_step + gain * (stats.get(f"accept_{name}", TARGET_ACCEPTANCE) - TARGET_ACCEPTANCE)
        for name, log_step in chain.log_steps.items()
    }
    # Half of the means' proposals ignore the step, so their rate may never reach the target.
    return {**log_steps, "means": jnp.clip(log_steps["means"], -3.0, 0.0)}


def sweep(noise: Noise, chain: Chain, rows: Rows, prior: Prior, plan: Plan) -> tuple[Chain, Outcome]:
    mixture, steps = chain.mixture, jax.tree.map(jnp.exp, chain.log_steps)
    auto, imputed = plan.moves == "auto", jnp.zeros(0)
    stats: dict[str, Array] = {}

    if plan.num_gaps:
        gaps = jnp.nonzero(jnp.isnan(rows.matrix()), size=plan.num_gaps)
        rows = impute(noise, mixture, rows, prior.family)
        imputed = rows.matrix()[gaps]
    if prior.random_size and auto:
        mixture, stats = _change_size(noise, chain, rows, prior, plan)
    labels = allocate(noise, mixture, rows, prior.family)
    if prior.random_size and not auto:
        counts = count_rows(labels, rows, mixture.capacity)
        moved = empty_birth_death(noise, mixture, labels, counts, prior, plan.birth_prob)
        mixture, labels, stats["accept_birth_death"] = moved

    updated = _update_components(noise, mixture, labels, rows, prior, steps["means"])
    mixture, counts, log_likelihood, component_stats = updated
    stats.update(component_stats)
    mixture, stats["accept_weights"] = update_weights(noise, mixture, counts, prior, WEIGHT_PAIRS * auto)
    if "gamma" in prior.learned:
        mixture, stats["accept_gamma"] = update_gamma(noise, mixture, prior, steps["gamma"])
    if "zeta" in prior.learned:
        mixture, stats["accept_zeta"] = update_zeta(noise, mixture, prior, steps["zeta"])
    if "zeta" in prior.varying and prior.random_size and auto:
        # While the toll thins the components, zeta could grow until they can never return.
        gamma = mixture.gamma if prior.rho is None else chain.mixture.gamma
        mixture = where(chain.eager, mixture._replace(gamma=gamma, zeta=chain.mixture.zeta), mixture)
    if "cov_scale" in prior.learned:
        mixture, stats["accept_cov_scale"] = update_cov_scale(noise, mixture, prior)

    chain = Chain(mixture, _adapt(chain, stats), chain.sweeps_done + 1, chain.warmup_sweeps)
    return chain, Outcome(labels, counts, log_likelihood, imputed, stats)


def stat_names(prior_is_random: bool, gaussian: bool, learned: list[str], moves: str) -> list[str]:
    """The keys of ``Outcome.stats``, known before any data is seen."""
    names = ["accept_means", "accept_weights", *(f"accept_{name}" for name in learned)]
    if prior_is_random:
        jumps = ["accept_split_merge", *["accept_guided_split_merge"] * gaussian] if moves == "auto" else []
        names += ["accept_birth_death", *jumps, "at_capacity"]
    return names + ["failed_covariances"] * gaussian
