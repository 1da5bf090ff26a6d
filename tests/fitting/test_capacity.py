"""The default capacity grows when it binds, and a stated one stays."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import sip_numpyro as sip
from sip_numpyro import CapacityWarning
from sip_numpyro.fitting import capacity, checkpoint, memory

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree", "ignore:The effective sample size")
RUN = {"num_chains": 2, "num_warmup": 300, "num_samples": 100, "sweeps_per_draw": 1, "progress_bar": False}


def groups(count, each=40):
    rng, labels = np.random.default_rng(0), np.arange(count * each) % count
    return 20 * rng.normal(size=(count, 4))[labels] + rng.normal(size=(len(labels), 4)), labels


def assert_same_partition(found, truth):
    assert len(set(zip(found, truth, strict=True))) == found.max() + 1 == truth.max() + 1


@pytest.mark.parametrize(
    ("settings", "larger"),
    [
        ({}, [60, 120]),
        ({"max_components": 20}, []),
        ({"num_components": 30}, []),
        ({"num_components": dist.DiscreteUniform(1, 20)}, []),
        ({"num_components": dist.DiscreteUniform(1, 40)}, [60]),
    ],
)
def test_only_a_default_that_cuts_the_prior_short_can_grow(settings, larger):
    assert capacity.larger_capacities(sip.SIPMixture(**settings)) == larger


@pytest.mark.extended
def test_thirty_five_clusters_under_the_defaults_and_after_a_stop(tmp_path, monkeypatch):
    y, truth = groups(35)
    posterior = sip.fit(y, **RUN)
    assert_same_partition(posterior.partition(), truth)
    assert posterior.model.max_components == posterior.samples["weights"].shape[1] == 60
    posterior.save(tmp_path / "fit.nc")
    assert sip.load(tmp_path / "fit.nc").model.max_components == 60

    monkeypatch.setattr(checkpoint, "MIN_SECONDS_BETWEEN", 0)
    sip.fit(y, checkpoint=tmp_path / "run.nc", **{**RUN, "num_samples": 50})
    resumed = sip.fit(y, checkpoint=tmp_path / "run.nc", **RUN)
    jax.tree.map(np.testing.assert_array_equal, resumed.samples, posterior.samples)


@pytest.mark.extended
def test_a_stated_capacity_is_kept_and_so_is_the_default_without_memory_for_more(monkeypatch):
    y = groups(35)[0]
    with pytest.warns(CapacityWarning, match="max_components=20"):
        stated = sip.fit(y, sip.SIPMixture(max_components=20), **RUN)

    def check_room(sizes, *_):
        if sizes["weights"] > 20 * 4:
            raise MemoryError
        return 0

    monkeypatch.setattr(memory, "check_room_for_draws", check_room)
    with pytest.warns(CapacityWarning, match="max_components=20"):
        jax.tree.map(np.testing.assert_array_equal, sip.fit(y, **RUN).samples, stated.samples)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:cov_scale presses on the lower bound")  # the groups are tight on purpose
def test_fifty_clusters_in_a_long_table():
    y, truth = groups(50, 200)
    assert_same_partition(sip.fit(y, progress_bar=False).partition(), truth)
