"""Lists and draws of indices, which both paths must give alike."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sip_numpyro.numerics.selection import draw_index, entries, shuffled_where

each_path = pytest.mark.parametrize("path", ["cpu", "accelerator"])


def shuffled(mask, count, uniforms):
    indices, size = shuffled_where(
        lambda index: entries(jnp.asarray(mask), index), count, len(mask), uniforms
    )
    return np.asarray(indices)[: int(size)].tolist()


@each_path
@pytest.mark.parametrize("count", [1, 2, 64, 65, 100])
def test_a_subset_keeps_the_order_of_the_whole(count, path, monkeypatch):
    rng = np.random.default_rng(count)
    mask, uniforms = rng.random(100) < 0.4, jnp.asarray(rng.random(3))
    whole = shuffled(np.ones(100, bool), count, uniforms)
    assert sorted(whole) == list(range(count)) and (count < 3 or whole != sorted(whole))
    monkeypatch.setenv("SIP_NUMPYRO_PATH", path)
    assert shuffled(mask, count, uniforms) == [index for index in whole if mask[index]]


@each_path
def test_each_index_gets_its_share_of_the_uniforms(path, monkeypatch):
    monkeypatch.setenv("SIP_NUMPYRO_PATH", path)
    weights = jnp.array([0, 3, 0, 1, 6, 0, 99], jnp.int32)
    draw = jax.vmap(lambda uniform: draw_index(lambda index: entries(weights, index), 6, 7, uniform))
    indices, totals = draw((jnp.arange(10) + 0.5) / 10)
    assert np.bincount(indices).tolist() == [0, 3, 0, 1, 6] and set(totals.tolist()) == {10}
