"""Under the default prior on the number of components, gamma does what the paper says."""

import numpy as np
import numpyro.distributions as dist
import pytest

import sip_numpyro as sip
from benchmarks.sparsity import groups
from sip_numpyro.model.settings import unheeded_gamma


def test_a_larger_gamma_means_fewer_clusters_beforehand():
    means = [
        sip.prior_num_clusters(sip.SIPMixture(gamma=gamma), 300) @ np.arange(1, 21) for gamma in (0, 1, 3)
    ]
    assert (np.diff(means) < -0.05).all()


@pytest.mark.parametrize(
    ("size", "gamma", "is_told"),
    [
        (sip.ShiftedGeometric(3.0), 3.0, True),
        (sip.ShiftedPoisson(3.0), dist.Gamma(3.0, 2.0), True),
        (sip.ShiftedPoisson(3.0), dist.Gamma(2.0, 8.0), False),
        (sip.ShiftedPoisson(3.0), 0.0, False),
        (sip.ShiftedGeometric(3.0), None, False),
        (None, 3.0, False),
        (4, 3.0, False),
    ],
)
def test_raising_gamma_under_a_prior_that_ignores_it_is_told(size, gamma, is_told):
    assert bool(unheeded_gamma(sip.SIPMixture(num_components=size, gamma=gamma))) == is_told


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_gamma_removes_clusters_that_skew_adds():
    y, run = (
        groups(3, "unequal", "skewed", seed=0),
        {"num_warmup": 300, "num_samples": 300, "progress_bar": False},
    )
    weak, strong = (sip.fit(y, sip.SIPMixture(gamma=gamma), **run).num_clusters() for gamma in (0.0, 3.0))
    assert weak.idxmax() > strong.idxmax() >= 3
    with pytest.warns(UserWarning, match="does not lower the number of clusters"):
        sip.fit(y, sip.SIPMixture(gamma=3.0, num_components=sip.ShiftedGeometric(3.0)), **run)
