"""Output files that appear whole or not at all.

Rank 0 alone touches them. A network file system need not keep apart what two hosts write to one file:
Linux's NFS client rounds a write out to whole pages, over its neighbour's bytes, and Lustre may be mounted
without the locks that would stop it.
"""

from __future__ import annotations

import io
import os
import secrets
import shutil
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

from gmfdist.errors import InputError
from gmfdist.parallel import SERIAL, Comm

PathLike = str | os.PathLike[str]
_MOST_IN_A_WRITE = 1 << 30  # the most bytes in one write; macOS refuses a write of 2 GiB


@contextmanager
def _writing(path: PathLike, comm: Comm = SERIAL) -> Iterator[None]:
    """Turn an ``OSError`` on any rank into an ``InputError`` that names the path, on every rank."""
    with comm.together():
        try:
            yield
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def is_device(path: PathLike) -> bool:
    """Return whether the path is a pipe or a device such as /dev/null.

    Such a path can be written to, but must not be replaced.
    """
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def _target(path: PathLike) -> Path:
    """Return the file to replace, or refuse the path. For a link, that is its target."""
    name = os.path.expanduser(path)
    if not name or "\0" in name:
        raise InputError(f"cannot write {name!r}: not a file name")
    target = Path(os.path.realpath(name))
    if target.is_dir() or name.endswith(os.sep):
        raise InputError(f"cannot write {path}: it is a directory")
    if is_device(name):
        raise InputError(f"cannot write {path}: it is not a regular file")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: the directory {target.parent} does not exist")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"cannot write {path}: the file is read-only")
    return target


def _beside(target: Path) -> Path:
    """Return a random hidden path in the target's folder, with the target's extension."""
    return target.with_name(f".gmfdist-{secrets.token_hex(6)}{target.suffix[:16]}")


def _replace(temporary: Path, target: Path) -> None:
    """Rename the temporary file to the target, keeping the permissions of an existing target."""
    with suppress(FileNotFoundError):
        shutil.copymode(target, temporary)
    os.replace(temporary, target)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same extension, and rename it to ``path`` if the block succeeds.

    Not collective.
    """
    with _writing(path):
        target = _target(path)
        temporary = _beside(target)
        try:
            yield temporary
            with open(temporary, "r+b") as file:  # Windows flushes only what is open for writing.
                os.fsync(file.fileno())
            _replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)


def probe(path: PathLike, comm: Comm) -> None:
    """Refuse a path that could not be written. Collective."""
    with _writing(path, comm):
        if comm.rank == 0:
            temporary = _beside(_target(path))
            temporary.touch(exist_ok=False)
            temporary.unlink()


class Output:
    """A file for the bytes of all the ranks. Every method is collective.

    ``descriptor`` is the open file and ``end`` the place of the next byte, on rank 0 only.
    """

    def __init__(self, path: PathLike, descriptor: int, comm: Comm) -> None:
        self.path, self.descriptor, self.comm = path, descriptor, comm
        self.end = 0

    @contextmanager
    def local(self) -> Iterator[None]:
        """Run rank-local work on the output, and raise its failure on all ranks."""
        with _writing(self.path, self.comm):
            yield

    def append(self, pieces: Iterable[bytes | np.ndarray]) -> None:
        """Add every rank's pieces, in rank order."""
        with self.local():
            arriving = self.comm.funnel(pieces)
        with self.local():
            try:
                for view in arriving:
                    os.lseek(self.descriptor, self.end, os.SEEK_SET)
                    while view:
                        written = os.write(self.descriptor, view[:_MOST_IN_A_WRITE])
                        self.end, view = self.end + written, view[written:]
            finally:
                deque(arriving, maxlen=0)  # After a failure, the other ranks still wait to send.

    def append_once(self, piece: bytes | np.ndarray) -> None:
        """Add rank 0's piece, and ignore those of the other ranks."""
        self.append([] if self.comm.rank else [piece])


def _link(descriptor: int, name: Path) -> None:
    """Give a name to a file that was opened without one."""
    os.link(f"/proc/self/fd/{descriptor}", name, src_dir_fd=descriptor)  # A dir_fd makes it follow the link.


def _open_nameless(temporary: Path, stack: ExitStack) -> int | None:
    """Open a file without a name, which vanishes even if the process is killed.

    Return its descriptor, or None on a file system without such files, such as NFS.
    """
    if hasattr(os, "O_TMPFILE"):
        with suppress(OSError):
            trial = os.open(temporary.parent, os.O_TMPFILE | os.O_RDWR, 0o666)
            stack.callback(os.close, trial)
            _link(trial, temporary)
            temporary.unlink()
            return os.open(temporary.parent, os.O_TMPFILE | os.O_RDWR, 0o666)
    return None


@contextmanager
def shared_output(path: PathLike, comm: Comm) -> Iterator[Output]:
    """Yield an empty file for the ranks' bytes, which becomes ``path`` if the block succeeds. Collective."""
    descriptor = -1
    with ExitStack() as stack, ExitStack() as opened:
        with _writing(path, comm):
            if comm.rank == 0:
                target = _target(path)
                temporary = _beside(target)
                stack.callback(_discard, temporary)
                nameless = _open_nameless(temporary, opened)
                file = io.FileIO(temporary, "x+") if nameless is None else io.FileIO(nameless, "r+")
                descriptor = opened.enter_context(file).fileno()
        yield Output(path, descriptor, comm)
        comm.barrier()  # The block must have succeeded on every rank.
        with _writing(path, comm):
            if comm.rank == 0:
                os.fsync(descriptor)
                if nameless is not None:
                    _link(descriptor, temporary)
                opened.close()  # Windows cannot rename an open file.
                _replace(temporary, target)


def _discard(temporary: Path) -> None:
    with suppress(OSError):
        temporary.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text, whole or not at all. Not collective."""
    data = text.encode(errors="backslashreplace")
    if is_device(path):
        with _writing(path):
            Path(path).write_bytes(data)
        return
    with shared_output(path, SERIAL) as output:
        output.append([data])
