"""Progress of a long run on standard error: one line rewritten on a terminal, plain lines in a log."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gmfdist.parallel import Comm


class _Line:
    def __init__(self) -> None:
        self.terminal = sys.stderr.isatty()
        self.shown = False
        self._step, self._round = 0, 1
        self._began = time.monotonic()
        self._due = 0.5 if self.terminal else 2.0

    def __call__(self, step: int, bound: float) -> None:
        self._round += step < self._step
        self._step = step
        again = f"stage {self._round}, " * (self._round > 1)  # a new method, or the next block of vectors
        self.show(f"{again}step {step}, bound {f'{bound:.1e}' if math.isfinite(bound) else '> 1'}")

    def show(self, text: str) -> None:
        if (elapsed := time.monotonic() - self._began) < self._due:
            return
        self._due = elapsed + (0.1 if self.terminal else min(elapsed, 60))
        text = f"{text}, {elapsed:.1f} s"
        sys.stderr.write(f"\r\x1b[K{text}" if self.terminal else f"gmfdist: {text}\n")
        sys.stderr.flush()
        self.shown = True


@contextmanager
def progress_line(comm: Comm, quiet: bool) -> Iterator[Callable[[int, float], None] | None]:
    line = None if quiet or comm.rank else _Line()
    try:
        yield line
    finally:
        if line is not None and line.shown and line.terminal:
            sys.stderr.write("\r\x1b[K")


@contextmanager
def progress_bar(total: int, left: int, quiet: bool) -> Iterator[Callable[[int], None]]:
    """For jobs: yields a function to call with the number left."""
    line = _Line()
    if quiet or not line.terminal:
        yield lambda left: None if quiet else line.show(f"{total - left:,} of {total:,} jobs")
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = (BarColumn(), MofNCompleteColumn(), "jobs", TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=total, completed=total - left)
        yield lambda left: bar.update(task, completed=total - left)
