"""A fit that is stopped by its time limit, or by Ctrl-C, ends with something."""

import numpy as np
import pytest

import sip_numpyro as sip
from sip_numpyro import ConvergenceWarning
from sip_numpyro.cli import main
from sip_numpyro.fitting import chains, checkpoint, effort, runner
from sip_numpyro.fitting.chains import Chains

Y = sip.data.penguins()[0]


def stop_after(monkeypatch, num_draws):
    """The clock passes any deadline once the chains have kept this many draws."""
    rounds = chains.Chains.rounds

    def timed(self, diagnose, deadline):
        monkeypatch.setattr(chains, "monotonic", lambda: deadline + (self.kept >= num_draws) - 0.5)
        return rounds(self, diagnose, deadline)

    monkeypatch.setattr(chains.Chains, "rounds", timed)


def test_a_stopped_run_has_the_first_draws_and_goes_on_to_the_others(posterior, monkeypatch, tmp_path):
    run = {"checkpoint": tmp_path / "run.nc", "progress_bar": False}
    with pytest.warns(ConvergenceWarning) as caught:
        early = sip.fit(Y, time_limit=1e-3, **run)
    assert "ended the run in its warm-up" in str(caught[0].message) and early.partition().shape == (len(Y),)
    early.save(tmp_path / "early.nc")
    assert "ended the run in its warm-up" in " ".join(sip.load(tmp_path / "early.nc").summary().notes)

    with monkeypatch.context() as patch, pytest.warns(ConvergenceWarning) as caught:
        stop_after(patch, 50)
        later = (stopped := sip.fit(Y, time_limit=1000, **run)).to_arviz()["posterior"]["means"]
    assert 50 <= later.shape[1] < 1000 and f"the {later.shape[1]} draws a chain so far" in str(
        caught[0].message
    )
    with pytest.warns(ConvergenceWarning) as caught:
        merged = stopped.merged()
    assert "time limit ended" in str(caught[0].message) and str(caught[0].message) in merged.summary().notes
    np.testing.assert_array_equal(sip.fit(Y, **run).samples["means"], posterior.samples["means"])


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::sip_numpyro.ConvergenceWarning")
def test_a_run_that_is_stopped_on_subsamples_ends_there_and_goes_on(monkeypatch, tmp_path):
    y, lengths, stepper = sip.data.simulate(12_000)[0], [], runner.Runner.stepper
    y[::40, 0] = np.nan
    run = {
        "model": sip.SIPMixture(missing="impute"),
        "num_chains": 2,
        "sweeps_per_draw": 1,
        "num_samples": 10,
    }
    run["progress_bar"] = False

    def watched(self, tables, room):
        lengths.append(len(tables[0]))
        return stepper(self, tables, room)

    monkeypatch.setattr(runner.Runner, "stepper", watched)
    early = sip.fit(y, time_limit=1e-3, checkpoint=tmp_path / "run.nc", **run)
    assert (
        lengths == [1500]
        and early.partition().shape == (12_000,)
        and "in its warm-up" in str(early.summary())
    )
    with pytest.raises(ValueError, match="before it had seen all rows"):
        early.imputed()
    with monkeypatch.context() as patch:
        patch.setattr(chains, "monotonic", lambda: np.inf if 3000 in lengths else 0)
        sip.fit(y, time_limit=1000, checkpoint=tmp_path / "run.nc", **run)
    lengths.clear()
    resumed = sip.fit(y, checkpoint=tmp_path / "run.nc", **run)
    assert lengths == [3000, 6000, 12_000]
    np.testing.assert_array_equal(resumed.samples["means"], sip.fit(y, **run).samples["means"])


@pytest.mark.parametrize("limit", [0, -1.0, np.nan])
def test_a_limit_must_be_positive(limit):
    with pytest.raises(ValueError, match="time_limit must be finite and positive"):
        sip.fit(Y, time_limit=limit)


def test_the_progress_line_shows_r_hat_and_the_most_that_is_left(posterior, capsys):
    sip.fit(Y)
    assert "R-hat 1.0" in (shown := capsys.readouterr().err) and shown.rstrip().endswith("00:00 left]")
    assert "if the chains disagree" in shown


def test_the_time_that_is_left_allows_for_dearer_sweeps_and_for_the_diagnoses():
    chains = Chains.__new__(Chains)
    vars(chains).update(
        room=1000, num_samples=1000, done=600, seconds_per_sweep=0.01, seconds_per_diagnosis=2.0
    )
    chains.effort = effort.Effort(100, 1, 4, on_trial=True, hold=10)
    assert chains.seconds_left() == pytest.approx((5 + 2, 5 + 0.1 * (1000 + 750 * (2 + 4)) + 3 * 2))
    chains.effort = effort.Effort(100, 4, 4)
    assert chains.seconds_left() == pytest.approx((20, 20))


def test_the_most_work_that_is_left():
    assert effort.Effort(250, 2, 8, on_trial=True).most_sweeps_after_trial(1500) == 750 * (4 + 8) + 500 * 8
    assert effort.Effort(250, 8, 8).most_sweeps_after_trial(1500) == 0


@pytest.mark.extended
def test_the_same_command_resumes(monkeypatch, tmp_path, capsys):
    Y.to_csv(tmp_path / "in.csv", index=False)
    out, write = tmp_path / "out", checkpoint.Checkpoint.write_if_due
    command = ["fit", str(tmp_path / "in.csv"), "--out", str(out), "--quiet"]

    def write_and_stop(self):
        write(self)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "write_if_due", write_and_stop)
        assert main(command) == 130 and "the same command resumes it" in capsys.readouterr().err
    assert main([*command, "--seed", "1"]) == 1 and "another seed" in capsys.readouterr().err
    assert (
        main([*command, "--time-limit", "0.001"]) == 0
        and "The same command goes on" in capsys.readouterr().out
    )
    assert "Do not rely on this run" in (out / "report.html").read_text(encoding="utf-8")
    assert main(command) == 0 and not (out / "checkpoint.nc").exists()
    whole = sip.fit(Y, sip.load(out / "posterior.nc").model, progress_bar=False)
    np.testing.assert_array_equal(sip.load(out / "posterior.nc").samples["means"], whole.samples["means"])
    assert main(command) == 1 and "--overwrite" in capsys.readouterr().err
