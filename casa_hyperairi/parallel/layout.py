"""How planes, cores and GPUs are shared out among ranks."""

import math
import os
import socket
from collections import Counter
from pathlib import Path

from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.parallel.launcher import find_launcher

CGROUP = Path("/sys/fs/cgroup")
_MOST_THREADS_PER_CORE = 8
"""More would only wait for one another. The images do not depend on the number."""


def share(count: int, comm: Communicator) -> range:
    """Return this rank's run of `count` items. Lower ranks take the remainder."""
    each, extra = divmod(count, comm.size)
    start = comm.rank * each + min(comm.rank, extra)
    return range(start, start + each + (comm.rank < extra))


def threads_per_rank(comm: Communicator, requested: int = 0, busy: bool = True) -> int:
    """Return `requested` if positive, or else this rank's part of its cores. Collective.

    A core that several ranks may run on is divided among those that are `busy`.
    """
    host, cores = socket.gethostname(), _allowed_cores()
    everyone = comm.gather([host, cores if busy else []])
    if requested > 0:
        return min(requested, _MOST_THREADS_PER_CORE * len(cores))
    rivals = [theirs for their_host, theirs in everyone if their_host == host and theirs]
    users = Counter(core for theirs in rivals for core in theirs)
    mine = math.fsum(1 / max(1, users[core]) for core in cores)
    return max(1, math.floor(min(mine, _core_quota() / max(1, len(rivals))) + 1e-6))


def node_total(comm: Communicator, value: float) -> float:
    """Return the sum of `value` over the ranks on this host. Collective."""
    host = socket.gethostname()
    return math.fsum(part for name, part in comm.gather([host, value]) if name == host)


def turn_on_host(comm: Communicator, busy: bool = True) -> int:
    """Return how many `busy` ranks come before this one on its host. Collective.

    Ranks that each make an image of their own cannot ask one another, and go by their number.
    """
    if comm.size == 1:
        return find_launcher().rank
    host = socket.gethostname()
    return comm.gather([host, busy])[: comm.rank].count([host, True])


def _allowed_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def _core_quota() -> float:
    """Return how many cores' time a container may use, under cgroup version 2 or 1."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        try:
            quota, period = map(int, " ".join((CGROUP / n).read_text() for n in names).split())
        except (OSError, ValueError):
            continue
        if quota > 0:
            return math.ceil(quota / period)
    return math.inf
