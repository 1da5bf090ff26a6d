"""Compiled programs serve other tables and other processes, and never a model that they were not made for."""

import gc
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import sip_numpyro as sip
from sip_numpyro.fitting.compiled import MOST_LOADED, compile_in
from sip_numpyro.numerics.rows import padded_length

from ..sampler.test_devices import run_together

SHORT = {"num_chains": 2, "num_warmup": 20, "num_samples": 20, "progress_bar": False}


@pytest.mark.filterwarnings("ignore:The chains disagree", "ignore:The effective sample size")
def test_a_table_of_another_length_compiles_nothing(posterior, compilations):
    draws = sip.fit(sip.data.penguins()[0][:130], **SHORT).samples
    assert not compilations and draws["allocations"].shape == (40, 130) and draws["allocations"].min() == 0


def test_few_programs_serve_all_lengths_and_long_tables_waste_little():
    counts = np.unique(np.geomspace(1, 1e7, 500).astype(int))
    lengths = np.array(list(map(padded_length, counts)))
    assert (lengths >= counts).all() and (lengths / counts)[counts > 2**15].max() <= 1.125
    assert len(set(lengths[counts <= 1000])) == 1 and len(set(lengths[counts <= 30_000])) == 6


LATER_PROCESS = """
import sys, jax, numpyro, sip_numpyro as sip
sip.fit
assert jax.config.values["jax_compilation_cache_dir"] is None
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("/cache_hits")))
model = sip.SIPMixture(num_components=2, gamma=0.0, cov_scale=1.0)
kernel = sip.SIPKernel(model, moves="paper")
mcmc = numpyro.infer.MCMC(kernel, num_warmup=5, num_samples=5, progress_bar=False)
mcmc.run(jax.random.key(0), [0.1, 0.2, 3.0, 3.5])
assert any(hits) == (sys.argv[1] == "later")
"""


@pytest.mark.extended
@pytest.mark.skipif(sys.platform != "linux", reason="other systems have another folder for caches")
def test_a_later_process_finds_the_programs_in_a_private_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    for occasion in ("first", "later"):
        run_together(["-c", LATER_PROCESS, occasion])
    assert (tmp_path / "sip_numpyro/jax").stat().st_mode & 0o077 == 0


def test_only_the_latest_programs_stay_loaded():
    def double(x):
        return 2 * x

    def program(length):
        with ThreadPoolExecutor(1) as pool:
            return compile_in(pool, double, (jnp.ones(length),), {"xla_an_option_that_has_gone": True})()

    assert program(1)(jnp.ones(1))[0] == 2
    backend, counts = jax.devices()[0].client, []
    for batch in range(2):
        for length in range(MOST_LOADED):
            program(2 + batch * MOST_LOADED + length)
        gc.collect()
        counts.append(sum("double" in x.hlo_modules()[0].name for x in backend.live_executables()))
    assert counts == [MOST_LOADED] * 2


@pytest.mark.filterwarnings("ignore:The chains disagree", "ignore:The effective sample size")
@pytest.mark.extended
def test_a_users_hyperprior_is_never_taken_for_another():
    def mean_gamma(centre):
        def log_prob(self, value):
            return dist.LogNormal(np.log(centre), 0.1).log_prob(value)

        prior = type("Centred", (dist.HalfNormal,), {"log_prob": log_prob})(1.0)
        model = sip.SIPMixture(gamma=prior, num_components=2, cov_scale=1.0)
        run = {**SHORT, "num_warmup": 300, "moves": "paper"}
        return sip.fit([0.1, 0.2, 3.0, 3.5], model, **run).samples["gamma"].mean()

    np.testing.assert_allclose([mean_gamma(1), mean_gamma(5)], [1, 5], rtol=0.3)
