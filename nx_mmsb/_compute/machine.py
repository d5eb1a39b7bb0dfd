"""What this machine can hold, and what a job asks of it."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

#: Work is counted in blocks. Reaching a tie, a node or a pair at all is like this many more.
OVERHEAD = 16
#: Where Linux shows a container's memory limit, in cgroup v2 and v1. psutil reads neither.
CGROUP_LIMITS = (
    Path("/sys/fs/cgroup/memory.max"),
    Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
)


@dataclass(frozen=True)
class Cost:
    """One job's time on one core and peak memory in bytes, to an order of magnitude."""

    seconds: float
    memory: float


def machine_memory() -> int:
    """Physical memory in bytes, or a container's limit if that is lower."""
    total = psutil.virtual_memory().total
    for limit in CGROUP_LIMITS:
        with suppress(ValueError, OSError):  # No such file, or "max".
            total = min(total, int(limit.read_text()))
    return total
