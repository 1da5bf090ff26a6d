"""The learned scale matrix V0 of the covariances' prior (Richardson and Green 1997), under any hyperprior.

With m covariances whose inverses add up to P, its likelihood is |V0|^(m nu0 / 2) exp(-trace(V0 P) / 2).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...distributions.log_walk import log_walk
from ...numerics.fusion import fused
from ...numerics.matrices.linalg import matmul
from ...numerics.metropolis import LogRatio
from ...numerics.random_numbers import RandomNumbers
from ...numerics.shapes import Index, Location, Scalar
from ...numerics.trees import put, take, where
from ..updates import Allocated
from .density import NormalDensity
from .whiteners import Blocks

# Beside a strong factor the data say little about the scales, so some steps are longer.
LONG_STEP = 4.0


def _power_and_whiteners(state: Allocated, family: NormalDensity) -> tuple[Scalar, Blocks]:
    whiteners, counted = family.covariance.drawn_whiteners(family.normal_part(state.atoms).params, state.live)
    return counted.sum() * family.covariance.df / 2, where(~counted, 0.0, whiteners)


def update_scale(rng: RandomNumbers, state: Allocated, family: NormalDensity) -> tuple[Allocated, Scalar]:
    """For V0 = diag(s): a random walk of each log s_d, as long as the likelihood is wide on that scale."""
    power, whiteners = _power_and_whiteners(state, family)
    rate = (whiteners**2).sum((0, -2)).reshape(family.covariance.scale_shape) / 2
    scale = state.shared["cov_scale"]
    step = 2.4 / jnp.sqrt(power + 1)
    prior = family.covariance.hyperpriors["cov_scale"]
    walked = log_walk(rng, scale, step, prior, lambda x: power * jnp.log(x) - rate * x)
    return state._replace(shared={**state.shared, "cov_scale": walked.value}), walked.acceptance


class Likelihood(NamedTuple):
    power: Scalar
    precision: Float[Array, "D D"]  # P
    prior_variance: Scalar  # of each loading


class Entries(NamedTuple):
    scale: Location
    factor: Location
    accepted: Scalar  # of the scales


class Steps(NamedTuple):
    """The proposals and the uniforms of each column."""

    scale: Location  # proposed
    scale_ratio: LogRatio  # but for the factor's part of the determinant
    scale_uniform: Location
    factor_shift: Location
    factor_uniform: Location


def _log_lemma(kernel: Likelihood, scale: Location, factor: Location) -> Scalar:
    return kernel.power * jnp.log1p((factor**2 / scale).sum())


def _each_column(start: Entries, steps: Steps, kernel: Likelihood) -> Entries:
    def visit(column: Index, old: Entries) -> Entries:
        step, precisions = take(steps, column), take(kernel.precision, column)
        scale = put(old.scale, column, step.scale)
        lemma = _log_lemma(kernel, scale, old.factor) - _log_lemma(kernel, old.scale, old.factor)
        accept = step.scale_ratio.plus(LogRatio(likelihood=lemma)).accepts(step.scale_uniform)
        scale = jnp.where(accept, scale, old.scale)

        shift, loading = step.factor_shift, take(old.factor, column)
        factor = put(old.factor, column, loading + shift)
        trace = 2 * shift * (precisions * old.factor).sum() + shift**2 * take(precisions, column)
        ratio = LogRatio(
            prior=(loading**2 - (loading + shift) ** 2) / (2 * kernel.prior_variance),
            likelihood=_log_lemma(kernel, scale, factor) - _log_lemma(kernel, scale, old.factor) - trace / 2,
        )
        return Entries(
            scale, jnp.where(ratio.accepts(step.factor_uniform), factor, old.factor), old.accepted + accept
        )

    return jax.lax.fori_loop(0, len(start.scale), visit, start)


def _stretch(rng: RandomNumbers, entries: Entries, kernel: Likelihood) -> Float[Array, " D"]:
    """A step of the factor's length and sign, since the data pin down only its direction."""
    log_stretch, factor = rng.normal() * 1.2 / jnp.sqrt(kernel.power + 1), entries.factor
    stretched, growth = factor * jnp.exp(log_stretch), jnp.expm1(2 * log_stretch)
    trace = growth * (kernel.precision * factor * factor[:, None]).sum()
    ratio = LogRatio(
        prior=-growth * (factor**2).sum() / (2 * kernel.prior_variance),
        likelihood=_log_lemma(kernel, entries.scale, stretched)
        - _log_lemma(kernel, entries.scale, factor)
        - trace / 2,
        jacobian=len(factor) * log_stretch,
    )
    return jnp.where(ratio.accepts(rng.uniform()), stretched, factor) * jnp.where(rng.uniform() < 0.5, -1, 1)


def update_scale_and_factor(
    rng: RandomNumbers, state: Allocated, family: NormalDensity
) -> tuple[Allocated, Scalar]:
    """For V0 = diag(s) + f f^T: random walks of each log s_d and each f_d in turn, and then of log |f|.

    The ratios use the matrix determinant lemma, |V0| = prod(s) (1 + sum(f^2 / s)).
    """
    (power, whiteners), size = _power_and_whiteners(state, family), family.location_size
    stacked = whiteners.reshape(-1, size)
    kernel = Likelihood(power, matmul(stacked.T, stacked), family.covariance.factor_variance)
    scale = state.shared["cov_scale"]
    factor = state.shared["cov_factor"]
    diagonal = kernel.precision.diagonal()

    lengths = jnp.where(rng.uniform(size) < 0.25, LONG_STEP, 1.0) * 2.4 / jnp.sqrt(power + 1)
    log_step = lengths * rng.normal(size)
    proposed = scale * jnp.exp(log_step)
    old_prior, new_prior = family.covariance.hyperpriors["cov_scale"].log_prob(jnp.stack([scale, proposed]))
    likelihood = power * log_step - (proposed - scale) * diagonal / 2
    steps = Steps(
        scale=proposed,
        scale_ratio=LogRatio(new_prior - old_prior, likelihood, proposal=jnp.zeros(size), jacobian=log_step),
        scale_uniform=rng.uniform(size),
        factor_shift=2.4 * rng.normal(size) / jnp.sqrt(diagonal + 1 / kernel.prior_variance),
        factor_uniform=rng.uniform(size),
    )
    entries = fused(_each_column, Entries(scale, factor, jnp.zeros(())), steps, kernel)
    shared = {**state.shared, "cov_scale": entries.scale, "cov_factor": _stretch(rng, entries, kernel)}
    return state._replace(shared=shared), entries.accepted / size
