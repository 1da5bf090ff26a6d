import numpy as np
import pytest
from scipy import special

import sip_numpyro as sip

from ..support import models, oracle
from ..support.monte_carlo import assert_mean


def prior_mean(model, rows):
    probs = sip.prior_num_clusters(model, rows)
    return probs @ np.arange(1, len(probs) + 1)


@pytest.mark.parametrize(("gamma", "expected"), [(0, 7.48), (1, 6.65), (3, 6.25)])
def test_implied_mean_for_eight_components(gamma, expected):
    model = sip.SIPMixture(gamma=gamma, num_components=8, symmetric=False)
    assert prior_mean(model, 100) == pytest.approx(expected, abs=0.02)


@pytest.mark.extended
def test_implied_prior_under_hyperpriors():
    spec = oracle.Spec(gamma=(2.0, 4.0), size="sparse", rate=8.0, symmetric=True)
    clusters = oracle.features(oracle.draw_joint(spec, 10_000))["clusters"]
    assert_mean(
        clusters[:, None] == np.arange(1, 5), sip.prior_num_clusters(models.from_spec(spec), spec.rows)
    )


def test_calibrate_zeta():
    assert 0.1 < sip.calibrate_zeta(models.SIMULATION, 5) < 0.2
    # Two locations lie sqrt(4 Gamma((zeta + 1) / 2) / zeta) apart.
    gap = 2 / np.sqrt(0.5) * special.gamma(1.25) / special.gamma(0.75)
    assert sip.calibrate_zeta(np.repeat([0, gap], 10), 2) == pytest.approx(0.5, rel=0.1)
    with pytest.raises(ValueError, match="No zeta matches.*standardize=False"):
        sip.calibrate_zeta(models.SIMULATION / models.SIMULATION.std(0), 5)


@pytest.mark.extended
def test_calibration_inverts_the_implied_prior():
    fixed = sip.SIPMixture(num_components=8, symmetric=False)
    assert prior_mean(fixed.replace(gamma=sip.calibrate_gamma(fixed, 100, 7.0)), 100) == pytest.approx(
        7, abs=0.03
    )
    random = sip.SIPMixture(num_components=sip.SparsePoisson(1.0), max_components=4)
    rate = sip.calibrate_rate(random, 100, 2.0)
    assert prior_mean(random.replace(num_components=sip.SparsePoisson(rate)), 100) == pytest.approx(
        2, abs=0.03
    )
    with pytest.raises(ValueError, match="No gamma gives"):
        sip.calibrate_gamma(fixed, 100, 2.0)
