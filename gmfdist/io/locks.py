"""Locks that end with the process, however it ends."""

from __future__ import annotations

import errno
import importlib.util
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from gmfdist.errors import InputError
from gmfdist.io.fresh import revalidate


def _lock(descriptor: int, waiting: Callable[[], None]) -> None:
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        waiting()
        fcntl.flock(descriptor, fcntl.LOCK_EX)
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise


@contextmanager
def locked(path: Path, waiting: Callable[[], None]) -> Iterator[None]:
    """Hold a lock on this file. If another process does, call ``waiting`` and then wait.

    On Windows, and on a file system without locks, the block runs unlocked.
    """
    try:
        file = path.open("a")
    except OSError as error:
        raise InputError(f"cannot write to {path.parent}: {error.strerror}") from None
    with file:
        if importlib.util.find_spec("fcntl"):
            _lock(file.fileno(), waiting)
        revalidate(path.parent)  # The last holder may have been on another host.
        yield
