"""Python objects and bytes of any size over an mpi4py communicator, in messages of bounded size.

MPI counts in 32-bit integers, so mpi4py's pickling collectives fail at 2 GiB, and each is two collectives:
the sizes, and then the bytes. Here a small object travels whole in a *slot* of fixed size, in one collective.
Of a large one the slot has the sizes of its parts, which follow in rounds, straight from the sender's arrays
into the receiver's. Every function that takes ``mpi`` is collective.
"""

from __future__ import annotations

import pickle
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

MOST_BYTES = 1 << 24
"""The most bytes in one message: enough to hide any network's latency, and small beside a rank's memory."""
_TAG = 7919  # Any would do: PETSc takes its own from the top of the range downwards.
Mail = tuple[int, np.ndarray]
"""A rank, and a flat array that goes to it or comes from it."""

# These are the sizes of the slots in bytes. A broadcast's slot holds a decision, and is still sent without a
# handshake. The other collectives have one of the smaller slots for each rank.
_BROADCAST_SLOT, _SLOT = 4000, 256
_FEW_PARTS = 16
"""The most parts whose sizes a slot lists. Any further arrays of an object are copied into its pickle."""
_LARGE_PART = 1 << 14
"""An array of fewer bytes is copied into the pickle, since that costs less than a message."""


class _Parcel:
    """A pickle, and the contiguous arrays that it refers to."""

    def __init__(self, parts: Sequence[Any], to_follow: bool) -> None:
        self.parts, self.to_follow = parts, to_follow

    @classmethod
    def pack(cls, item: Any, slot: np.ndarray) -> _Parcel:
        """Pickle an item, and write its announcement into ``slot``.

        If the item fits, the slot gets its length and the item itself. Otherwise the slot gets minus the
        number of parts, and then their sizes.
        """
        arrays: list[memoryview] = []

        def copied(array: pickle.PickleBuffer) -> bool:
            if apart := array.raw().nbytes >= _LARGE_PART and len(arrays) + 1 < _FEW_PARTS:
                arrays.append(array.raw())
            return not apart

        parts: list[Any] = [pickle.dumps(item, 5, buffer_callback=copied), *arrays]
        words, size = slot.view(np.int64), len(parts[0])
        if to_follow := bool(arrays) or size > len(slot) - words.itemsize:
            words[: len(parts) + 1] = -len(parts), *map(len, parts)
        else:
            words[0], slot[words.itemsize : words.itemsize + size] = size, np.frombuffer(parts[0], np.uint8)
        return cls(parts, to_follow)

    @classmethod
    def announced_by(cls, slot: np.ndarray) -> _Parcel:
        """Return the parcel that a slot holds, or one with empty buffers for the parts that are to follow."""
        words = slot.view(np.int64)
        if (size := int(words[0])) > 0:
            return cls([slot[words.itemsize : words.itemsize + size]], False)
        return cls([np.empty(each, np.uint8) for each in words[1 : 1 - size]], True)

    def rounds(self) -> Iterator[memoryview]:
        """Yield the pieces that must travel after the slot, one for each message."""
        return _cut(self.parts if self.to_follow else ())

    def unpack(self) -> Any:
        return pickle.loads(self.parts[0], buffers=self.parts[1:])


def _cut(buffers: Iterable[Any]) -> Iterator[memoryview]:
    for buffer in buffers:
        view = memoryview(buffer)
        for at in range(0, len(view), MOST_BYTES):
            yield view[at : at + MOST_BYTES]


def broadcast(mpi: Any, item: Any, root: int) -> Any:
    slot = np.zeros(_BROADCAST_SLOT, np.uint8)
    own = _Parcel.pack(item, slot) if mpi.rank == root else None
    mpi.Bcast(slot, root)
    parcel = own or _Parcel.announced_by(slot)
    for piece in parcel.rounds():
        mpi.Bcast(piece, root)
    return parcel.unpack()


def _exchange(mpi: Any, sent: Sequence[_Parcel], slots: np.ndarray, own: Any) -> list[Any]:
    """Send and receive the parts that follow the ``slots``, and return the items in rank order.

    This rank's ``own`` item is not copied.
    """
    rank, size = mpi.rank, mpi.size
    received = [_Parcel.announced_by(slot) for slot in np.roll(slots, -rank, axis=0)[1:]]
    requests = []
    for distance, parcel in enumerate(received, 1):
        source, to = (rank + distance) % size, (rank - distance) % size
        requests += [mpi.Irecv(piece, source, _TAG) for piece in parcel.rounds()]
        requests += [mpi.Isend(piece, to, _TAG) for piece in sent[to].rounds()]
    for request in requests:
        request.Wait()
    items = [own, *(parcel.unpack() for parcel in received)]
    return items[size - rank :] + items[: size - rank]


def allgather(mpi: Any, item: Any) -> list[Any]:
    slot, slots = np.zeros(_SLOT, np.uint8), np.empty((mpi.size, _SLOT), np.uint8)
    parcel = _Parcel.pack(item, slot)
    mpi.Allgather(slot, slots)
    return _exchange(mpi, [parcel] * mpi.size, slots, item)


def alltoall(mpi: Any, items: Sequence[Any]) -> list[Any]:
    outgoing, slots = np.zeros((2, mpi.size, _SLOT), np.uint8)
    sent = [_Parcel.pack(None if to == mpi.rank else item, outgoing[to]) for to, item in enumerate(items)]
    mpi.Alltoall(outgoing, slots)
    return _exchange(mpi, sent, slots, items[mpi.rank])


def exchange(mpi: Any, sent: Sequence[Mail], received: Sequence[Mail]) -> None:
    """Send and receive arrays whose sizes both ranks know, as ``Comm.exchange`` describes."""
    outgoing = [(rank, np.ascontiguousarray(array)) for rank, array in sent]
    requests = [
        start(piece, rank, _TAG)
        for start, mail in ((mpi.Irecv, received), (mpi.Isend, outgoing))
        for rank, array in mail
        for piece in _cut([array.view(np.uint8)])
    ]
    for request in requests:
        request.Wait()


def greatest(mpi: Any, local: np.ndarray) -> np.ndarray:
    """Return the elementwise maximum of a few floats over the ranks.

    MPI does not say what becomes of NaN, so NaN travels as a flag.
    """
    MPI, lost = sys.modules["mpi4py.MPI"], np.isnan(local)  # Whoever has a communicator has imported it.
    both = np.array([np.where(lost, -np.inf, local), lost], float)
    mpi.Allreduce(MPI.IN_PLACE, both, MPI.MAX)
    return np.where(both[1], np.nan, both[0])


def add_up(mpi: Any, local: np.ndarray, total: np.ndarray) -> None:
    """Sum flat arrays over the ranks."""
    step = MOST_BYTES // total.itemsize
    for at in range(0, len(total), step):
        mpi.Allreduce(local[at : at + step], total[at : at + step])


def funnel(mpi: Any, buffers: Sequence[memoryview]) -> Iterator[memoryview]:
    """Yield the buffers of all ranks on rank 0, as ``Comm.funnel`` describes."""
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
