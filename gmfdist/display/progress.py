"""Progress on standard error: one line rewritten in a terminal or a notebook, lines in a log."""

from __future__ import annotations

import math
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from gmfdist.display.heartbeat import Beat, Heartbeat
from gmfdist.errors import InputError

Progress = Callable[[int, float], object]
"""A function that is called with the step and the relative error bound so far."""
_WORTH_ANNOUNCING = 1.0
"""A phase that should take so many seconds is announced at once. Shorter ones are quiet at first."""
_WORTH_A_HEARTBEAT = 0.1
"""The heartbeat starts for a phase that should take so many seconds, or once the run has taken them."""
_MORE_DIGITS = "0000"


def _pause_in_a_log(elapsed: float) -> float:
    """Return the seconds from one line of a log to the next."""
    return min(max(elapsed / 10, 5), 60)


def _about(seconds: float) -> str:
    """Return the part of a line that gives an estimated time, or nothing if there is none to speak of."""
    if not _WORTH_A_HEARTBEAT <= seconds < math.inf:
        return ""
    unit, name = (3600, "h") if seconds >= 6000 else (60, "min") if seconds >= 100 else (1, "s")
    return f" (about {float(f'{seconds / unit:.2g}'):g} {name})"


class ProgressLine:
    """A line of progress on standard error.

    A command's line shows only if the run lasts, has a heartbeat, and is wiped at the end. One that was
    ``asked`` for stays.
    """

    def __init__(self, asked: bool = False) -> None:
        self.terminal = sys.stderr.isatty()
        self._rewrites = self.terminal or type(sys.stderr).__module__.startswith("ipykernel")
        self._asked = asked
        self._heartbeat: Heartbeat | None = None
        self.begin()

    def begin(self) -> None:
        self.topic = ""
        """What the steps are for."""
        self._step, self._round, self._width, self._unshown = 0, 1, 0, ""
        self._began = time.monotonic()
        self._due = 0.0 if self._asked else 0.5 if self._rewrites else 2.0
        self._written: float | None = None  # the time of the last line
        self._phases: list[str] = []  # those under way, with the innermost last
        self._announced: dict[str, float] = {}  # the estimate that each was last announced with
        self._last_announced = ""

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self._began

    def _on_topic(self, text: str) -> str:
        return f"{self.topic}, " * bool(self.topic) + text

    def __call__(self, step: int, bound: float) -> None:
        self._round += step < self._step
        self._step = step
        # A new stage is a new method, or the next block of vectors.
        again = f"stage {self._round}, " * (self._round > 1)
        self.show(
            self._on_topic(f"{again}step {step}, bound {f'{bound:.1e}' if math.isfinite(bound) else '> 1'}")
        )

    def show(self, text: str) -> None:
        self._unshown = text
        if self._elapsed >= self._due:
            self._write(text)
            self._unshown = ""

    def _is_news(self, what: str, seconds: float) -> bool:
        """Return whether a phase is long, and not just more of the last, or is the first of its kind."""
        if _WORTH_ANNOUNCING <= seconds < math.inf:
            return what != self._last_announced or seconds >= 2 * self._announced[what]
        return what not in self._announced and self._written is not None and not self._asked

    @contextmanager
    def phase(self, what: str, seconds: float) -> Iterator[None]:
        """Announce the work inside, which should take so many seconds. 0 and infinity are no estimates."""
        self._phases.append(self._on_topic(what + _about(seconds)))
        if self._is_news(what, seconds):
            self._announced[what], self._last_announced = seconds, what
            self._write(self._phases[-1])
        self._plan_heartbeat(seconds)
        try:
            yield
        finally:
            self._phases.pop()
            self._plan_heartbeat()

    def _fitted(self, text: str) -> str:
        """Return the text without what would wrap in a terminal, since that line could not be rewritten."""
        return text[: shutil.get_terminal_size().columns - 1] if self.terminal else text

    def _write(self, text: str) -> None:
        self._written = elapsed = self._elapsed
        self._due = elapsed + (0.1 if self._rewrites else _pause_in_a_log(elapsed))
        text = self._fitted(f"{text}, {elapsed:.1f} s")
        sys.stderr.write(f"\r{text:{self._width}}" if self._rewrites else f"gmfdist: {text}\n")
        sys.stderr.flush()
        self._width = len(text) * self._rewrites
        self._plan_heartbeat()

    def _plan_heartbeat(self, seconds: float = 0.0) -> None:
        """Have the heartbeat name the present phase if no line is written for a while."""
        if self._asked or not self._phases:
            return
        if self._heartbeat is None and max(seconds, self._elapsed) < _WORTH_A_HEARTBEAT:
            return
        self._heartbeat = self._heartbeat or Heartbeat()
        text = f"{self._phases[-1]}, still at work after {{}} s"
        if self.terminal:  # A line that would wrap loses its start. The rest of the last one is erased.
            self._width = max(self._width, width := len(self._fitted(text + _MORE_DIGITS)))
            line, period = f"\r{text[len(_MORE_DIGITS) - width :]}\x1b[K", 1.0
        else:  # A line of steps comes first, if there are any.
            line, period = f"gmfdist: {text}\n", _pause_in_a_log(self._elapsed) + 1
        began = time.time() - self._elapsed
        self._heartbeat.plan(Beat(line, began, began + (self._written or 0.0), period))

    def end(self) -> None:
        """Leave the cursor at the start of an empty line."""
        if self._heartbeat is not None:
            self._heartbeat.stop()
        if self._asked and self._unshown:
            self._write(self._unshown)
        if self._width:
            sys.stderr.write("\n" if self._asked else f"\r{'':{self._width}}\r")
        self._width, self._heartbeat = 0, None


def phase(progress: Progress | None, what: str, seconds: float = 0.0) -> AbstractContextManager[None]:
    """Announce the work inside, if ``progress`` is a line and not a user's function."""
    return progress.phase(what, seconds) if isinstance(progress, ProgressLine) else nullcontext()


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
