"""Compiled programs serve other tables and other processes, and never a model that they were not made for."""

import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import sip_numpyro as sip
from sip_numpyro.fitting import compiled
from sip_numpyro.model.binding import prior_of
from sip_numpyro.numerics.rows import padded_length
from sip_numpyro.system import files, programs
from sip_numpyro.system.optional import optional

from ..sampler.test_devices import run_together

SHORT = {"num_chains": 2, "num_warmup": 20, "num_samples": 20, "progress_bar": False}
PENGUINS = str(Path(sip.__file__).parent / "data/penguins.csv")


@pytest.mark.filterwarnings("ignore:The chains disagree", "ignore:The effective sample size")
def test_a_table_of_another_length_compiles_nothing(posterior, compilations):
    draws = sip.fit(sip.data.penguins()[0][:130], **SHORT).samples
    assert not compilations and draws["allocations"].shape == (40, 130) and draws["allocations"].min() == 0


def test_few_programs_serve_all_lengths_and_long_tables_waste_little():
    counts = np.unique(np.geomspace(1, 1e7, 500).astype(int))
    lengths = np.array(list(map(padded_length, counts)))
    assert (lengths >= counts).all() and (lengths / counts)[counts > 2**15].max() <= 1.125
    assert len(set(lengths[counts <= 1000])) == 1 and len(set(lengths[counts <= 30_000])) == 6


def test_a_new_process_loads_the_program(posterior):
    program = f"""
import jax, sip_numpyro as sip
seen = []
jax.monitoring.register_event_duration_secs_listener(lambda *_, fun_name="", **__: seen.append(fun_name))
gamma = sip.fit(sip.data.penguins()[0], progress_bar=False).samples["gamma"]
assert seen and not any("advance_chains" in name for name in seen)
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


def test_a_users_hyperprior_is_never_taken_for_another():
    def centred_at(centre):
        log_prob = jax.jit(
            lambda value: dist.LogNormal(np.log(centre), 0.1).log_prob(value[..., None]).sum(-1)
        )
        return type("Centred", (dist.HalfNormal,), {"log_prob": lambda self, value: log_prob(value)})(1.0)

    first, second = (
        compiled.identity_of(prior_of(sip.SIPMixture(gamma=centred_at(np.full(2, centre))), 2))
        for centre in (1, 5)
    )
    assert first is None and second is None
    assert compiled.identity_of(prior_of(sip.SIPMixture(gamma=dist.LogNormal(0.0, 1.0)), 2)) is not None


UPGRADE = """
import pathlib, sys, jax.numpy as jnp, sip_numpyro
from sip_numpyro.system import programs
source = pathlib.Path(sip_numpyro.__file__)
if sys.argv[1] == "old":
    source.write_text(source.read_text() + "# upgraded\\n")
x, factor = jnp.ones(2), {"old": 2, "new": 3}[sys.argv[1]]
assert programs.Program(lambda x: factor * x, (x,), x, "the same").finish()(x)[0] == factor
"""


def test_code_that_outlives_an_upgrade_is_not_stored_under_the_new_key(tmp_path):
    shutil.copytree(
        Path(sip.__file__).parent, tmp_path / "sip_numpyro", ignore=shutil.ignore_patterns("*.pyc")
    )
    for release in ("old", "new"):
        subprocess.run([sys.executable, "-c", UPGRADE, release], cwd=tmp_path, check=True)


LINKING = """
import jax, jax.numpy as jnp
from sip_numpyro.system import programs
x = 4 * jnp.eye(2)
# As if the first program had been loaded for a GPU.
real = jax.jit
jax.jit = lambda *_: type("Stub", (), {"lower": lambda *_: None})()
jax.device_put, put = (lambda *_: None), jax.device_put
programs._link_linear_algebra("a GPU")
jax.jit, jax.device_put = real, put
assert programs.Program(jnp.linalg.cholesky, (x,), x, "linking").finish()(x)[0, 0] == 2
"""


def test_lapack_is_linked_for_each_device():
    for _ in ("compiled", "loaded"):
        run_together(["-c", LINKING])


def test_a_program_leaves_nothing_in_the_cache_of_jax(request):
    setting = "jax_persistent_cache_min_compile_time_secs"
    request.addfinalizer(partial(jax.config.update, setting, jax.config.values[setting]))
    jax.config.update(setting, 0.0)

    def unfindable(x):
        return 7 * x

    programs.Program(unfindable, (x := jnp.ones(2),), x, "unfindable").finish()
    assert not list(Path(jax.config.values["jax_compilation_cache_dir"]).glob("*unfindable*"))


FORKING = """
import multiprocessing, sip_numpyro as sip
y = sip.data.penguins()[0]
model = sip.SIPMixture()
def work(size):
    try:
        sip.fit(y, sip.SIPMixture(num_components=sip.ShiftedPoisson(size)) if size else model)
    except RuntimeError as error:
        return "spawn" in str(error)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.map_async(work, [0, 2.0]).get(60) == [True, True]
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_worker_gets_an_error_and_does_not_hang():
    run_together(["-c", FORKING])


KILLED = """
import os, pathlib, sys
from sip_numpyro.system import files
with files.replacing(pathlib.Path(sys.argv[1])) as draft:
    draft.write_text("half")
    os._exit(0)
"""


def test_the_draft_of_a_killed_write_is_removed_and_a_live_one_is_not(tmp_path):
    run_together(["-c", KILLED, tmp_path / "run[1].nc"])
    (tmp_path / ".run[1].nc.0123abcd.partial").touch()
    assert len(list(tmp_path.iterdir())) == 2
    with files.replacing(tmp_path / "run[1].nc") as draft:
        draft.write_text("whole")
        files.remove_abandoned_drafts(tmp_path)
        assert list(tmp_path.iterdir()) == [draft]


@pytest.mark.parametrize("name", ["serialize_executable", "_least_cached_seconds"])
def test_a_program_runs_without_jaxs_private_names_and_unknown_options(name, tmp_path, monkeypatch):
    assert optional("jax._src.gone") is None and optional("jax._src.config:gone") is None
    monkeypatch.setattr(programs, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(programs, name, None)
    x = jnp.ones(2)
    program = programs.Program(lambda x: 5 * x, (x,), x, name, {"xla_an_option_that_has_gone": True})
    assert program.finish()(x)[0] == 5 and not list(tmp_path.iterdir())


@pytest.mark.parametrize("words", [["--help"], [PENGUINS, "--dry-run", "--auto", "--transforms", "log"]])
def test_the_commands_help_and_its_dry_run_need_no_jax(words):
    program = f"""
import sys
from sip_numpyro.cli import main
try:
    assert not main(["fit", *{words}])
finally:
    assert "jax" not in sys.modules
"""
    run_together(["-c", program])
