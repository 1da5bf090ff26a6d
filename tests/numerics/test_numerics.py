"""Random variates and sums over rows."""

import jax
import numpy as np
import pytest
from scipy import stats

from sip_numpyro.numerics.noise import with_noise
from sip_numpyro.numerics.rows import Rows

from ..support.monte_carlo import assert_mean

KEY = jax.random.key(0)


@pytest.mark.parametrize("shape", [0.01, 1.0, 7.5, 1e6])
def test_gamma_variates(shape):
    draws = jax.jit(lambda shapes: with_noise(KEY, lambda noise: noise.log_gamma(shapes)))(
        np.full(50_000, shape)
    )
    for level in (0.01, 0.3, 0.7, 0.99):
        assert_mean(np.asarray(draws, float) < stats.loggamma(shape).ppf(level), level)


def test_sums_over_a_million_rows_hold_in_float32():
    rows = Rows.of(np.zeros((1_000_000, 1)))
    totals = rows.sum_by_label(np.full(rows.shape, 0.1), np.where(rows.valid, 1, -1), 2)
    np.testing.assert_allclose(totals, [0, 100_000], rtol=1e-5)
