"""Refusing sizes that the machine or the engine cannot hold, before any memory is asked for."""

from __future__ import annotations

import os
import resource
import socket
from contextlib import suppress
from pathlib import Path

from gmfdist.errors import InputError
from gmfdist.parallel import Comm

_BYTES_A_LINE = 32  # For each row and column: its pointer and the three vectors that any method needs.


def _host_memory() -> int:
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            sizes.append(int(Path(limit).read_text()))
    return min(sizes)


def total_memory(comm: Comm) -> int:
    """The bytes that all the ranks could hold between them. Collective."""
    own = resource.getrlimit(resource.RLIMIT_AS)[0]
    host = _host_memory()
    found = comm.allgather((socket.gethostname(), host, host if own == resource.RLIM_INFINITY else own))
    return min(sum({name: size for name, size, _ in found}.values()), sum(size for _, _, size in found))


def check_size(what: object, shape: tuple[int, int], nbytes: int, memory: int, max_size: int | None) -> None:
    """Refuse a matrix of this shape whose entries take ``nbytes``."""
    size = f"{shape[0]:,} × {shape[1]:,}"
    if min(shape) < 1:
        raise InputError(f"{what}: the size is {size}, but at least one row and one column are needed")
    if max_size is not None and max(shape) > max_size:
        raise InputError(
            f"{what}: the size {size} is beyond the index width of this PETSc build (at most {max_size:,}); "
            "it needs one configured --with-64-bit-indices"
        )
    needed = nbytes + _BYTES_A_LINE * sum(shape)
    if needed > memory:
        raise InputError(
            f"{what}: a {size} matrix with these entries is too large: it needs at least "
            f"{needed // 10**6:,} MB of memory, and there are {memory // 10**6:,} MB"
        )
