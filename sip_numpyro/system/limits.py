"""The memory and the cores that this process may use, which in a container or a job are not the host's."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

MEMBERSHIPS = Path("/proc/self/cgroup")
CONTROL_GROUPS = Path("/sys/fs/cgroup")
# The limit, the use, and the part of the use that is only cache, under versions 2 and 1 of Linux's groups.
MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of its ancestors, each of which may set a limit."""
    with contextlib.suppress(OSError):
        for line in MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                root = CONTROL_GROUPS / controller if controllers else CONTROL_GROUPS
                yield from (root / group for group in (own, *own.parents))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _numbers(*paths: Path) -> list[int]:
    """An absent limit reads "max" or -1, and is left out."""
    return [int(word) for path in paths for word in _words(path) if word.isdigit()]


def available_memory() -> int:
    """In bytes."""
    process, bounds = psutil.Process(), [psutil.virtual_memory().available]
    for group in _groups("memory"):
        words = _words(group / "memory.stat")
        stats = dict(zip(words[::2], words[1::2], strict=False))
        for limit, use, cache in MEMORY_FILES:
            if len(found := _numbers(group / limit, group / use)) == 2:
                bounds.append(found[0] - found[1] + int(stats.get(cache, 0)))
    if hasattr(process, "rlimit") and (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        bounds.append(address_space - process.memory_info().vms)
    if (megabytes := os.environ.get("SLURM_MEM_PER_NODE", "")).isdigit() and int(megabytes):
        bounds.append(int(megabytes) * 2**20 - process.memory_info().rss)
    return max(min(bounds), 0)


def available_cores() -> int:
    bounds = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _groups("cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            if len(found := _numbers(*(group / name for name in files))) == 2:
                bounds.append(math.ceil(found[0] / found[1]))
    if (cores := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdigit():
        bounds.append(int(cores))
    return max(min(bounds), 1)
