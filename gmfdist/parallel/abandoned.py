"""Closing what a program dropped without closing it, once all of its ranks have dropped it.

Closing is collective, and the garbage collector runs at different times on different ranks. So it only
puts the object on a list. Otherwise a loop would run out of memory, or of MPICH's 2,048 communicators.
"""

from __future__ import annotations

import secrets
import weakref
from collections import Counter
from collections.abc import Callable

from gmfdist.parallel.comm import Comm

# Each dropped object is listed under a key that its ranks share, with their number and how to close it.
_waiting: dict[str, tuple[int, Callable[[], None]]] = {}


def close_later(owner: object, comm: Comm, close: Callable[[], None]) -> Callable[[], object]:
    """Let ``close_abandoned`` call ``close`` after ``owner`` is gone. Collective.

    Returns a function that cancels this. ``close`` must not refer to ``owner``.
    """
    key = comm.broadcast(secrets.token_hex(8))
    finalizer = weakref.finalize(owner, _waiting.__setitem__, key, (comm.size, close))
    finalizer.atexit = False
    return finalizer.detach


def close_abandoned(comm: Comm) -> None:
    """Close every object whose ranks are all in ``comm``, and have all dropped it. Collective."""
    mine = dict(_waiting)
    dropped = Counter(key for keys in comm.allgather(list(mine)) for key in keys)
    for key, (ranks, close) in sorted(mine.items()):
        if dropped[key] == ranks:
            del _waiting[key]
            close()
