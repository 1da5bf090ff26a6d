"""Saving: what happens to the file that was there, and to sites with awkward names."""

import os
import stat
import subprocess
import sys

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import sip_numpyro as sip
from sip_numpyro.system import files
from sip_numpyro.tables.table import Table

from ...released.runs import SHORT, Y
from ...released.test_files import FORMAT_1
from ...support.models import FAMILIES, posterior_of

AWKWARD = [
    "component",
    "component_",
    "chain",
    "draw",
    "column",
    "a/b",
    "a_b",
    "a_b_dim_1",
    ".",
    "",
    "log_rows",
]
short_run = pytest.mark.filterwarnings("ignore:The chains disagree", "ignore:The effective sample size")


@pytest.fixture(scope="module")
def posterior():
    return sip.load(FORMAT_1 / "default_posterior.nc")


@pytest.mark.skipif(os.name == "nt", reason="modes and links are POSIX's")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_keeps_the_mode_and_the_link(posterior, mode, tmp_path):
    target, link = tmp_path / "private.nc", tmp_path / "link.nc"
    target.touch()
    target.chmod(mode)
    link.symlink_to(target)
    with files.replacing(link) as draft:
        draft.touch()
        assert stat.S_IMODE(draft.parent.stat().st_mode) == 0o700
    posterior.save(link)
    assert link.is_symlink() and stat.S_IMODE(target.stat().st_mode) == mode
    np.testing.assert_array_equal(sip.load(target).samples["gamma"], posterior.samples["gamma"])


@pytest.fixture
def held_open(monkeypatch):
    """As on Windows: while this list has entries, each attempt to replace a file takes one and fails."""
    refusals, replace = [], os.replace

    def refuse(source, target):
        if refusals and str(target).endswith(".nc"):
            raise refusals.pop()
        replace(source, target)

    monkeypatch.setattr(os, "replace", refuse)
    return refusals


def test_a_file_that_is_held_open(posterior, held_open, tmp_path):
    path = tmp_path / "fit.nc"
    path.write_text("old")
    held_open += [PermissionError()]
    with pytest.raises(PermissionError, match="holds it open"):
        posterior.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
    posterior.save(path)
    assert not held_open and len(sip.load(path).data) == 342


@short_run
def test_a_checkpoint_that_is_held_open_does_not_end_the_run(held_open, tmp_path):
    held_open += [PermissionError()]
    with pytest.warns(UserWarning, match="checkpoint was not updated|chains disagree|sample size") as caught:
        assert len(sip.fit(Y, checkpoint=tmp_path / "run.nc", **SHORT).samples["gamma"]) == 40
    assert "checkpoint was not updated" in str(caught[0].message)


def test_sites_of_any_name_survive(tmp_path):
    rng = np.random.default_rng(0)
    sites = {name: rng.random((1, 5, 3, 2)) for name in ("means", *AWKWARD)} | {"weights": np.ones((1, 5, 3))}
    sites["num_clusters"] = np.ones((1, 5), int)
    posterior_of(sites, Table(np.zeros((4, 2))), sip.SIPMixture(**FAMILIES["custom"])).save(
        tmp_path / "fit.nc"
    )
    loaded = sip.load(tmp_path / "fit.nc")
    np.testing.assert_equal(loaded.samples, {name: value[0] for name, value in sites.items()})
    assert len(loaded.to_arviz()["posterior"].data_vars) == len(sites)


@short_run
@pytest.mark.extended
def test_sites_of_any_name_survive_a_checkpoint(tmp_path):
    def prior():
        for name in ("a/b", "component", "weights_axis_0"):
            numpyro.sample(name, dist.Normal())

    model = sip.SIPMixture(num_components=2, family=sip.Family(lambda mean, _: dist.Normal(mean), prior))
    first, second = (sip.fit(np.arange(9), model, checkpoint=tmp_path / "run.nc", **SHORT) for _ in range(2))
    np.testing.assert_equal(second.samples, first.samples)


FULL_DISK = """
import resource, signal, sys
import sip_numpyro as sip

posterior = sip.load(sys.argv[1])
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
posterior.save(sys.argv[1])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_leaves_the_earlier_file_whole(posterior, tmp_path):
    posterior.save(path := tmp_path / "a.nc")
    before = path.read_bytes()
    result = subprocess.run([sys.executable, "-c", FULL_DISK, path], capture_output=True, text=True)
    assert result.returncode == 1 and "OSError" in result.stderr and "Make room" in result.stderr
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("package", ["h5netcdf", "h5py"])
def test_a_missing_package_is_named(posterior, package, tmp_path, monkeypatch):
    posterior.save(path := tmp_path / "a.nc")
    monkeypatch.setitem(sys.modules, package, None)
    for use in (sip.load, posterior.save, lambda path: sip.fit(posterior.data, checkpoint=path)):
        with pytest.raises(ImportError, match=f"pip install {package}"):
            use(path)
