"""The cores and memory that this job was given, which on a cluster or in a container are less than the machine has."""

import functools
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _read(path: Path) -> str:
    try:
        return path.read_text("utf-8", "replace")
    except OSError:
        return ""


def _groups(controller: str) -> Iterator[Path]:
    """This process's cgroups, of both versions, and all above them: SLURM limits the job, and runs tasks below it."""
    for line in _read(_MEMBERSHIPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = PurePosixPath(path.lstrip("/"))
            yield from (_CGROUPS / (controllers and controller) / folder for folder in (group, *group.parents))


def _numbers(*paths: Path) -> list[int]:
    """No limit is written as "max" or -1, and is left out."""
    return [int(word) for path in paths for word in _read(path).split() if word.isdecimal()]


def available_cores() -> int:
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    counts += [int(v) for name in ("SLURM_CPUS_PER_TASK", "NSLOTS") if (v := os.environ.get(name, "")).isdecimal()]
    for group in _groups("cpu"):
        quota_and_period = _numbers(group / "cpu.max", group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if len(quota_and_period) == 2:
            counts.append(-(-quota_and_period[0] // quota_and_period[1]))
    return max(1, min(counts))


@functools.cache
def available_bytes() -> int:
    import psutil

    files = [group / name for group in _groups("memory") for name in ("memory.max", "memory.limit_in_bytes")]
    return min([psutil.virtual_memory().total, *_numbers(*files)])
