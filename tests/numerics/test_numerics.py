"""Random variates, sums over rows, and fused loops."""

import re

import jax
import numpy as np
import pytest
from scipy import stats

from sip_numpyro.numerics import fusion
from sip_numpyro.numerics.densities import log_beta
from sip_numpyro.numerics.random_numbers import RandomNumbers
from sip_numpyro.numerics.rows import Rows, in_blocks

from ..support.monte_carlo import assert_mean

KEY = jax.random.key(0)


@pytest.mark.parametrize("shape", [0.01, 1.0, 7.5, 1e6])
def test_gamma_variates(shape):
    draws = jax.jit(lambda shapes: RandomNumbers(KEY, 100).log_gamma(shapes))(np.full(50_000, shape))
    for level in (0.01, 0.3, 0.7, 0.99):
        assert_mean(np.asarray(draws, float) < stats.loggamma(shape).ppf(level), level)


def test_sums_over_a_million_rows_hold_in_float32():
    rows = Rows.of(np.zeros((1_000_000, 1)))
    totals = rows.sum_by_label(np.full(rows.shape, 0.1), np.where(rows.valid, 1, -1), 2, 2)
    np.testing.assert_allclose(totals, [0, 100_000], rtol=1e-5)


def test_noise_that_runs_out_never_repeats_itself():
    def draw(key):
        rng = RandomNumbers(key, 8)
        uniforms = [rng.uniform(count) for count in (5, 5, 20, 3, 8)]
        return (
            jax.numpy.concatenate(uniforms),
            jax.random.key_data(rng.key(20)),
            jax.random.key_data(rng.key(20)),
        )

    uniform, *keys = jax.jit(draw)(KEY)
    assert len(set(uniform.tolist())) == 41 and len(set(np.ravel(keys))) == 80


def test_each_block_of_rows_has_uniforms_of_its_own():
    rows = Rows(in_blocks(np.zeros((2048, 1)), 4), np.int32(1500), 2048)
    uniform = np.asarray(rows.uniform(KEY, 2))[:, :3].reshape(6, -1)
    assert np.abs(np.corrcoef(uniform) - np.eye(6)).max() < 4.5 / 512**0.5
    assert_mean(uniform.ravel() < 0.3, 0.3)


@pytest.mark.parametrize("shapes", [(0.3, 2.0), (1.0, 1.0), (40.0, 7.0), (3e4, 7e4)])
def test_the_beta_density(shapes):
    share = stats.beta(*shapes).ppf(0.2)
    found = log_beta(jax.numpy.log(np.array([share, 1 - share])), jax.numpy.array(shapes))
    assert found == pytest.approx(stats.beta(*shapes).logpdf(share), abs=1e-4 + 2e-7 * sum(shapes))


def compiled_loop():
    """A loop and some work around it. By itself XLA would at most make one kernel of the loop."""

    def loop(x, count):
        return jax.numpy.sin(jax.lax.fori_loop(0, count, lambda lap, x: x[::-1] + lap, x))

    arguments = np.random.default_rng(0).random(100, np.float32), np.int32(5)
    compiled = jax.jit(lambda *given: fusion.fused(loop, *given)).lower(*arguments).compile()
    entry = compiled.as_text().partition("ENTRY")[2]
    return not re.search(r" (fusion|while|sine)\(", entry), np.asarray(compiled(*arguments))


def test_xla_heeds_the_fusion_attribute_and_the_loops_work_without_it(monkeypatch):
    """If only the first assertion fails, the sampler is still right, but far slower on few rows."""
    is_one_kernel, result = compiled_loop()
    assert is_one_kernel
    monkeypatch.setattr(fusion, "set_xla_metadata", lambda value, **_: value)
    assert not compiled_loop()[0]
    monkeypatch.setattr(fusion, "set_xla_metadata", None)
    np.testing.assert_allclose(compiled_loop()[1], result, rtol=1e-6)
