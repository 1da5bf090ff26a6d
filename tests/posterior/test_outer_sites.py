"""A mixture within a larger model: a ``Posterior`` is right about what other sites move, or refuses."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy import special, stats

import sip_numpyro as sip

from ..support.monte_carlo import assert_mean

RNG = np.random.default_rng(0)
X = RNG.normal(size=60)
Y = np.repeat([-1.0, 1.0], 30) + 2 * X + RNG.normal(size=60)
PAIR = sip.SIPMixture(num_components=2, standardize=False, cov_scale=1.0)


def run(model, **start):
    """Without warm-up, so that the first draw is far from the others."""
    kernel = NUTS(model, step_size=0.05, init_strategy=init_to_value(values=start))
    mcmc = MCMC(kernel, num_warmup=0, num_samples=300, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return mcmc


def test_a_family_that_uses_another_site(tmp_path):
    def model():
        slope = numpyro.sample("slope", dist.Normal(0.0, 3.0))
        family = sip.Family(lambda location, params, x: dist.Normal(location + slope * x, 1.0))
        sip.SIPMixture(num_components=2, family=family)(Y, X)

    draws = (mcmc := run(model, slope=-3.0, means=np.array([[-1.0], [1.0]]))).get_samples()
    posterior = sip.Posterior.from_mcmc(mcmc)
    centres = draws["means"] + draws["slope"][:, None, None] * X
    second = special.softmax(np.log(draws["weights"])[..., None] + stats.norm.logpdf(Y, centres), 1)[:, 1]
    surprise = (posterior.samples["allocations"] - second) * np.sign(X)
    assert_mean(surprise.mean(1), 0, "allocations at each draw's own slope")
    assert posterior.to_frame().probability.min() >= 0.5 and "share" in str(posterior.summary())
    posterior.save(tmp_path / "a.nc")
    with pytest.warns(UserWarning, match="depends on 'slope'"):
        loaded = sip.load(tmp_path / "a.nc", posterior.model)
    for refusing in (posterior, loaded):
        for method in (refusing.log_density, refusing.predict):
            with pytest.raises(ValueError, match="likelihood depends on 'slope'"):
                method(Y, X)
        with pytest.raises(ValueError, match="likelihood depends on 'slope'"):
            refusing.to_arviz(log_likelihood=True)


@pytest.mark.extended
def test_rows_that_other_sites_move_have_no_log_likelihood():
    def model():
        PAIR(Y - numpyro.sample("slope", dist.Normal(0.0, 3.0)) * X)

    posterior = sip.Posterior.from_mcmc(mcmc := run(model, slope=2.0))
    np.testing.assert_allclose(posterior.data.x0, Y - mcmc.get_samples()["slope"].mean() * X, atol=1e-4)
    with pytest.raises(ValueError, match="rows depend on 'slope'"):
        posterior.to_arviz(log_likelihood=True)


@pytest.mark.parametrize("kernel", [sip.SIPKernel, NUTS])
@pytest.mark.parametrize("handler", [handlers.condition, handlers.substitute, handlers.do])
@pytest.mark.parametrize("scope", ["", "first"])
def test_conditioning_on_the_allocations_is_refused(kernel, handler, scope):
    model = handlers.scope(PAIR, scope) if scope else PAIR
    fixed = handler(model, data={f"{scope}/allocations".lstrip("/"): np.arange(60) % 2})
    with pytest.raises(ValueError, match="allocations' cannot be conditioned on"):
        MCMC(kernel(fixed), num_warmup=1, num_samples=1, progress_bar=False).run(jax.random.key(0), Y)
