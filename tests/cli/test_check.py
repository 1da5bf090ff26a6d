"""The check of an installation."""

import numpy as np
import pytest

from sip_numpyro.cli import check, main

from ..support.models import SMALL_CASES


def test_the_known_value_is_the_reference():
    assert SMALL_CASES[0]["y"] == check.FIVE_ROWS
    np.testing.assert_array_equal(check.KNOWN_SHARES, SMALL_CASES[0]["posterior"]["p_clusters"][:3])


@pytest.mark.parametrize("error", [0.2, np.nan])
def test_a_wrong_result_fails_the_command(error, monkeypatch, capsys):
    for name, found in {
        "count_of_five_rows": 0.0,
        "covariance_in_six_columns": error,
        "timed_fit": 0.0,
    }.items():
        monkeypatch.setattr(check, name, lambda *_, name=name, found=found: check.Finding(name, found, 0.1))
    assert main(["check"]) == 1
    out, err = capsys.readouterr()
    assert "Device 0" in out and "FAILED covariance" in out and "wrong results" in err


@pytest.mark.slow
@pytest.mark.parametrize("path", ["cpu", "accelerator"])
def test_this_installation_passes(path, monkeypatch, capsys):
    monkeypatch.setenv("SIP_NUMPYRO_PATH", path)
    assert main(["check", "--rows", "10000"]) == 0
    out = capsys.readouterr().out
    assert f"its {path} path" in out.lower() and out.count("\nok ") == 3 and "s once compiled" in out
