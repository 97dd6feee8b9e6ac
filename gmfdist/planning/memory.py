"""The memory a rank may use."""

from __future__ import annotations

import contextlib
import os
import socket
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


def default_budget(comm: Comm) -> int:
    """Two thirds of a node's memory, shared among its ranks; the least over all nodes. Collective."""
    nodes = comm.allgather((socket.gethostname(), _machine_bytes()))
    hosts = [host for host, _ in nodes]
    return min(2 * size // (3 * hosts.count(host)) for host, size in set(nodes))
