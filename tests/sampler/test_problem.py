"""A model and a table are the same problem under ``fit`` and under ``MCMC``."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC

import sip_numpyro as sip

TIED = pd.DataFrame({"x": np.random.default_rng(0).gamma(2.0, 0.6, 200).round()})
SKEWED = sip.SIPMixture(family="skewed", num_components=1, gamma=0.0, cov_scale=1.0)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def by_mcmc(model, y, **options):
    mcmc = MCMC(
        sip.SIPKernel(model, moves="paper"), num_warmup=500, num_samples=4000, progress_bar=False, **options
    )
    mcmc.run(jax.random.key(0), y)
    return sip.Posterior.from_mcmc(mcmc)


def assert_same_posterior(model, y, site):
    run = {"num_chains": 1, "num_warmup": 500, "num_samples": 4000, "moves": "paper", "progress_bar": False}
    both = sip.fit(y, model, **run), by_mcmc(model, y)
    first, second = (posterior.samples[site].ravel() for posterior in both)
    variance = sum(draws.var() / effective_sample_size(draws[None]) for draws in (first, second))
    assert abs(first.mean() - second.mean()) < 4 * np.sqrt(variance)
    return both


@pytest.mark.extended
def test_a_skewed_family_takes_its_resolution_from_the_ties():
    for posterior in assert_same_posterior(SKEWED, TIED, "means"):
        assert posterior.model.resolution == {"x": 1.0}


@pytest.mark.extended
def test_the_limits_with_which_a_file_was_read_are_taken_over(tmp_path):
    values = np.random.default_rng(0).normal(5, 1, 200)
    (tmp_path / "a.csv").write_text("\n".join(["titre", *("<5" if x < 5 else f"{x:.4f}" for x in values)]))
    y = sip.read_table(tmp_path / "a.csv", limits={"titre": (5, None)}, columns="titre")
    for posterior in assert_same_posterior(SKEWED.replace(family=None), y, "means"):
        assert posterior.model.limits == {"titre": (5, None)}
        assert abs(posterior.samples["means"].mean() - 5) < 0.2  # taken as measured, they average 5.4


def test_ties_that_traced_data_would_hide_are_refused():
    with pytest.raises(ValueError, match="tied values are rounded, but traced data cannot show"):
        by_mcmc(SKEWED, TIED.to_numpy(), jit_model_args=True)
