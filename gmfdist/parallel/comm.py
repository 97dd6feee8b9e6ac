"""The few collective operations gmfdist needs, on one process or over an MPI communicator.

Importing this module does not start MPI.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from gmfdist.errors import GmfdistError, InputError, SolverError
from gmfdist.parallel import messages

T = TypeVar("T")


def even_share(length: int, parts: int, index: int) -> range:
    """Return part ``index`` of ``range(length)``, split into ``parts`` as PETSc would split it."""
    base, extra = divmod(length, parts)
    start = index * base + min(index, extra)
    return range(start, start + base + (index < extra))


def _as_ours(failure: OSError | GmfdistError) -> GmfdistError:
    if isinstance(failure, GmfdistError):
        return failure
    where = f"{failure.filename}: " if failure.filename else ""
    return InputError(f"{where}{failure.strerror or failure}")


class Comm:
    """A group of ranks: an mpi4py communicator, or this process alone. Every method is collective.

    A rank's own item in a result may share memory with the argument, as it does on one process.
    """

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.rank: int = 0 if mpi is None else mpi.Get_rank()
        self.size: int = 1 if mpi is None else mpi.Get_size()

    def sum(self, local: Any) -> Any:
        """Return the elementwise sum of a number or an array over the ranks, in one reduction."""
        if self.size == 1:
            return local
        part = np.asarray(local, order="C")
        total = np.empty_like(part)
        messages.add_up(self.mpi, part.reshape(-1), total.reshape(-1))
        return total[()]

    def max(self, local: Any) -> Any:
        """Return the elementwise maximum of a few real numbers over the ranks, or NaN where any has NaN.

        On several ranks the result is always floating point.
        """
        return local if self.size == 1 else messages.greatest(self.mpi, np.asarray(local, float))[()]

    def allgather(self, item: T) -> list[T]:
        """Return every rank's item, in rank order."""
        return [item] if self.size == 1 else messages.allgather(self.mpi, item)

    def broadcast(self, item: T, root: int = 0) -> T:
        return item if self.size == 1 else messages.broadcast(self.mpi, item, root)

    def alltoall(self, items: list[T]) -> list[T]:
        """Send ``items[r]`` to rank r; return what each rank sent here."""
        return items if self.size == 1 else messages.alltoall(self.mpi, items)

    def exchange(self, sent: Sequence[messages.Mail], received: Sequence[messages.Mail]) -> None:
        """Send arrays to some other ranks, and fill contiguous arrays with what some send here.

        Each item is a rank and an array. Between two ranks, the arrays arrive in the order of sending.
        """
        if sent or received:
            messages.exchange(self.mpi, sent, received)

    def funnel(self, pieces: Iterable[bytes | np.ndarray]) -> Iterator[memoryview]:
        """Yield on rank 0 the bytes of all ranks in rank order, piece by piece, and nothing elsewhere.

        Nothing is sent until the iterator runs, and every rank must run it to its end.
        """
        buffers = [
            memoryview(piece if isinstance(piece, bytes) else piece.ravel().view(np.uint8).data)
            for piece in pieces
        ]
        return iter(buffers) if self.size == 1 else messages.funnel(self.mpi, buffers)

    def barrier(self) -> None:
        if self.size > 1:
            self.mpi.Barrier()

    def share(self, length: int) -> range:
        """Return this rank's even share of ``range(length)``. Not collective."""
        return even_share(length, self.size, self.rank)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run rank-local work; if it fails on any rank, raise the lowest such rank's error on all.

        The body must leave no rank waiting when it fails. An ``OSError`` becomes an ``InputError``.
        """
        failure: GmfdistError | None = None
        try:
            yield
        except (GmfdistError, OSError) as error:
            failure = _as_ours(error)
        for rank, found in enumerate(self.allgather(failure)):
            if found is not None:
                raise failure if rank == self.rank and failure is not None else found

    def once(self, compute: Callable[..., T], *arguments: Any) -> T:
        """Compute on rank 0 and share the result, so that rounding cannot send the ranks different ways."""
        if self.size == 1:
            return compute(*arguments)
        result: Any = None
        failure: GmfdistError | None = None
        if self.rank == 0:
            try:
                result = compute(*arguments)
            except (GmfdistError, OSError) as error:
                failure = _as_ours(error)
            except (MemoryError, np.linalg.LinAlgError) as error:
                failure = SolverError(f"the small dense problem failed: {error!r}")
        result, found = self.broadcast((result, failure))
        if found is not None:
            raise failure or found
        return result


def start_of(count: int, comm: Comm) -> tuple[int, int]:
    """Return the sum of ``count`` over the lower ranks, and its sum over all ranks."""
    counts = comm.allgather(int(count))
    return sum(counts[: comm.rank]), sum(counts)


SERIAL = Comm()
