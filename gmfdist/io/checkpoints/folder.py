"""The folder of a checkpoint.

    checkpoint.json        the format's version, the inputs, and the NAME and a digest of each record
    record-NAME.json       a record
    record-NAME.RANK.bin   the entries of its vectors that one rank had

No file is ever changed. A save writes new records, replaces checkpoint.json by a rename, and then deletes
the records that this does not list. So a kill at any moment leaves one whole checkpoint.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import secrets
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gmfdist._version import __version__
from gmfdist.errors import InputError
from gmfdist.io.atomic import write_text
from gmfdist.io.checkpoints.encoding import decoder, encoded
from gmfdist.io.checkpoints.vectors import VectorWriter, read_vectors
from gmfdist.io.fresh import revalidate
from gmfdist.io.locks import locked
from gmfdist.parallel import Comm
from gmfdist.parallel.records import Record, SavedVectors

FORMAT = 1
INDEX = "checkpoint.json"
_MARK = "gmfdist checkpoint"
"""The member of the index that gives the format."""
_OURS = re.compile(r"(record-[0-9a-f]{16})(\.json|\.\d+\.bin)")


class UnusableCheckpoint(InputError):
    """A checkpoint is damaged, in use, or of other inputs. It has been left as it was."""

    @property
    def cause(self) -> str:
        """The message without its advice."""
        return str(self).rpartition(": ")[0]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


class CheckpointFolder:
    """Nothing is written, not even the folder, before the first save. Every method is collective."""

    def __init__(self, path: str | Path, comm: Comm, waits: bool = False) -> None:
        """Open a checkpoint. If another run has it, refuse it, unless this one ``waits`` for that to end."""
        self._waits = waits
        self._given, self.path, self._comm = path, Path(path).expanduser().absolute(), comm
        self._lock: ExitStack | None = None
        try:
            index = comm.once(self._open)
        except BaseException:
            self.close()
            raise
        self._inputs: dict[str, Any] = index.get("inputs", {})
        self._records: dict[str, list[str]] = index.get("records", {})
        self.keys: Collection[str] = tuple(self._records)

    def _refusal(self, why: str, remedy: str = "delete it, or choose another folder") -> UnusableCheckpoint:
        return UnusableCheckpoint(f"the checkpoint in {self._given} {why}: {remedy}")

    def _take_lock(self) -> None:
        def in_use() -> None:
            if not self._waits:
                raise self._refusal(
                    "is in use by another run", "wait for that to end, or choose another folder"
                )

        if self._lock is None:
            with ExitStack() as stack:
                stack.enter_context(locked(self.path / ".checkpoint.lock", in_use))
                self._lock = stack.pop_all()

    def _open(self) -> dict[str, Any]:
        """Return the index, or an empty one for a new checkpoint. Only rank 0 calls this."""
        revalidate(self.path)
        nearest = next(each for each in (self.path, *self.path.parents) if each.exists())
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            raise InputError(f"cannot write the checkpoint: {nearest} is not a folder that can be written to")
        if (self.path / INDEX).exists():
            self._take_lock()
        if not (self.path / INDEX).exists():  # A run that was waited for may have deleted it.
            self.close()
            return {}
        index: dict[str, Any] = {}
        with suppress(ValueError, TypeError):
            index = dict(json.loads((self.path / INDEX).read_bytes()))
        if (version := index.get(_MARK, FORMAT)) != FORMAT:
            raise self._refusal(
                f"has format {version!r}, and this gmfdist reads format {FORMAT}", "upgrade gmfdist"
            )
        if _MARK not in index or not all(isinstance(index.get(name), dict) for name in ("inputs", "records")):
            raise self._refusal(f"has a {INDEX} that is damaged, or was not written by gmfdist")
        return index

    def expect(self, inputs: Mapping[str, Any]) -> None:
        """Refuse a checkpoint that was made with other values of these inputs. This is not collective."""
        inputs = json.loads(json.dumps(inputs))
        for name, value in inputs.items():
            if (before := self._inputs.get(name, value)) != value:
                is_hash = isinstance(value, dict)
                change = f"{name} has changed" if is_hash else f"{name} was {before!r}, and is now {value!r}"
                remedy = "repeat the first command, or choose another folder, or delete this one"
                raise self._refusal(f"is of other inputs ({change})", remedy)
        self._inputs |= inputs

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise self._refusal(f"is damaged ({error})") from None

    def _text(self, name: str, digest: str) -> str:
        if _digest(text := (self.path / f"{name}.json").read_text("latin-1")) != digest:
            raise InputError(f"{name}.json is not what was written")
        return text

    def _blocks(self, name: str, where: dict[str, Any], part: range) -> Iterator[np.ndarray]:
        with self._reading():
            yield from read_vectors(self.path / name, self._comm, where, part)

    def read(self, key: str) -> Record:
        """Return a record. Its vectors are read on demand, which must be before the next save."""
        name, digest = self._records[key]
        with self._reading(), self._comm.together():
            revalidate(self.path)
            text = self._text(name, digest) if self._comm.rank == 0 else ""
        hook = decoder(lambda where: SavedVectors(partial(self._blocks, name, where)))
        return dict(json.loads(self._comm.broadcast(text), object_hook=hook))

    def _write_record(self, record: Record) -> list[str]:
        comm, name = self._comm, self._comm.broadcast(f"record-{secrets.token_hex(8)}")
        writer = VectorWriter(self.path / name, comm)
        data = encoded(record, writer.write)
        writer.finish()

        def write_json() -> list[str]:
            write_text(self.path / f"{name}.json", text := json.dumps(data))
            return [name, _digest(text)]

        return comm.once(write_json)

    def _claim(self) -> None:
        """Make the folder ours. Another run may have made a checkpoint there since this one began."""
        if self._lock is None:
            self.path.mkdir(parents=True, exist_ok=True)
            self._take_lock()
            if (self.path / INDEX).exists():
                self.close()
                raise self._refusal("has been begun by another run", "choose another folder")

    def _sweep(self) -> None:
        """Delete the records that the index does not list."""
        listed = {name for name, _ in self._records.values()}
        with suppress(OSError):
            for file in self.path.iterdir():
                if (ours := _OURS.fullmatch(file.name)) and ours[1] not in listed:
                    file.unlink()

    def write(self, new: Mapping[str, Record], old: Collection[str]) -> None:
        """Make the checkpoint hold these records, and those that it has under the ``old`` keys."""
        self._comm.once(self._claim)
        revalidate(self.path)
        try:
            records = {key: self._records[key] for key in sorted(old)}
            records |= {key: self._write_record(record) for key, record in new.items()}
            index = {_MARK: FORMAT, "version": __version__, "inputs": self._inputs}
            self._comm.once(
                lambda: write_text(self.path / INDEX, json.dumps(index | {"records": records}, indent=1))
            )
        except InputError:
            self._comm.once(self._sweep)
            raise
        self._records = records
        self._comm.once(self._sweep)

    def close(self) -> None:
        """Let other runs use the folder. This is not collective."""
        if self._lock is not None:
            self._lock.close()
        self._lock = None
