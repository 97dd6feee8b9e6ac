"""Moving rows between ranks, in messages of bounded size. Functions are collective unless they say not."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from gmfdist.parallel import Comm
from gmfdist.parallel.comm import start_of

Batch = tuple[np.ndarray, ...]  # The arrays of a batch all have the same length.
_MESSAGE = 1 << 20  # the size of a message, in array elements


def drain(items: list[Any]) -> Iterator[Any]:
    """Yield the items in order, removing each from the list so that it is freed after use. Not collective."""
    items.reverse()
    while items:
        yield items.pop()


def even_cuts(length: int, comm: Comm) -> np.ndarray:
    """Return the start of each rank's even share of ``length`` items, followed by ``length``."""
    return np.array([*comm.allgather(comm.share(length).start), length])


def _rounds(messages: Iterable[list[Any]], comm: Comm) -> Iterator[Any]:
    """Exchange one message for each rank at a time, until no rank has any left."""
    remaining = iter(messages)
    while True:
        message = next(remaining, None)
        if not comm.sum(int(message is not None)):
            return
        yield from (item for item in comm.alltoall(message or [None] * comm.size) if item is not None)


def by_owner(batch: Sequence[np.ndarray], cuts: np.ndarray) -> list[Batch]:
    """Split a batch into the items with ``cuts[k] <= batch[0] < cuts[k + 1]``, for each k. Not collective."""
    count, keys = len(cuts) - 1, batch[0]
    if count == 1 or (keys[1:] >= keys[:-1]).all():
        ends = [0, *np.searchsorted(keys, cuts[1:-1]), len(keys)]
        return [tuple(array[a:b] for array in batch) for a, b in pairwise(ends)]
    owner = np.searchsorted(cuts[1:-1], keys, "right").astype(np.min_scalar_type(count))
    parts = np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner, minlength=count))[:-1])
    return [tuple(array[part] for array in batch) for part in parts]


def route(batches: Iterable[Batch], cuts: np.ndarray, comm: Comm) -> Iterator[Batch]:
    """Send each item to the rank r with ``cuts[r] <= batch[0] < cuts[r + 1]``; yield what arrives."""

    def messages() -> Iterator[list[Batch]]:
        for whole in batches:
            for start in range(0, len(whole[0]), _MESSAGE // 4):
                yield by_owner([array[start : start + _MESSAGE // 4] for array in whole], cuts)

    return iter(batches) if comm.size == 1 else _rounds(messages(), comm)


def owner_of(name: str, comm: Comm) -> int:
    """Return the rank that is responsible for a name, chosen by the name's hash. Not collective."""
    return zlib.crc32(name.encode(errors="surrogatepass")) % comm.size if comm.size > 1 else 0


def to_owners(items: Iterable[tuple[Any, Any]], comm: Comm) -> list[tuple[Any, Any]]:
    """Send each pair (name, value) to the ``owner_of`` its name, and return what arrives, in rank order."""
    messages: list[list[tuple[Any, Any]]] = [[] for _ in range(comm.size)]
    for item in items:
        messages[owner_of(item[0], comm)].append(item)
    return [item for message in comm.alltoall(messages) for item in message]


def place(pieces: Iterable[tuple[int, np.ndarray]], part: range, out: np.ndarray, comm: Comm) -> np.ndarray:
    """Fill ``out`` with the rows ``part`` of an array scattered over the ranks as (first row, rows)."""
    parts = comm.allgather(part)
    step = max(1, _MESSAGE // max(1, int(np.prod(out.shape[1:]))))

    def messages() -> Iterator[list[Any]]:
        for first, rows in pieces:
            for start in range(first, first + len(rows), step):
                stop = min(start + step, first + len(rows))
                spans = [(max(start, wanted.start), min(stop, wanted.stop)) for wanted in parts]
                yield [(a, rows[a - first : b - first]) if a < b else None for a, b in spans]

    for first, rows in _rounds(messages(), comm):
        out[first - part.start : first - part.start + len(rows)] = rows
    return out


def resplit(local: np.ndarray, part: range, comm: Comm) -> np.ndarray:
    """Redistribute an array that the ranks hold in rank order, and return its rows ``part``."""
    first, _ = start_of(len(local), comm)
    if not comm.sum(int(part != range(first, first + len(local)))):
        return local
    return place([(first, local)], part, np.empty((len(part), *local.shape[1:]), local.dtype), comm)


def in_file_order(
    pieces: list[tuple[int, np.ndarray]], comm: Comm
) -> tuple[list[tuple[int, np.ndarray]], int]:
    """Turn pieces (place in the file, rows) into (first row, rows), and also return the total row count."""
    first, total = {}, 0
    for where, count in sorted(
        p for found in comm.allgather([(w, len(r)) for w, r in pieces]) for p in found
    ):
        first[where] = total
        total += count
    return [(first[where], rows) for where, rows in pieces], total


def scatter(places: np.ndarray, rows: np.ndarray, count: int, comm: Comm) -> np.ndarray:
    """Send ``rows`` to their global ``places`` in a distributed array, and return this rank's part of it.

    That part has ``count`` rows.
    """
    cuts = np.cumsum([0, *comm.allgather(count)])
    out = np.empty((count, *rows.shape[1:]), rows.dtype)
    for at, some in route([(places, rows)], cuts, comm):
        out[at - cuts[comm.rank]] = some
    return out
