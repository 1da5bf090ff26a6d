import gc
import importlib
import os
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import sip_numpyro as sip

os.environ.setdefault("MPLBACKEND", "Agg")
# Each worker and subprocess would take three quarters of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def pytest_configure(config):
    """Workers and subprocesses of one run share their compilations."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart():
    """ArviZ 0.23 writes a file on its first import of a day, and workers that do so at once collide."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        importlib.import_module("arviz")


def pytest_collection_modifyitems(items):
    """Many extended tests fit tight or nearly collinear groups on purpose, to test something else."""
    for item in items:
        if item.get_closest_marker("extended"):
            item.add_marker(pytest.mark.filterwarnings("ignore:cov_scale presses on the lower bound"))


@pytest.fixture(autouse=True)
def docstring_names(doctest_namespace):
    doctest_namespace.update(sip=sip, jax=jax, np=np, numpyro=numpyro, dist=dist)


@pytest.fixture(autouse=True)
def room_for_programs():
    """JAX keeps all that it compiles, and a long run would pass Linux's limit of 65,530 memory maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture
def accelerator_path(monkeypatch):
    monkeypatch.setenv("SIP_NUMPYRO_PATH", "accelerator")


@pytest.fixture
def compilations():
    """A list that grows each time the sampler's loop is compiled, or read from JAX's cache."""
    found = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration") and "advance_chains" in fun_name:
            found.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)
