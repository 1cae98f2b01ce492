"""How much memory a call may take."""

import math

import psutil

from dolfinx_sos.parallel import Team


def available_memory(team: Team) -> float:
    """The bytes that are free for all ranks together. Collective."""
    return team.sum(min(psutil.virtual_memory().available, _container_room()) / team.neighbours())


def _container_room() -> float:
    """What a Linux control group, as in Docker or under Slurm, leaves to this process."""
    try:
        with open("/proc/self/cgroup") as groups:
            path = groups.read().split("0::")[1].split()[0]
        with open(f"/sys/fs/cgroup{path}/memory.max") as limit:
            return float(limit.read()) - psutil.Process().memory_info().rss
    except (OSError, IndexError, ValueError):
        return math.inf
