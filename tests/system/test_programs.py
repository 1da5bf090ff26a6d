"""Compiled programs serve other tables and other processes, and never a model that they were not made for."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import sip_numpyro as sip
from sip_numpyro.fitting import compiled
from sip_numpyro.model.binding import prior_of
from sip_numpyro.system import programs

from ..sampler.test_devices import run_together

SHORT = {"num_chains": 2, "num_warmup": 20, "num_samples": 20, "progress_bar": False}


@pytest.mark.filterwarnings("ignore:The chains disagree", "ignore:The effective sample size")
def test_a_table_of_similar_length_compiles_nothing(posterior, compilations):
    draws = sip.fit(sip.data.penguins()[0][:300], **SHORT).samples
    assert not compilations and draws["allocations"].shape == (40, 300) and draws["allocations"].min() == 0


def test_buckets_waste_little():
    counts = np.unique(np.geomspace(128, 1e7, 500).astype(int))
    waste = np.array([compiled.bucket(count) for count in counts]) / counts
    assert waste.min() >= 1 and waste.max() < 1.5 and waste[counts > 4096].max() <= 1.125


def test_a_new_process_loads_the_program(posterior):
    program = f"""
import jax, sip_numpyro as sip
seen = []
jax.monitoring.register_event_duration_secs_listener(lambda *_, fun_name="", **__: seen.append(fun_name))
gamma = sip.fit(sip.data.penguins()[0], progress_bar=False).samples["gamma"]
assert seen and not any("advance_many" in name for name in seen)
assert gamma[-1] == {float(posterior.samples["gamma"][-1])}
"""
    run_together(["-c", program])


def test_hyperpriors_of_the_same_shape_are_told_apart():
    def identity(gamma):
        return compiled.identity_of(prior_of(sip.SIPMixture(gamma=gamma), 2))

    assert identity(dist.HalfNormal(1.0)) == identity(dist.HalfNormal(2.0)) != identity(dist.HalfCauchy(1.0))


@pytest.mark.parametrize("damage", [lambda content: content[:-9], lambda content: b""])
def test_a_damaged_program_is_compiled_again(damage, tmp_path, monkeypatch, request):
    def factor(x):
        return jnp.abs(jnp.linalg.cholesky(x))

    # JAX's own cache holds even this small program, as it holds the real ones.
    setting = "jax_persistent_cache_min_compile_time_secs"
    request.addfinalizer(partial(jax.config.update, setting, jax.config.values[setting]))
    jax.config.update(setting, 0.0)
    monkeypatch.setattr(programs, "cache_folder", lambda: tmp_path)
    for spoil in (damage, bytes, bytes):  # written, written again, read
        monkeypatch.setattr(programs, "_loaded", {})
        x = 4 * jnp.eye(2)
        np.testing.assert_array_equal(programs.Program(factor, (x,), x, "test").finish()(x), 2 * np.eye(2))
        (path,) = tmp_path.iterdir()
        path.write_bytes(spoil(path.read_bytes()))


def test_a_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "_chosen_folder", lambda: tmp_path)
    assert programs.cache_folder() == tmp_path
    tmp_path.chmod(0o777)
    assert programs.cache_folder() is None


def test_only_the_latest_programs_stay_loaded(monkeypatch):
    monkeypatch.setattr(programs, "_loaded", {})
    monkeypatch.setattr(programs, "MOST_LOADED", 2)
    for length in (1, 2, 3):
        x = jnp.ones(length)
        assert programs.Program(lambda x: 2 * x, (x,), x, "double").finish()(x).sum() == 2 * length
    assert len(programs._loaded) == 2  # noqa: SLF001
