"""One launch of a batch: started, watched and logged. The log alone tells how it went."""

from __future__ import annotations

import os
import shlex
import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from gmfdist.jobs.batch import SAVED, SIGNALLED, WORKING_ON, Batch
from gmfdist.jobs.guard import guarded
from gmfdist.jobs.launcher import Launcher, environment

TIMED_OUT, LOST = "time limit", "worker lost"
_ENDED, _ERROR = "gmfdist: launch ended: ", "gmfdist: error: "
_POLL = 0.1
# Starting MPI and reading the matrix serve every job of a launch, so a short time limit must not cut them.
_LEAST_START_TIME = 60.0


@dataclass(frozen=True)
class Attempt:
    """The outcome of one launch, as its log tells it."""

    log: Path
    ending: str
    """How the launch ended: ``exit code N``, TIMED_OUT or LOST."""
    keys: tuple[str, ...]
    """The keys that the launch was working on at the end. There are none if it never reached a job."""
    advanced: bool
    """Whether the launch got past the first keys that it worked on."""
    error: str | None
    saved: bool
    """Whether it added any steps to the checkpoint of those keys."""
    signalled: bool

    @classmethod
    def read(cls, log: Path) -> Attempt:
        said: dict[str, list[str]] = {mark: [] for mark in (WORKING_ON, SAVED, SIGNALLED, _ENDED, _ERROR)}
        with log.open(encoding="utf-8", errors="replace") as lines:
            for line in lines:
                if WORKING_ON in line:
                    said[SAVED].clear()
                for mark in said:
                    if mark in line:  # A launcher may put the rank in front.
                        said[mark].append(line.partition(mark)[2].strip())
        last = {mark: texts[-1] for mark, texts in said.items() if texts}
        keys = tuple(last.get(WORKING_ON, "").split())
        advanced, ending = len(said[WORKING_ON]) > 1, last.get(_ENDED, LOST)
        return cls(log, ending, keys, advanced, last.get(_ERROR), SAVED in last, SIGNALLED in last)

    @property
    def only_paused(self) -> bool:
        """Whether the launch was ended from outside, as at the end of an allocation, with its work saved."""
        return self.saved and (self.ending == LOST or self.signalled)


def start_time_limit(batch: Batch) -> float:
    """Return the seconds that a launch with a time limit may take to reach its first job."""
    return max(batch.time_limit or 0, _LEAST_START_TIME)


def launch(batch: Batch, launcher: Launcher, log: Path, check_wanted: Callable[[], None]) -> None:
    """Run the batch to its end or its time limit. ``check_wanted`` raises to stop it."""
    order = log.with_suffix(".json")
    command = launcher.command(batch.ranks, "gmfdist.cli.submit_ranks", [str(order)])
    order.write_text(batch.to_json())
    with log.open("ab", buffering=0) as output:
        output.write(os.fsencode(f"gmfdist: on {socket.gethostname()}: {shlex.join(command)}\n"))
        with guarded(command, output, environment(), batch.folder) as process:
            ending = _watch(process, batch, log, check_wanted)
        output.write(f"\n{_ENDED}{ending}\n".encode())


def _watch(
    process: subprocess.Popen[bytes], batch: Batch, log: Path, check_wanted: Callable[[], None]
) -> str:
    """Wait for the launch to end or to time out, and return its ``Attempt.ending``.

    The time limit starts again whenever the log shows that the launch has turned to new keys.
    """
    mark, tail = WORKING_ON.encode(), b""
    deadline = time.monotonic() + start_time_limit(batch)
    with log.open("rb") as output:
        while True:
            with suppress(subprocess.TimeoutExpired):
                return f"exit code {process.wait(_POLL)}"
            check_wanted()
            if batch.time_limit is not None:
                tail = tail[1 - len(mark) :] + output.read()
                if mark in tail:
                    deadline = time.monotonic() + batch.time_limit
                elif time.monotonic() > deadline:
                    return TIMED_OUT
