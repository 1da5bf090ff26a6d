import os
import subprocess
import sys

import pandas as pd
import pytest

import sip_numpyro as sip


def command(folder, *arguments):
    environment = {**os.environ, "XDG_CACHE_HOME": str(folder / "cache"), "JAX_LOG_COMPILES": "1"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    call = [sys.executable, "-m", "sip_numpyro", *arguments]
    return subprocess.run(call, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.extended
def test_demo_then_a_file_of_the_same_shape(tmp_path):
    demo = command(tmp_path, "demo")
    assert "Found 3 clusters" in demo.stdout and "r_hat" in demo.stdout, demo.stderr[-2000:]
    assert [path.name for path in (tmp_path / "cache/sip_numpyro").iterdir()] == ["jax"]
    assert (tmp_path / "sip-demo.png").stat().st_size > 10_000

    y, species = sip.data.penguins()
    y.assign(**{"=note": "=1+1", "cluster": species}).to_csv(tmp_path / "in.csv", sep=";", decimal=",")
    run = command(tmp_path, "fit", "in.csv", "--out", "out")
    assert run.returncode == 0, run.stderr[-2000:]
    assert "Left out: column_1 (row numbers), =note (text), cluster (text)" in run.stdout
    hit = "cache hit for 'jit_advance_chains'"
    assert hit not in demo.stderr and hit in run.stderr
    rows = pd.read_csv(tmp_path / "out/clusters.csv")
    pd.testing.assert_frame_equal(rows[y.columns], y, check_dtype=False)
    assert (rows["'=note"] == "'=1+1").all() and rows["probability"].median() > 0.99
    assert rows["sip_cluster"].tolist() == sip.load(tmp_path / "out/posterior.nc").partition().tolist()

    written = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    again = command(tmp_path, "fit", "in.csv", "--out", "out")
    assert again.returncode == 1 and "--overwrite" in again.stderr and "Traceback" not in again.stderr
    assert len(written) == 6 and all(path.read_bytes() == content for path, content in written.items())
