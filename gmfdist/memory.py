"""The memory that the ranks may use."""

from __future__ import annotations

import contextlib
import os
import resource
import socket
from collections import Counter
from pathlib import Path

from gmfdist.parallel import Comm

_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _machine_bytes() -> int:
    """The least of the machine's memory, a container's limit and a Slurm allocation's."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in _LIMIT_FILES:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    with contextlib.suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) << 20)
    with contextlib.suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"]) << 20)
    return min((limit for limit in limits if limit > 0), default=8 << 30)


def _shares(comm: Comm) -> list[int]:
    """Each rank's part of its node, within its own ``ulimit -v``. Collective."""
    own, machine = resource.getrlimit(resource.RLIMIT_AS)[0], _machine_bytes()
    ranks = comm.allgather((socket.gethostname(), machine, machine if own == resource.RLIM_INFINITY else own))
    crowd = Counter(host for host, _, _ in ranks)
    return [min(size // crowd[host], limit) for host, size, limit in ranks]


def total_memory(comm: Comm) -> int:
    return sum(_shares(comm))


def default_budget(comm: Comm) -> int:
    """For one rank: two thirds of the least share."""
    return 2 * min(_shares(comm)) // 3
