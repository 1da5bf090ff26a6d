"""The command answers quickly where it needs no sampler."""

from pathlib import Path

import pytest

import sip_numpyro as sip

from ..sampler.test_devices import run_together

PENGUINS = str(Path(sip.__file__).parent / "data/penguins.csv")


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
