"""The check of an installation."""

import numpy as np
import pytest

from sip_numpyro.cli import check, check_cases, main

from ..support.models import SMALL_CASES


def test_the_known_value_is_the_reference():
    assert SMALL_CASES[0]["y"] == check_cases.FIVE_ROWS
    np.testing.assert_array_equal(check_cases.KNOWN_SHARES, SMALL_CASES[0]["posterior"]["p_clusters"][:3])


@pytest.mark.parametrize("error", [0.2, np.nan])
def test_a_wrong_result_fails_the_command(error, monkeypatch, capsys):
    cases = [lambda _: check.Finding("count", 0.0, 0.1), lambda _: check.Finding("covariance", error, 0.1)]
    monkeypatch.setattr(check, "CASES", cases)
    monkeypatch.setattr(check, "timed_fit", lambda *_: check.Finding("timed", 0.0, 0.1))
    assert main(["check"]) == 1
    out, err = capsys.readouterr()
    assert "Device 0" in out and "FAILED covariance" in out and "wrong results" in err


def test_groups_that_were_not_found_or_wrong_means_fail():
    rng, truth = np.random.default_rng(0), np.array([[0.0], [9.0]])
    draws = {
        "allocations": np.tile(1 - check_cases.GROUP, (50, 1)),
        "means": truth[::-1] + 0.1 * rng.normal(size=(50, 2, 1)),
    }
    assert check_cases._means_of_groups("", draws, truth).passed  # noqa: SLF001
    for wrong in ({"allocations": 0 * draws["allocations"]}, {"means": draws["means"] + 0.6}):
        assert not check_cases._means_of_groups("", draws | wrong, truth).passed  # noqa: SLF001


@pytest.mark.slow
@pytest.mark.parametrize("path", ["cpu", "accelerator"])
def test_this_installation_passes(path, monkeypatch, capsys):
    monkeypatch.setenv("SIP_NUMPYRO_PATH", path)
    assert main(["check", "--rows", "10000"]) == 0
    out = capsys.readouterr().out
    assert f"its {path} path" in out.lower() and out.count("\nok ") == 11 and "s once compiled" in out
