import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAMS = Path(__file__).with_name("device_programs.py")


def run_together(*commands):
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
        for process in processes:
            output = process.communicate(timeout=900)[0]
            assert process.returncode == 0, output[-4000:]
    finally:
        for process in processes:
            process.kill()


def test_the_penguins_on_parallel_chains():
    run_together([PROGRAMS, "penguins_in_parallel"])


@pytest.mark.extended
@pytest.mark.parametrize(
    "program",
    [
        "sharded_rows",
        "gibbs_checks_the_data_in_parallel",
        "fit_follows_the_callers_settings",
        "sharded_rows_with_a_shape_and_a_limit",
    ],
)
def test_on_two_devices(program):
    run_together([PROGRAMS, program])


@pytest.mark.extended
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    run_together(*([PROGRAMS, "one_of_two_processes", port, rank] for rank in (0, 1)))


def test_importing_starts_no_backend():
    program = (
        "import sip_numpyro, jax; jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count() == 3"
    )
    run_together(["-c", program + " and not jax.config.jax_enable_x64"])
