"""Signals that end a computation at its next step, and not wherever they happen to arrive."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from enum import IntEnum


class Reaction(IntEnum):
    """The reaction to a signal. If the ranks have had different signals, the greatest holds."""

    NONE = 0
    STOP = 1
    """Return the best result so far, as at the time limit."""
    CANCEL = 2
    """Save the checkpoint and raise ``KeyboardInterrupt``, so that no result is written."""


BATCH_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGUSR1") if hasattr(signal, name)]
"""A batch system sends these before it kills a job. Windows has no SIGUSR1."""


class _Listening(threading.local):
    depth, reaction = 0, Reaction.NONE


_listening = _Listening()


def pending() -> Reaction | None:
    """Return what the signals so far have asked of this rank, or None if none are being caught."""
    return _listening.reaction if _listening.depth else None


@contextmanager
def catching(reactions: Mapping[int, Reaction]) -> Iterator[None]:
    """Note these signals for ``pending``, unless an outer block does. A second Ctrl-C acts at once.

    Python gives signals to the main thread alone, so in any other this catches nothing.
    """

    def note(number: int, frame: object) -> None:
        if number == signal.SIGINT and _listening.reaction == Reaction.CANCEL:
            raise KeyboardInterrupt
        _listening.reaction = max(_listening.reaction, reactions[number])

    with ExitStack() as handlers:
        if not _listening.depth and threading.current_thread() is threading.main_thread():
            for number in reactions:
                # A signal stays ignored, as a shell's background job needs, and C's handlers stay in place.
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    handlers.callback(signal.signal, number, signal.signal(number, note))
        _listening.depth += 1
        try:
            yield
        finally:
            _listening.depth -= 1
            _listening.reaction = _listening.reaction if _listening.depth else Reaction.NONE


def as_at_the_time_limit(checkpoint: bool) -> dict[int, Reaction]:
    """Return the usual reactions. Ctrl-C waits for the next step only if there is a checkpoint to save."""
    return dict.fromkeys(BATCH_SIGNALS, Reaction.STOP) | (
        {signal.SIGINT: Reaction.CANCEL} if checkpoint else {}
    )
