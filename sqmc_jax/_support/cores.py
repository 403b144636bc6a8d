"""How many cores this process may use, which in a container is often fewer than it sees."""

import contextlib
import math
import os
from pathlib import Path

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _quota_in(folder: Path) -> float:
    """Return the cores' worth of time that a Linux control group of either version allows."""
    for names in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
        with contextlib.suppress(OSError, ValueError):  # there is no such file, or it says "max"
            quota, period = map(int, " ".join((folder / x).read_text() for x in names).split())
            return quota / period if quota > 0 else math.inf
    return math.inf


def _own_groups() -> list[Path]:
    """Return the folders of this process's groups, and of those that they lie in."""
    paths = [Path()]
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(path.lstrip("/"))
                paths += [own, *own.parents]
    return [root / x for root in (_GROUPS, _GROUPS / "cpu") for x in dict.fromkeys(paths)]


def usable_cores() -> int:
    """Return the least of those that it is pinned to and of its quota, rounded up."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, *map(_quota_in, _own_groups())))
