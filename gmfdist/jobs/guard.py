"""Ties the life of a command, and of all it starts, to the process that asked for it.

That process holds the guard's standard input. When it closes the pipe or dies, even by SIGKILL, the guard
stops the command with TERM, then KILL. The guard runs this file as a script, so it imports no gmfdist.
"""

from __future__ import annotations

import ctypes
import os
import select
import signal
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import IO, Any

NOT_STARTED = 127
"""The guard's exit code if the command could not be started."""
_GRACE = 5.0
"""The seconds that a process is given to end after a signal."""
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36


@contextmanager
def guarded(
    command: Sequence[str], output: IO[Any], env: Mapping[str, str], cwd: str | None = None
) -> Iterator[subprocess.Popen[bytes]]:
    """Start a command; once the block is left, none of its processes remains."""
    with subprocess.Popen(
        [sys.executable, "-P", __file__, *command],
        stdin=subprocess.PIPE,
        stdout=output,
        stderr=subprocess.STDOUT,
        env=env,
        cwd=cwd,
        start_new_session=True,  # A signal to the caller's whole group must leave the guard to clean up.
    ) as process:
        try:
            yield process
        finally:
            assert process.stdin is not None
            process.stdin.close()
            process.wait()


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, ctypes.c_ulong(value), 0, 0, 0)


def _kill_descendants() -> None:
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
        import psutil  # Only if a child is left: `doctor` works without the Dask extra.

        while left := psutil.Process().children(recursive=True):
            for process in left:
                with suppress(psutil.Error):
                    process.kill()
            if psutil.wait_procs(left, timeout=_GRACE)[1]:
                return


def _main(command: list[str]) -> int:
    """Run the command until it ends or must be stopped, kill what it leaves, and return its exit code."""
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)  # The ranks of a killed launcher become this process's children.
    wake, waker = os.pipe()
    os.set_blocking(waker, False)
    signal.set_wakeup_fd(waker)
    asked: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda number, _: asked.append(number))
    signal.signal(signal.SIGCHLD, lambda *_: None)
    try:
        child = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            start_new_session=True,
            preexec_fn=lambda: _prctl(_PR_SET_PDEATHSIG, signal.SIGTERM),
        )
    except OSError as error:
        print(f"gmfdist: error: cannot start {command[0]}: {error.strerror}")
        return NOT_STARTED
    while child.poll() is None and not asked:
        if sys.stdin in select.select([sys.stdin, wake], [], [])[0]:
            break
        os.read(wake, 64)
    child.terminate()
    with suppress(subprocess.TimeoutExpired):
        child.wait(_GRACE)
    child.kill()
    code = child.wait()
    _kill_descendants()
    return code if code >= 0 else 128 - code


if __name__ == "__main__":
    sys.exit(_main(sys.argv[1:]))
