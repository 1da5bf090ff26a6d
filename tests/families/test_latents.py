"""A family with latent values for each row takes one class, and the recipe does the rest."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import log_ndtr, ndtr, ndtri

from sip_numpyro.families.abilities import HasLatents
from sip_numpyro.families.gaussian.wishart import Diagonal
from sip_numpyro.model.binding import prior_of
from sip_numpyro.moves.move import State
from sip_numpyro.sampler.chain import Chain, Plan
from sip_numpyro.sampler.sweep import sweep

from ..support import models
from ..support.invariance import assert_invariant
from ..support.oracle import Spec

STEP = 3.0


def _cell(location, whitener, block):
    """A rounded value's standardised bounds, mirrored into the lower tail, where they are precise."""
    middle, half = (block - location) * whitener, STEP / 2 * whitener
    return -jnp.abs(middle) - half, -jnp.abs(middle) + half, jnp.where(middle > 0, -1.0, 1.0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rounded(Diagonal, HasLatents):
    def log_likelihood(self, atom, block):
        lower, upper, _ = _cell(atom.location[:, None], atom.params[..., 0], block)
        return (log_ndtr(upper) + jnp.log(-jnp.expm1(log_ndtr(lower) - log_ndtr(upper)))).sum(0)

    def draw_latents(self, own, block, uniform):
        location, whitener = own.location.T, own.params[..., 0, 0].T
        lower, upper, sign = _cell(location, whitener, block)
        normal = ndtri(ndtr(lower) + uniform * (ndtr(upper) - ndtr(lower)))
        return location + sign * jnp.clip(normal, lower, upper) / whitener


@pytest.mark.extended
def test_a_sweep_on_rounded_rows():
    spec = Spec(covariance="diagonal")
    prior = prior_of(models.from_spec(spec), spec.columns)
    prior = dataclasses.replace(prior, family=Rounded(**vars(prior.family)))

    def move(noise, state, prior):
        chain, outcome = sweep(noise, Chain.new(state.mixture, 0), state.rows, prior, Plan())
        return (State(chain.mixture, state.rows, outcome.labels),)

    assert_invariant(spec, move, prior=prior, seen=lambda y: STEP * np.round(y / STEP))
