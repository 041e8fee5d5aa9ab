"""How many cores there are, and each job's share of them."""

import math
from pathlib import Path

from proxflow.common.run import available_cores

_CGROUP_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def usable_cores() -> int:
    """The cores that this process may run on, or its container's quota if that is smaller."""
    cores = available_cores()
    try:
        quota, period = _CGROUP_QUOTA.read_text().split()
        return min(cores, math.ceil(int(quota) / int(period)))
    except (OSError, ValueError):  # No cgroup, or a quota of "max".
        return cores


def thread_share(threads: int, slots: int, running: int, queued: int) -> int:
    """The threads for one of the jobs that are `running` on a host. Queued jobs will soon fill its slots."""
    return max(1, threads // max(1, running, min(slots, running + queued)))
