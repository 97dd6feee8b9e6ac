"""The results folder. Each result is named by a key: a digest of its inputs' content and its options.

    store.json        the format's version
    index.json        the jobs of the latest submit
    data/KEY.npy      y
    data/KEY.json     its report: written last, so it marks a complete result
    data/KEY.failed   why there is no result
    logs/             the output of every launch
    checkpoints/      the work so far on jobs that have no result yet

Every file appears by a rename, so a reader never meets half of one.
"""

from __future__ import annotations

import json
import os
import secrets
import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from gmfdist.errors import InputError
from gmfdist.io import write_text
from gmfdist.io.fresh import revalidate
from gmfdist.io.locks import locked
from gmfdist.reporting.report import report_text

FORMAT = 1
DONE, NOT_CONVERGED, FAILED, PENDING = STATUSES = ("done", "not-converged", "failed", "pending")
_ABANDONED_SECONDS = 3600
"""A temporary file that has not been written for this long is taken to be abandoned."""


class State(NamedTuple):
    """The part of an index entry that changes. The paths are relative to the folder."""

    status: str
    out: str | None = None
    report: str | None = None
    message: str | None = None


def load_json(path: Path) -> dict[str, Any]:
    """Return the JSON object in a file, or an empty one if the file is missing or damaged."""
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


class Store:
    """A results folder, laid out as this module's docstring describes."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.data = folder / "data"
        self.logs = folder / "logs"
        self.checkpoints = folder / "checkpoints"
        self.index = folder / "index.json"
        self._marker = folder / "store.json"

    def check(self) -> None:
        """Refuse a folder that holds another format, or somebody else's index."""
        revalidate(self.folder)
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder} is not a folder")
        if self._marker.exists():
            if (found := load_json(self._marker).get("format")) != FORMAT:
                raise InputError(
                    f"{self._marker} gives results format {found}, and this gmfdist uses format {FORMAT}; "
                    "choose another `out` folder"
                )
        elif self.index.exists() and load_json(self.index).keys() != {"schema", "jobs"}:
            raise InputError(f"{self.index} was not written by gmfdist; choose another `out` folder")

    def create(self) -> None:
        self.check()
        try:
            self.data.mkdir(parents=True, exist_ok=True)
            self.logs.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot create {error.filename}: {error.strerror}") from None
        if not self._marker.exists():
            write_text(self._marker, json.dumps({"format": FORMAT}) + "\n")

    def array(self, key: str) -> Path:
        """Return the path of the result y for this key."""
        return self.data / f"{key}.npy"

    def commit(self, key: str, report: dict[str, Any]) -> None:
        """Complete a result whose array is in place."""
        stored = {"format": FORMAT, "key": key, "bytes": self.array(key).stat().st_size}
        # Not flushed to the disk as the array was: a report lost in a power cut only leaves its job pending.
        temporary = self.data / f".gmfdist-{secrets.token_hex(6)}"
        temporary.write_text(report_text({**report, "store": stored}))
        temporary.replace(self.data / f"{key}.json")

    def fail(self, key: str, message: str) -> None:
        """Record why this key has no result."""
        write_text(self.data / f"{key}.failed", json.dumps({"message": message}) + "\n")

    def state(self, key: str) -> State:
        """Return the state of one key. A result that was cut short or deleted counts as pending."""
        revalidate(self.data)
        return self._state(key)

    def _state(self, key: str) -> State:
        report = load_json(self.data / f"{key}.json")
        try:
            if report["store"]["bytes"] == self.array(key).stat().st_size:
                missed = [entry["message"] for entry in report["results"] if not entry["converged"]]
                status, message = (NOT_CONVERGED, missed[0]) if missed else (DONE, None)
                return State(status, f"data/{key}.npy", f"data/{key}.json", message)
        except (KeyError, TypeError, FileNotFoundError):
            pass
        failure = load_json(self.data / f"{key}.failed")
        return State(FAILED, message=failure.get("message")) if failure else State(PENDING)

    def states(self, keys: Iterable[str]) -> dict[str, State]:
        """Return the state of each key. The folder is listed once, so a key with no files costs nothing."""
        revalidate(self.data)
        present = {name.partition(".")[0] for name in self._names()}
        return {key: self._state(key) if key in present else State(PENDING) for key in set(keys)}

    def reopen(self, key: str) -> None:
        """Make a failed job pending again."""
        (self.data / f"{key}.failed").unlink(missing_ok=True)

    def sweep(self) -> None:
        """Delete the temporary files of launches that were killed while they wrote."""
        for path in self.data.glob(".gmfdist-*"):
            with suppress(FileNotFoundError):
                if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                    path.unlink()

    def _names(self) -> list[str]:
        return os.listdir(self.data) if self.data.is_dir() else []

    def lock(self, name: str, waiting: Callable[[], None] = lambda: None) -> AbstractContextManager[None]:
        """Hold a lock on the folder, as ``locked`` does."""
        return locked(self.folder / f".{name}.lock", waiting)
