"""Python objects and bytes of any size over an mpi4py communicator, in messages of bounded size.

MPI counts in 32-bit integers, so mpi4py's pickling collectives fail at 2 GiB. Here they carry only an
*envelope*: a small object whole, and of a large one the sizes of its parts. The parts follow in rounds,
straight from the sender's arrays into the receiver's. Every function that takes ``mpi`` is collective.
"""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

MOST_BYTES = 1 << 24
"""In one message: enough to hide any network's latency, and small beside a rank's memory."""
_TAG = 7919  # Any would do: PETSc takes its own from the top of the range downwards.


class _Parcel:
    """A pickle, and the contiguous arrays that it refers to."""

    def __init__(self, parts: Sequence[Any], to_follow: bool) -> None:
        self.parts, self.to_follow = parts, to_follow

    @classmethod
    def pack(cls, item: Any, room: int) -> _Parcel:
        """An item of up to ``room`` bytes travels in its envelope."""
        arrays: list[pickle.PickleBuffer] = []
        parts = [pickle.dumps(item, 5, buffer_callback=arrays.append), *(array.raw() for array in arrays)]
        return cls(parts, sum(map(len, parts)) > room)

    @property
    def envelope(self) -> list[Any]:
        return [len(part) if self.to_follow else bytearray(part) for part in self.parts]

    @classmethod
    def announced_by(cls, envelope: list[Any]) -> _Parcel:
        to_follow = isinstance(envelope[0], int)
        return cls([np.empty(size, np.uint8) for size in envelope] if to_follow else envelope, to_follow)

    def rounds(self) -> Iterator[memoryview]:
        return _cut(self.parts if self.to_follow else ())

    def unpack(self) -> Any:
        return pickle.loads(self.parts[0], buffers=self.parts[1:])


def _cut(buffers: Iterable[Any]) -> Iterator[memoryview]:
    for buffer in buffers:
        view = memoryview(buffer)
        for at in range(0, len(view), MOST_BYTES):
            yield view[at : at + MOST_BYTES]


def _spread(mpi: Any, envelope: list[Any], own: _Parcel, root: int) -> Any:
    parcel = own if mpi.rank == root else _Parcel.announced_by(envelope)
    for piece in parcel.rounds():
        mpi.Bcast(piece, root)
    return parcel.unpack()


def broadcast(mpi: Any, item: Any, root: int) -> Any:
    own = _Parcel.pack(item if mpi.rank == root else None, MOST_BYTES)
    return _spread(mpi, mpi.bcast(own.envelope, root), own, root)


def allgather(mpi: Any, item: Any) -> list[Any]:
    own = _Parcel.pack(item, MOST_BYTES // mpi.size)
    return [_spread(mpi, envelope, own, root) for root, envelope in enumerate(mpi.allgather(own.envelope))]


def alltoall(mpi: Any, items: Sequence[Any]) -> list[Any]:
    """A rank's item for itself is passed through, not copied."""
    rank, size = mpi.rank, mpi.size
    sent = [_Parcel.pack(None if to == rank else item, MOST_BYTES // size) for to, item in enumerate(items)]
    received = list(map(_Parcel.announced_by, mpi.alltoall([parcel.envelope for parcel in sent])))
    for distance in range(1, size):
        to, source = (rank + distance) % size, (rank - distance) % size
        for outgoing, incoming in zip_longest(sent[to].rounds(), received[source].rounds()):
            sending = None if outgoing is None else mpi.Isend(outgoing, to, _TAG)
            if incoming is not None:
                mpi.Recv(incoming, source, _TAG)
            if sending is not None:
                sending.Wait()
    return [items[rank] if source == rank else parcel.unpack() for source, parcel in enumerate(received)]


def add_up(mpi: Any, local: np.ndarray, total: np.ndarray) -> None:
    """Sum flat arrays over the ranks."""
    step = MOST_BYTES // total.itemsize
    for at in range(0, len(total), step):
        mpi.Allreduce(local[at : at + step], total[at : at + step])


def funnel(mpi: Any, buffers: Sequence[memoryview]) -> Iterator[memoryview]:
    """See ``Comm.funnel``."""
    pieces = list(_cut(buffers))
    sizes = mpi.gather([len(piece) for piece in pieces])
    if mpi.rank:
        for piece in pieces:
            mpi.Ssend(piece, 0, _TAG)  # Synchronous, or the pieces of all ranks could pile up on rank 0.
        return
    yield from pieces
    for source in range(1, mpi.size):
        for size in sizes[source]:
            piece = np.empty(size, np.uint8).data
            mpi.Recv(piece, source, _TAG)
            yield piece
