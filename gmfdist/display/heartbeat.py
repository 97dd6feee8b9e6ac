"""A heartbeat, which keeps writing lines while the program is inside one long call, such as a factorization.

A thread could not do that, since PETSc holds Python's lock during its calls. So a process runs this file as a
script, and imports no gmfdist. It ends when its input does, as it also does if the program is killed.
"""

from __future__ import annotations

import json
import queue
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import NamedTuple


class Beat(NamedTuple):
    """What to write unless another ``Beat`` comes first. Moments are given as by ``time.time``."""

    line: str
    """The line, in which the last ``{}`` stands for the seconds since the moment ``began``."""
    began: float
    written: float
    """When the program last wrote a line of its own."""
    period: float
    """The seconds of silence after which the line is written."""


class Heartbeat:
    """The process, as the program sees it. If it cannot start or has gone, the program does without it."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        with suppress(OSError):
            # In a session of its own, it is spared the signals that are meant for the program.
            self._process = subprocess.Popen(
                [sys.executable, "-I", "-S", __file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                bufsize=0,
                start_new_session=True,
            )

    def plan(self, beat: Beat) -> None:
        """Replace the lines to come."""
        if self._process and self._process.stdin:
            with suppress(OSError):
                self._process.stdin.write(f"{json.dumps(beat)}\n".encode())

    def stop(self) -> None:
        """End the process. It writes nothing after this."""
        if self._process:
            with self._process as process:
                process.kill()


def _listen(beats: queue.SimpleQueue[Beat | None]) -> None:
    for line in sys.stdin:
        beats.put(Beat(*json.loads(line)))
    beats.put(None)


def _main() -> None:
    beats: queue.SimpleQueue[Beat | None] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(beats,)).start()
    latest, written = beats.get(), 0.0
    while beat := latest:
        try:
            latest = beats.get(timeout=max(max(beat.written, written) + beat.period - time.time(), 0))
        except queue.Empty:
            written, (before, _, after) = time.time(), beat.line.rpartition("{}")
            with suppress(OSError):
                print(f"{before}{written - beat.began:.0f}", end=after, file=sys.stderr, flush=True)


if __name__ == "__main__":
    _main()
