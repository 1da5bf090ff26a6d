"""The steps through the walls of a repulsive prior keep exact joint draws of the entries and their data."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import potential_energy

import sip_numpyro as sip
from sip_numpyro.sampler.larger_models.walls import cross_walls, repulsive_sites

from ..support.monte_carlo import assert_mean

COUNT = 40_000


def weights(seen=None):
    with numpyro.plate("vectors", 2):
        x = numpyro.sample("x", sip.SelbergDirichlet(jnp.array([1.0, 2.0]), 0.5, 4))
        numpyro.sample("seen", dist.Normal(x, jnp.array([0.05, 0.2, 0.5, 0.3])).to_event(1), obs=seen)


def locations(seen=None):
    x = numpyro.sample("x", sip.GaussianEnsemble(1.0, 4, loc=1.0).expand([2]).to_event())
    numpyro.sample("seen", dist.Normal(x, jnp.array([0.2, 1.0, 3.0, 3.0])).to_event(), obs=seen)


def features(x, seen):
    return {
        "entries": x,
        "sorted": np.sort(x),
        "gaps": np.log(np.diff(np.sort(x))),
        "errors": (x - seen) ** 2,
    }


@pytest.mark.extended
@pytest.mark.parametrize("model", [weights, locations])
def test_walls(model):
    before = Predictive(model, num_samples=COUNT, parallel=True)(jax.random.key(0))
    (site,) = repulsive_sites(handlers.trace(handlers.seed(model, 0)).get_trace(before["seen"][0]))
    transform = dist.biject_to(site.support)

    def move(key, x, seen):
        potential, z = partial(potential_energy, model, (seen,), {}), {"x": transform.inv(x)}
        return transform(cross_walls(key, site, potential, z, potential(z))[0]["x"])

    after = jax.jit(jax.vmap(move))(jax.random.split(jax.random.key(1), COUNT), before["x"], before["seen"])
    assert (np.argsort(after) != np.argsort(before["x"])).any(-1).mean(0).min() > 0.3
    old, new = (features(np.asarray(x, float), np.asarray(before["seen"])) for x in (before["x"], after))
    for name in old:
        assert_mean(new[name] - old[name], 0, name)
