"""Where the time of a run goes. It is only reported: no choice depends on it."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, get_args

Account = Literal["steps", "setup", "solves", "counts", "bound"]


class Stopwatch:
    """``with stopwatch(account):`` charges the time inside to it, less what nested uses charge to theirs."""

    def __init__(self) -> None:
        self._seconds: dict[str, float] = dict.fromkeys(get_args(Account), 0.0)
        self._open: list[Account] = []
        self._since = 0.0

    def _charge(self) -> None:
        before, self._since = self._since, time.perf_counter()
        if self._open:
            self._seconds[self._open[-1]] += self._since - before

    @contextmanager
    def __call__(self, account: Account) -> Iterator[None]:
        self._charge()
        self._open.append(account)
        try:
            yield
        finally:
            self._charge()
            self._open.pop()

    def take(self) -> dict[str, float]:
        """Return the seconds of each account since the last call, and reset them."""
        self._charge()
        taken, self._seconds = self._seconds, dict.fromkeys(self._seconds, 0.0)
        return taken
