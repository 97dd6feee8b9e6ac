"""The memory that the ranks may use."""

from __future__ import annotations

import contextlib
import ctypes
import os
import re
import socket
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

from gmfdist.parallel.comm import Comm

MACHINE = "machine"
LONG_BYTES = 1e6
"""On a block of vectors with more bytes than this, a step takes longer than ``give_back`` does."""
WORK_VECTORS = 8
"""Besides its basis, a run holds about so many vectors for the rows of A, and as many for its columns."""
BUFFERS = 32_000_000
"""So many bytes of buffers count as part of the program, and not against the memory budget."""
_UNKNOWN_MACHINE = 8 << 30
"""The bytes of memory that are assumed if no limit can be found: those of a small laptop."""
# These files hold the limits, in each version of control groups. Above `memory.high` a process is not
# killed, but it is almost stopped.
_LIMIT_FILES = {"cgroup2": ("memory.max", "memory.high"), "cgroup": ("memory.limit_in_bytes",)}


class Pool(NamedTuple):
    """Memory under one limit. Processes whose pools are equal draw on the same bytes."""

    size: int
    host: str
    owner: str


@cache  # Every call of `apply` asks, and a host can have thousands of mounts.
def _control_groups(proc: Path) -> list[tuple[Path, str]]:
    """Return the folder and version of this process's control group, and of each group around it.

    Any of them may set a limit.
    """
    own, groups = {}, []
    for line in os.fsdecode((proc / "cgroup").read_bytes()).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in os.fsdecode((proc / "mountinfo").read_bytes()).splitlines():
        mount, _, system = line.partition(" - ")
        version, options = system.partition(" ")[0], system.rpartition(" ")[2].split(",")
        if version in own and (version == "cgroup2" or "memory" in options):
            root, point = (Path(_unescaped(field)) for field in mount.split(" ")[3:5])
            # A container may be shown only its own branch of the tree.
            below = own[version].relative_to(root) if own[version].is_relative_to(root) else Path()
            groups += [(point / group, version) for group in (below, *below.parents)]
    return groups


def _unescaped(field: str) -> str:
    """Decode the octal escapes in a field of ``mountinfo``."""
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)


def _physical_memory() -> int:
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    import psutil  # It is required on Windows only.

    return int(psutil.virtual_memory().total)


def _address_space() -> int:
    """Return the bytes that ``ulimit -v`` allows this process. Windows has no such limit."""
    try:
        import resource
    except ImportError:
        return sys.maxsize
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return sys.maxsize if limit == resource.RLIM_INFINITY else limit


def _limits(proc: Path) -> Iterator[tuple[int, str]]:
    """Yield each memory limit that can be found for this process, in bytes, with the name of its owner."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        yield _physical_memory(), MACHINE
    job = f"Slurm job {os.environ.get('SLURM_JOB_ID')}"
    with contextlib.suppress(KeyError, ValueError):
        yield int(os.environ["SLURM_MEM_PER_NODE"]) << 20, job
    with contextlib.suppress(KeyError, ValueError):
        yield int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"]) << 20, job
    with contextlib.suppress(OSError, ValueError):
        for folder, version in _control_groups(proc):
            for name in _LIMIT_FILES[version]:
                with contextlib.suppress(OSError, ValueError):  # "max" is no limit
                    yield int((folder / name).read_text()), f"control group {folder.stat().st_ino}"


def own_pool(proc: Path = Path("/proc/self")) -> Pool:
    """Return the tightest of the limits set by the machine, a Slurm allocation and the control groups."""
    limits = (limit for limit in _limits(proc) if limit[0] > 0)
    size, owner = min(limits, key=lambda limit: limit[0], default=(_UNKNOWN_MACHINE, MACHINE))
    return Pool(size, socket.gethostname(), owner)


def _shares(comm: Comm, fraction: float) -> list[int]:
    """Return each rank's bytes: an equal part of ``fraction`` of its node, within its ``ulimit -v``.

    Collective.
    """
    pool = own_pool()
    ranks = comm.allgather((pool.host, pool.size, _address_space()))
    crowd = Counter(host for host, _, _ in ranks)
    return [min(int(fraction * size) // crowd[host], limit) for host, size, limit in ranks]


@cache
def _malloc_trim() -> Callable[[int], int] | None:
    """Return glibc's ``malloc_trim``, or None.

    Other C libraries lack it, and Windows cannot even be asked.
    """
    try:
        return ctypes.CDLL(None).malloc_trim
    except (AttributeError, OSError, TypeError):
        return None


def give_back() -> None:
    """Hand freed pages to the system. Once PETSc's libraries are loaded, glibc keeps them all."""
    if trim := _malloc_trim():
        trim(0)


def peak_resident() -> int:
    """Return the most bytes that this process has held in memory so far, or 0 where Linux does not say."""
    try:
        found = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text(errors="replace"))
    except OSError:
        return 0
    return int(found[1]) << 10 if found else 0


def total_memory(comm: Comm) -> int:
    """Return the bytes that all ranks together may use. Collective."""
    return sum(_shares(comm, 1))


def default_budget(comm: Comm, fraction: float = 1) -> int:
    """Return the default memory budget of one rank: two thirds of the smallest share of any rank.

    The ranks together are taken to have ``fraction`` of each node. Collective.
    """
    return 2 * min(_shares(comm, fraction)) // 3
