"""Families that users write."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import sip_numpyro as sip

Y = np.random.default_rng(0).normal(size=(60, 2))


def normal(location, params):
    return dist.Normal(location, 1.0)


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        (sip.Family(normal, lambda: numpyro.sample("k", dist.Poisson(1.0))), Y, "latent and continuous"),
        (sip.Family(normal, lambda: numpyro.sample("weights", dist.Normal())), Y, "Rename"),
        (
            sip.Family(
                normal, lambda: numpyro.sample("b", dist.Uniform(0, numpyro.sample("a", dist.Gamma(2.0))))
            ),
            Y,
            "fixed support",
        ),
        (sip.Family(normal, location_size=3), Y, "a row has 2"),
        (sip.Family(lambda location, _: dist.Poisson(jnp.exp(location))), [1, 2.5], "Row 1 of y"),
    ],
)
def test_bad_families(family, y, message):
    with pytest.raises(ValueError, match=message):
        sip.fit(y, sip.SIPMixture(family=family))
