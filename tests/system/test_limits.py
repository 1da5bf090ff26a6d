"""A container's and a job's limits, as files and variables that the test lays out."""

import pytest

import sip_numpyro as sip
from sip_numpyro.system import limits

VERSION_2 = {
    "memberships": "0::/job/step",
    "job/memory.max": "30000000",
    "job/memory.current": "25000000",
    "job/memory.stat": "anon 1\ninactive_file 5000000",
    "job/cpu.max": "50000 100000",
    "job/step/memory.max": "max",
    "job/step/memory.current": "1",
    "job/step/cpu.max": "max 100000",
}
# Inside a container, the group that the process is said to be in is the root of what it sees.
VERSION_1 = {
    "memberships": "4:memory:/docker/1\n2:cpu,cpuacct:/docker/1",
    "memory/memory.limit_in_bytes": "30000000",
    "memory/memory.usage_in_bytes": "20000000",
    "cpu/cpu.cfs_quota_us": "100000",
    "cpu/cpu.cfs_period_us": "100000",
}


@pytest.mark.parametrize("contents", [VERSION_2, VERSION_1])
def test_control_groups(contents, tmp_path, monkeypatch):
    for name, text in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr(limits, "CONTROL_GROUPS", tmp_path)
    assert (limits.available_memory(), limits.available_cores()) == (10_000_000, 1)
    with pytest.raises(MemoryError, match="Lower num_samples"):
        sip.fit(sip.data.penguins()[0])


def test_a_batch_job(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert (limits.available_memory(), limits.available_cores()) == (0, 1)
