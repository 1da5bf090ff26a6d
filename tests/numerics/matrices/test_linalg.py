"""The factorisations that are written out, against float64 and LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sip_numpyro.numerics.matrices.bidiagonal import singular_values
from sip_numpyro.numerics.matrices.linalg import inverse_root, invert_lower


@pytest.mark.parametrize("path", ["cpu", "accelerator"])
@pytest.mark.parametrize("size", [1, 2, 3, 9, 33])
def test_inverse_roots_and_inverses(size, path, monkeypatch):
    monkeypatch.setenv("SIP_NUMPYRO_PATH", path)
    rows = np.random.default_rng(0).normal(size=(3, size, 2 * size + 2))
    matrices = rows @ rows.swapaxes(1, 2)
    root = np.linalg.cholesky(matrices)
    for found in (inverse_root(jnp.asarray(matrices)), invert_lower(jnp.asarray(root))):
        np.testing.assert_allclose(found, np.linalg.inv(root), atol=1e-5)
        assert not np.triu(found, 1).any()
    assert np.isnan(inverse_root(-jnp.asarray(matrices))).any((1, 2)).all()


def test_the_gradient_of_an_inverse_root():
    rows = jnp.asarray(np.random.default_rng(0).normal(size=(5, 12)))
    ours = jax.grad(lambda x: inverse_root(x @ x.T).sum())(rows)
    theirs = jax.grad(lambda x: jnp.linalg.inv(jnp.linalg.cholesky(x @ x.T)).sum())(rows)
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


def log_values(log_entries):
    """In float64, where LAPACK finds those of a bidiagonal matrix to full relative accuracy."""
    entries = np.exp(log_entries)
    return np.log(np.linalg.svd(np.diag(entries[::2]) + np.diag(entries[1::2], 1), compute_uv=False)[::-1])


@pytest.mark.parametrize("decades", [1, 6])
def test_tiny_singular_values_and_their_derivatives(decades):
    logs = -decades * np.log(10) * np.random.default_rng(0).random((30, 9))
    ours = jax.jit(lambda x: jnp.log(singular_values(jnp.exp(x))))
    expected = np.array([log_values(x) for x in logs])
    assert expected.min() < -2 * decades * np.log(10) / 1.2
    np.testing.assert_allclose(ours(logs), expected, atol=1e-5)
    slopes = [[(log_values(x + h) - log_values(x - h)) / 2e-5 for h in 1e-5 * np.eye(9)] for x in logs]
    np.testing.assert_allclose(jax.vmap(jax.jacrev(ours))(logs), np.swapaxes(slopes, 1, 2), atol=2e-3)
