"""A checkpoint: the pieces of work that are finished or under way, and when they are saved.

A computation that goes on from a checkpoint starts at the top, as any other does. Each long piece of work has
a key, which says what it computes and does not depend on the ranks. If the checkpoint has a record under that
key, the piece starts from the record. Otherwise it starts afresh, so a missing record costs only time.
"""

from __future__ import annotations

import hashlib
import json
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar, cast

from gmfdist.errors import InputError
from gmfdist.parallel import Comm
from gmfdist.parallel.records import Record

# These only tune how much is lost to a kill, and what saving costs. The wait for a save is at least:
LEAST_WAIT = 1.0  # so many seconds,
_SAVES_A_WAIT = 20  # so many times what the last save took,
_SHARE_OF_THE_RUN, _LONGEST_SHARE = 0.05, 600.0  # and this share of the run so far, up to so many seconds.
_UNSAVED = 0.02  # Finished pieces are saved sooner if their vectors hold this share of the memory budget.

Small = TypeVar("Small")
Snapshot = Callable[[], Record]
Watcher = Callable[[bool, str], None]
"""Is told after each save, on rank 0, whether that had any further steps, and why it failed if it did."""


class RecordFolder(Protocol):
    """Where the records are kept. Every method is collective."""

    keys: Collection[str]
    """The keys of the records that are there."""

    def expect(self, inputs: Mapping[str, Any]) -> None:
        """Refuse a checkpoint that was made with other values of these inputs."""

    def read(self, key: str) -> Record: ...

    def write(self, new: Mapping[str, Record], old: Collection[str]) -> None:
        """Make the checkpoint hold these records, and those that it has under the ``old`` keys."""

    def close(self) -> None: ...


class Piece:
    """One piece of work. Without a checkpoint it has no ``saved`` record, and its methods do nothing."""

    def __init__(self, checkpoint: Checkpoint, key: str = "", saved: Record | None = None) -> None:
        self._checkpoint, self.key, self.saved = checkpoint, key, saved
        self.snapshot: Snapshot | None = None
        self.label: Snapshot = dict
        """Gives what is added to each record of the piece, at the moment when that is kept or saved."""
        self._began = time.monotonic()

    def watch(self, snapshot: Snapshot) -> None:
        """Put what ``snapshot`` then returns into each save. Call this once ``saved`` has been restored."""
        self.snapshot = snapshot
        if self.saved:  # Writing will take about as long as reading did.
            self._checkpoint.wait_after(time.monotonic() - self._began)

    def commit(self, snapshot: Snapshot) -> None:
        """Record the state of this piece now, for all later saves to write.

        The records of the inner pieces that have run so far are dropped. This state includes their work.
        """
        if self.key:
            record = snapshot()
            self.snapshot = lambda: record
            self._checkpoint.drop_inside(self.key, unvisited_too=False)

    def remembered(self, compute: Callable[[], Small]) -> Small:
        """Return the small result of the whole piece, from the checkpoint or else from ``compute``."""
        if self.saved:
            return cast(Small, self.saved["value"])
        value = compute()
        self.keep(lambda: {"value": value})
        return value

    def keep(self, snapshot: Snapshot, size: int = 0) -> None:
        """End the piece with this state, whose vectors hold ``size`` bytes here that could else be freed."""
        if self.key:
            self._checkpoint.keep(self.key, self.label() | snapshot(), size)


class Checkpoint:
    """Without a folder, it does nothing. With one, every method is collective unless it says otherwise."""

    def __init__(
        self,
        comm: Comm,
        folder: RecordFolder | None = None,
        memory: float = 0.0,
        watcher: Watcher | None = None,
    ) -> None:
        """``memory`` is the budget of a rank."""
        self._comm, self.folder, self._memory, self.watcher = comm, folder, memory, watcher
        self._stored = set(folder.keys if folder else ())
        self._unvisited = set(self._stored)
        self._unsaved: dict[str, tuple[Record, int]] = {}
        self._open: list[Piece] = []
        self.worked = False
        """Whether steps or counts have been made since the last save."""
        self._saved_work = False
        self.frozen = False
        """Whether the computation has been stopped. What it does then is only to give its best result."""
        self.failure = ""
        """Why the last save failed, if it did."""
        self._began = self._due = time.monotonic()
        self.wait_after(0.0)

    def begin(self) -> None:
        """Begin a computation, which may go on from where an earlier one of this process was stopped."""
        if self.frozen:
            self.frozen = self.worked = self._saved_work = False
            self._unvisited = set(self._stored)

    @property
    def advanced(self) -> bool:
        """Whether a further run would begin beyond where this one did."""
        unsaved = self.worked and not self.frozen
        return self.folder is not None and not self.failure and (self._saved_work or unsaved)

    @property
    def has_records(self) -> bool:
        """Whether the folder holds any work."""
        return bool(self._stored)

    @contextmanager
    def piece(self, key: Callable[[], object]) -> Iterator[Piece]:
        """Do a piece of work, inside any that is open. ``key`` gives plain data, and may be collective."""
        if self.folder is None or self.frozen:
            yield Piece(self)
            return
        text = json.dumps(key(), default=lambda number: [number.real, number.imag])
        name = self._comm.broadcast(hashlib.sha256(text.encode()).hexdigest()[:24])
        name = f"{self._open[-1].key}/{name}" if self._open else name
        piece = Piece(self, name, self.folder.read(name) if name in self._unvisited else None)
        self._unvisited.discard(name)
        self._open.append(piece)
        try:
            yield piece
        finally:
            self._open.pop()

    def drop_inside(self, key: str, unvisited_too: bool) -> None:
        """Forget the pieces inside this one. This is not collective."""
        inside = {each for each in (*self._stored, *self._unsaved) if each.startswith(f"{key}/")}
        inside -= set() if unvisited_too else self._unvisited
        self._stored, self._unvisited = self._stored - inside, self._unvisited - inside
        self._unsaved = {name: each for name, each in self._unsaved.items() if name not in inside}

    def keep(self, key: str, record: Record, size: int) -> None:
        """Note the last state of a piece, for the next save. This is not collective."""
        if not self.frozen:
            self.drop_inside(key, unvisited_too=True)
            self._unsaved[key] = record, size

    def wait_after(self, seconds: float) -> None:
        """Put off the next save, given how long one takes. This is not collective."""
        now = time.monotonic()
        share = min(_SHARE_OF_THE_RUN * (now - self._began), _LONGEST_SHARE)
        self._due = max(self._due, now + max(LEAST_WAIT, _SAVES_A_WAIT * seconds, share))

    def is_due(self) -> bool:
        """Return whether it is time to save."""
        if self.folder is None or self.frozen or not self.worked:
            return False
        held = 0 if self.failure else sum(size for _, size in self._unsaved.values())
        return bool(self._comm.max(time.monotonic() >= self._due or held > _UNSAVED * self._memory))

    @property
    def has_news(self) -> bool:
        """Whether there is anything to save."""
        return self.folder is not None and not self.frozen and bool(self.worked or self._unsaved)

    def save(self) -> None:
        """Save whatever is new. A failure, such as a full disk, is noted and does not end the computation."""
        assert self.folder is not None
        began, new = time.monotonic(), {key: record for key, (record, _) in self._unsaved.items()}
        new |= {piece.key: piece.label() | piece.snapshot() for piece in self._open if piece.snapshot}
        try:
            self.folder.write(new, self._stored - new.keys())
            self._stored, self.failure = self._stored | new.keys(), ""
        except InputError as error:
            self.failure = str(error)
        if self.watcher and self._comm.rank == 0:
            self.watcher(self.worked, self.failure)
        self._saved_work |= self.worked
        self._unsaved, self.worked, self._due = {}, False, 0.0
        self.wait_after(time.monotonic() - began)

    def close(self) -> None:
        """Let go of the folder. This is not collective."""
        if self.folder is not None:
            self.folder.close()
