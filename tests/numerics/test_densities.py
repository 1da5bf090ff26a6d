"""The hand-written densities against SciPy, in float32 and where plain formulas would cancel."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import multigammaln

from sip_numpyro.families.gaussian.whiteners import InverseWishart
from sip_numpyro.numerics import skew
from sip_numpyro.numerics.densities import log_negative_binomial, log_student_t
from sip_numpyro.numerics.intervals import Interval, log_box

from ..support import mixed_oracle


@pytest.mark.parametrize(("df", "size"), [(0.5, 1), (2.1, 3), (40.0, 30), (1e6, 2)])
def test_the_normaliser_of_an_inverse_wishart(df, size):
    """Among a million rows its terms reach 1e7, where float32 has no decimals left."""
    scale = (df * (np.eye(size) + 0.3) / np.e).astype(np.float32)
    known = df / 2 * (size * np.log(2) - np.linalg.slogdet(scale.astype(float))[1]) + multigammaln(
        df / 2, size
    )
    found = InverseWishart(scale[None], np.float32(df)).log_normalizer()
    assert float(found) == pytest.approx(known, abs=1e-4 + 1e-7 * df * size)


def test_the_negative_binomial_from_geometric_to_poisson_counts():
    mean, size, share = np.meshgrid([0.01, 1, 7, 300, 1e6], [0.05, 1, 20, 1e6], [0.001, 0.3, 0.7, 0.9999])
    law = stats.nbinom(size, size / (size + mean))
    counts = law.ppf(share)
    found = log_negative_binomial(*(jnp.asarray(x, float) for x in (counts, mean, size)))
    np.testing.assert_allclose(found, law.logpmf(counts), atol=2e-3)


@pytest.mark.parametrize("df", [0.5, 3.0, 1e5])
def test_student_t(df):
    x = np.array([[0.0, 0, 0], [1, -2, 0.5], [9, 4, 1]])
    found = log_student_t(jnp.asarray((x**2).sum(1)), jnp.asarray(df), 3)
    np.testing.assert_allclose(found, stats.multivariate_t(np.zeros(3), df=df).logpdf(x), atol=1e-4)


def test_normal_intervals_in_the_tails_and_when_narrow():
    lower, upper = np.array(
        [[-np.inf, np.inf], [-1, 2], [8, np.inf], [-40.5, -40], [1, 1.0001], [-np.inf, -20]]
    ).T
    lower, upper = lower.astype(np.float32).astype(float), upper.astype(np.float32).astype(float)
    interval, law = Interval.of(jnp.asarray(lower), jnp.asarray(upper)), stats.truncnorm(lower, upper)
    inside = law.median()
    np.testing.assert_allclose(interval.log_mass(), stats.norm.logpdf(inside) - law.logpdf(inside), atol=1e-3)
    np.testing.assert_allclose(interval.quantile(jnp.full(6, 0.5)), inside, atol=2e-4)
    np.testing.assert_allclose(interval.moments()[0], law.mean(), atol=0.01)


def test_the_probability_of_a_box():
    covariance = 0.5 + 0.5 * np.eye(4)
    law = stats.multivariate_normal(cov=covariance, seed=0)
    lower, upper = np.array([[-np.inf, -0.5], [-0.5, 0.5], [0.5, 1.5], [0.2, np.inf]]).T
    found = log_box(*map(jnp.asarray, (covariance, lower, upper)))
    assert found == pytest.approx(np.log(law.cdf(upper, lower_limit=lower)), abs=0.02)
    point = jnp.array([0.3, -1.0, 2.0, 0.0])
    assert log_box(jnp.asarray(covariance), point, point) == pytest.approx(law.logpdf(point), abs=1e-4)


@pytest.mark.parametrize("power", [0.02, 0.5])
def test_the_skew_transform_and_its_inverse(power):
    residual, lean = np.meshgrid([-3, -0.4, -0.001, 0.2, 30], [-2.2, -1e-5, 0.3, 2.2])
    found = skew.transform(jnp.asarray(residual), jnp.asarray(lean), power)
    np.testing.assert_allclose(found, mixed_oracle.straighten(residual, lean, power), rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(
        skew.inverse_transform(found.value, jnp.asarray(lean), power), residual, rtol=1e-3
    )
    assert skew.transform(jnp.array(1.5), jnp.array(0.0), power).value == pytest.approx(1.5)
