"""The covariances' scale matrix where it has a common factor: V0 = diag(scale) + factor factor^T.

The covariances act on it as |V0|^power exp(-trace(V0 precision) / 2), and by the matrix determinant lemma
|V0| = prod(scale) (1 + sum(factor^2 / scale)). Each entry takes a random-walk step in turn.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..families.abilities import FactorKernel, LearnsFactor
from ..model.prior import Prior
from ..numerics.fusion import fused
from ..numerics.noise import Noise
from ..numerics.shapes import Index, Location, Scalar
from ..numerics.trees import put, take
from .cov_scale import CovScale
from .move import LogRatio, State, Step

# Beside a strong factor the data say little about the scales, so some steps are longer.
LONG_STEP = 4.0


class Entries(NamedTuple):
    scale: Location
    factor: Location
    accepted: Scalar  # of the scales


class Steps(NamedTuple):
    """For each column."""

    scale: Location  # proposed
    scale_ratio: LogRatio  # but for the factor's part of the determinant
    scale_uniform: Location
    factor_shift: Location
    factor_uniform: Location


def _log_lemma(kernel: FactorKernel, scale: Location, factor: Location) -> Scalar:
    return kernel.power * jnp.log1p((factor**2 / scale).sum())


def _each_column(start: Entries, steps: Steps, kernel: FactorKernel) -> Entries:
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


def _stretch(noise: Noise, entries: Entries, kernel: FactorKernel) -> Float[Array, " D"]:
    """A strong factor is pinned down in direction, but not in length. Its sign is immaterial."""
    log_stretch, factor = noise.normal() * 1.2 / jnp.sqrt(kernel.power + 1), entries.factor
    stretched, growth = factor * jnp.exp(log_stretch), jnp.expm1(2 * log_stretch)
    trace = growth * (kernel.precision * factor * factor[:, None]).sum()
    ratio = LogRatio(
        prior=-growth * (factor**2).sum() / (2 * kernel.prior_variance),
        likelihood=_log_lemma(kernel, entries.scale, stretched)
        - _log_lemma(kernel, entries.scale, factor)
        - trace / 2,
        jacobian=len(factor) * log_stretch,
    )
    return jnp.where(ratio.accepts(noise.uniform()), stretched, factor) * jnp.where(
        noise.uniform() < 0.5, -1, 1
    )


class CovScaleAndFactor(CovScale):
    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        mixture = state.mixture
        family: LearnsFactor = prior.family
        kernel = family.factor_likelihood(mixture.components.params, mixture.shared, mixture.live)
        scale, factor, diagonal = (
            mixture.shared["cov_scale"],
            mixture.shared["cov_factor"],
            kernel.precision.diagonal(),
        )
        size = len(scale)

        lengths = jnp.where(noise.uniform(size) < 0.25, LONG_STEP, 1.0) * 2.4 / jnp.sqrt(kernel.power + 1)
        log_step = lengths * noise.normal(size)
        proposed = scale * jnp.exp(log_step)
        old_prior, new_prior = prior.learned["cov_scale"].log_prob(jnp.stack([scale, proposed]))
        likelihood = kernel.power * log_step - (proposed - scale) * diagonal / 2
        steps = Steps(
            scale=proposed,
            scale_ratio=LogRatio(
                new_prior - old_prior, likelihood, proposal=jnp.zeros(size), jacobian=log_step
            ),
            scale_uniform=noise.uniform(size),
            factor_shift=2.4 * noise.normal(size) / jnp.sqrt(diagonal + 1 / kernel.prior_variance),
            factor_uniform=noise.uniform(size),
        )
        entries = fused(_each_column, Entries(scale, factor, jnp.zeros(())), steps, kernel)
        shared = {
            **mixture.shared,
            "cov_scale": entries.scale,
            "cov_factor": _stretch(noise, entries, kernel),
        }
        return Step(
            state._replace(mixture=mixture._replace(shared=shared)), self.Info(entries.accepted / size)
        )
