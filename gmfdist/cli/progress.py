"""Progress of a long run on standard error: one line rewritten on a terminal, plain lines in a log."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from gmfdist.parallel import Comm
from gmfdist.planning.driver import Progress


class _Line:
    def __init__(self) -> None:
        self.terminal = sys.stderr.isatty()
        self.shown = False
        self._began = time.monotonic()
        self._due = 0.5 if self.terminal else 2.0

    def __call__(self, step: int, bound: float) -> None:
        if (elapsed := time.monotonic() - self._began) < self._due:
            return
        self._due = elapsed + (0.1 if self.terminal else min(elapsed, 60))
        text = f"step {step}, bound {f'{bound:.1e}' if math.isfinite(bound) else '> 1'}, {elapsed:.1f} s"
        sys.stderr.write(f"\r\x1b[K{text}" if self.terminal else f"gmfdist: {text}\n")
        sys.stderr.flush()
        self.shown = True


@contextmanager
def progress_line(comm: Comm, quiet: bool) -> Iterator[Progress | None]:
    line = None if quiet or comm.rank else _Line()
    try:
        yield line
    finally:
        if line is not None and line.shown and line.terminal:
            sys.stderr.write("\r\x1b[K")
