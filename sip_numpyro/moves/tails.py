"""The degrees of freedom of Student's t, with the rows' weights integrated out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..families.parts import HasTails
from ..model.prior import Prior
from ..numerics.densities import log_student_t
from ..numerics.noise import Noise
from ..numerics.shapes import Scalar
from .move import LogRatio, Move, State, Step, random_lengths

NUM_STEPS = 3


class Tails(Move):
    class Info(NamedTuple):
        accept_tail_df: Scalar

    def __call__(self, noise: Noise, state: State, prior: Prior) -> Step:
        mixture, rows = state.mixture, state.rows
        part: HasTails = prior.family_at(mixture)
        distances = part.distances(mixture.components.atom, state.labels, rows)

        def walk(old: Scalar, inputs: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            log_factor, uniform = inputs
            new = old * jnp.exp(log_factor)
            gains = log_student_t(distances, new, part.location_size) - log_student_t(
                distances, old, part.location_size
            )
            ratio = LogRatio(
                prior=part.log_df_prior(new) - part.log_df_prior(old),
                likelihood=rows.sum(gains),
                jacobian=log_factor,
            )
            accept = ratio.accepts(uniform)
            return jnp.where(accept, new, old), accept.astype(float)

        steps = random_lengths(noise, (NUM_STEPS,), 3 / jnp.sqrt(rows.total_count + 4.0), 1.5) * noise.normal(
            NUM_STEPS
        )
        df, accepted = jax.lax.scan(walk, mixture.shared["tail_df"], (steps, noise.uniform(NUM_STEPS)))
        mixture = mixture._replace(shared={**mixture.shared, "tail_df": df})
        return Step(state._replace(mixture=mixture), self.Info(accepted.mean()))
