import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAMS = Path(__file__).with_name("device_programs.py")


def outcomes_of(*commands):
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
        "cwd": Path(__file__).parents[2],
        "text": True,
        "env": {**environment, "JAX_PLATFORMS": "cpu"},
    }
    processes = [subprocess.Popen([sys.executable, *map(str, command)], **options) for command in commands]
    try:
        return [(process.communicate(timeout=900)[0], process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def run_together(*commands):
    for output, code in outcomes_of(*commands):
        assert code == 0, output[-4000:]


def on_loopback(program, *arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return [[PROGRAMS, program, port, rank, *arguments] for rank in (0, 1)]


@pytest.mark.extended
def test_the_penguins_on_parallel_chains():
    run_together([PROGRAMS, "penguins_in_parallel"])


@pytest.mark.extended
@pytest.mark.parametrize(
    "program",
    [
        "sharded_rows",
        pytest.param("gibbs_checks_the_data_in_parallel", marks=pytest.mark.slow),
        pytest.param("fit_follows_the_callers_settings", marks=pytest.mark.slow),
        "fit_of_uneven_rows_with_gaps_resumes",
        pytest.param("fit_shares_out_chains", marks=pytest.mark.slow),
        pytest.param("sharded_rows_with_a_shape_and_a_limit", marks=pytest.mark.slow),
        pytest.param("fit_of_sharded_rows_of_every_type", marks=pytest.mark.slow),
        pytest.param("known_labels_on_sharded_rows", marks=pytest.mark.slow),
    ],
)
def test_on_two_devices(program):
    run_together([PROGRAMS, program])


@pytest.mark.slow
def test_two_processes_on_loopback():
    run_together(*on_loopback("one_of_two_processes"))


@pytest.mark.extended
def test_a_process_dies_and_the_fit_resumes(tmp_path):
    path = tmp_path / "run.nc"
    (said, code), (_, killed) = outcomes_of(*on_loopback("fit_in_one_of_two_processes", path, "dies"))
    assert killed == 9 and code != 0 and "Another process of this fit has stopped" in said, said[-4000:]
    assert path.exists()
    run_together(*on_loopback("fit_in_one_of_two_processes", path, "resumes"))


def test_importing_starts_no_backend():
    program = """
from sip_numpyro import *
import jax
jax.config.update("jax_num_cpu_devices", 3)
assert jax.device_count() == 3 and not jax.config.jax_enable_x64
"""
    run_together(["-c", program])
