"""The vectors of one record. Each rank writes its entries to a file of its own, and any rank can read them.

A file holds the vectors one after another, with no header. The entries are in the user's order, so that they
mean the same on any number of ranks. Every method is collective.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gmfdist.errors import InputError
from gmfdist.parallel import Comm
from gmfdist.parallel.columns import fences
from gmfdist.parallel.hashes import total
from gmfdist.parallel.records import VectorBlocks


def _path(stem: Path, rank: int) -> Path:
    return stem.with_name(f"{stem.name}.{rank}.bin")


def _checksum(rows: np.ndarray) -> int:
    """Return the sum of the entries' bits. It is of the same value however they are split over ranks."""
    return int(rows.view(np.uint64).sum())


class VectorWriter:
    """Writes the vectors of a record. A rank whose disk fails still takes part, until ``finish`` raises."""

    def __init__(self, stem: Path, comm: Comm) -> None:
        self._path, self._comm = _path(stem, comm.rank), comm
        self._file: BinaryIO | None = None
        self._failure: OSError | None = None

    def _append(self, rows: np.ndarray) -> None:
        try:
            if rows.size and not self._failure:
                self._file = self._file or self._path.open("xb")
                self._file.write(rows.data)
        except OSError as error:
            self._failure = error

    def write(self, vectors: VectorBlocks) -> dict[str, Any]:
        """Append the vectors, and return where they are."""
        comm, blocks, checksum = self._comm, [], 0
        offsets = comm.allgather(self._file.tell() if self._file and not self._failure else 0)
        for rows in vectors.in_users_order():
            self._append(rows)
            blocks.append([len(rows), rows.dtype.str])
            checksum += _checksum(rows)
        ends = fences(comm, vectors.part).tolist()
        return {"blocks": blocks, "fences": ends, "offsets": offsets, "checksum": total(comm, checksum)}

    def finish(self) -> None:
        """Flush the file to the disk, or raise what has gone wrong on any rank."""
        with self._comm.together(), ExitStack() as stack:
            if self._file:
                stack.enter_context(self._file).flush()
                os.fsync(self._file.fileno())
            if self._failure:
                raise self._failure


def _fill(rows: np.ndarray, part: range, path: Path, held: range, offset: int) -> None:
    """Read into the rows what a file has of the entries ``part``.

    From ``offset`` on, the file has the entries ``held`` of one vector after another.
    """
    first, last = max(part.start, held.start), min(part.stop, held.stop)
    if first < last and len(rows):
        with path.open("rb") as file:
            for number, row in enumerate(rows):
                file.seek(offset + rows.itemsize * (number * len(held) + first - held.start))
                file.readinto(row[first - part.start : last - part.start].data)


def read_vectors(stem: Path, comm: Comm, where: dict[str, Any], part: range) -> Iterator[np.ndarray]:
    """Yield the entries ``part`` of each block that was written. Before the last, check the sum of all."""
    held = enumerate(range(*ends) for ends in pairwise(where["fences"]))
    files = {rank: own for rank, own in held if own.start < part.stop and part.start < own.stop}
    passed = checksum = 0  # the bytes of one entry of all the vectors so far, and the sum of what was read
    for number, (count, dtype) in enumerate(where["blocks"], 1):
        rows = np.zeros((count, len(part)), dtype)
        with comm.together():
            for rank, own in files.items():
                _fill(rows, part, _path(stem, rank), own, where["offsets"][rank] + passed * len(own))
        passed, checksum = passed + count * rows.itemsize, checksum + _checksum(rows)
        if number == len(where["blocks"]) and total(comm, checksum) != where["checksum"]:
            raise InputError(f"the vectors in {stem.name}.*.bin are not those that were written")
        yield rows
