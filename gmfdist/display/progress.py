"""Progress on standard error: one line rewritten in a terminal or a notebook, lines in a log."""

from __future__ import annotations

import math
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from gmfdist.errors import InputError

Progress = Callable[[int, float], object]
"""A function that is called with the step and the relative error bound so far."""


class ProgressLine:
    """A line of progress on standard error.

    A command's line shows only if the run lasts, and is then wiped. One that was ``asked`` for stays.
    """

    def __init__(self, asked: bool = False) -> None:
        self.terminal = sys.stderr.isatty()
        self._rewrites = self.terminal or type(sys.stderr).__module__.startswith("ipykernel")
        self._asked = asked
        self.begin()

    def begin(self) -> None:
        self.topic = ""
        """What the steps are for."""
        self._step, self._round, self._width, self._unshown = 0, 1, 0, ""
        self._began = time.monotonic()
        self._due = 0.0 if self._asked else 0.5 if self._rewrites else 2.0

    def __call__(self, step: int, bound: float) -> None:
        self._round += step < self._step
        self._step = step
        # A new stage is a new method, or the next block of vectors.
        again = f"stage {self._round}, " * (self._round > 1)
        topic = f"{self.topic}, " * bool(self.topic)
        self.show(f"{topic}{again}step {step}, bound {f'{bound:.1e}' if math.isfinite(bound) else '> 1'}")

    def show(self, text: str) -> None:
        self._unshown = text
        if (elapsed := time.monotonic() - self._began) >= self._due:
            self._due = elapsed + (0.1 if self._rewrites else min(max(elapsed, 2), 60))
            self._write()

    def _write(self) -> None:
        text, self._unshown = f"{self._unshown}, {time.monotonic() - self._began:.1f} s", ""
        if self.terminal:  # A line that wraps cannot be rewritten.
            text = text[: shutil.get_terminal_size().columns - 1]
        sys.stderr.write(f"\r{text:{self._width}}" if self._rewrites else f"gmfdist: {text}\n")
        sys.stderr.flush()
        self._width = len(text) * self._rewrites

    def end(self) -> None:
        """Leave the cursor at the start of an empty line."""
        if self._asked and self._unshown:
            self._write()
        if self._width:
            sys.stderr.write("\n" if self._asked else f"\r{'':{self._width}}\r")
        self._width = 0


def listener(progress: Any, rank: int) -> Progress | None:
    """Return the callback that a user's ``progress=`` stands for. Rank 0 alone shows a line."""
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise InputError(f"progress must be True, False or a function of (step, bound), not {progress!r}")
    return progress if callable(progress) else ProgressLine(asked=True) if progress and not rank else None


@contextmanager
def showing(progress: Progress | None) -> Iterator[None]:
    """Begin a progress line for one call, and end it afterwards. Other callbacks need neither."""
    if isinstance(progress, ProgressLine):
        progress.begin()
    try:
        yield
    finally:
        if isinstance(progress, ProgressLine):
            progress.end()


@contextmanager
def progress_line(rank: int, quiet: bool) -> Iterator[ProgressLine | None]:
    """Yield the progress line of a command, or None if it is quiet or this is not rank 0."""
    with showing(line := None if quiet or rank else ProgressLine()):
        yield line


@contextmanager
def progress_bar(total: int, left: int, quiet: bool) -> Iterator[Callable[[int], None]]:
    """Show the progress of a batch of jobs, and yield a function to call with the number left."""
    line = ProgressLine()
    if quiet or not line.terminal:
        yield lambda left: None if quiet else line.show(f"{total - left:,} of {total:,} jobs")
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, TimeElapsedColumn
    from rich.progress import Progress as Bar

    columns = (BarColumn(), MofNCompleteColumn(), "jobs", TimeElapsedColumn())
    with Bar(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=total, completed=total - left)
        yield lambda left: bar.update(task, completed=total - left)
