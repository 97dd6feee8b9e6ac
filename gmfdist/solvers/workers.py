"""Workers that run concurrently, each with its own M: groups of ranks, or the threads of one process."""

from __future__ import annotations

import threading
import weakref
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from functools import cache
from queue import SimpleQueue
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from gmfdist.backends.protocols import Block
from gmfdist.errors import GmfdistError, SolverError
from gmfdist.operators.operator import Operator
from gmfdist.parallel import assembly
from gmfdist.parallel.columns import fences
from gmfdist.parallel.groups import Groups
from gmfdist.parallel.launched import launched_as
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.solvers.shifts import ShiftedSystems

Opener = Callable[[Operator], ShiftedSystems]


class Assignment(NamedTuple):
    """One piece of work for one worker."""

    work: Callable[..., Any]
    """The function to call with the worker's shifted systems.

    If there is an ``x``, the function takes that too, and returns a block of vectors like those. It may
    return a pair instead, of such a block and a ``note``.
    """
    x: Block | None = None


class Done(NamedTuple):
    """The outcome of an assignment: its value or its error, its operation counts, and the solver's flags."""

    value: Any = None
    error: GmfdistError | None = None
    counts: Counter[str] = Counter()  # noqa: RUF012  (it is never changed)
    stable: bool = True
    reached: bool = True
    note: Any = None


class Workers(Protocol):
    """A set of workers, each with its own ``ShiftedSystems``."""

    def run(self, jobs: Mapping[int, Assignment]) -> dict[int, Done]:
        """Run one assignment on each of some workers. A failure is returned, and not raised. Collective."""

    def close(self) -> None: ...


def _do(systems: ShiftedSystems, work: Callable[..., Any], x: Block | None) -> Done:
    before = systems.M.T.counts.copy()
    try:
        value = work(systems) if x is None else work(systems, x)
    except GmfdistError as error:
        return Done(error=error.with_traceback(None))
    except MemoryError:
        if systems.M.comm.size > 1:  # The group's other ranks would wait for this one.
            raise
        return Done(error=SolverError("the factorization ran out of memory: give a smaller --memory"))
    value, note = value if x is not None and isinstance(value, tuple) else (value, None)
    return Done(value, None, systems.M.T.counts - before, systems.stable, systems.reached, note)


class RankWorkers:
    """``Workers`` that are groups of ranks, each with a copy of M.

    What all ranks have already assembled of M together is copied, and not formed again.
    """

    def __init__(self, M: Operator, count: int, opener: Opener, dense: bool) -> None:
        self._groups, self._part = Groups(M.comm, count), M.space.part
        self._fences = fences(M.comm, self._part)
        self._systems = opener(M.copied(self._copy, dense))

    def _copy(self, matrix: RowBlock) -> RowBlock:
        """Give every group a copy of the matrix, and return this rank's rows of its group's copy."""
        groups, rows = self._groups, matrix.shape[0]
        pieces = groups.hand_out(dict.fromkeys(range(len(groups.members)), matrix.local), matrix.rows, rows)
        local = assembly.stacked(pieces) if sp.issparse(matrix.local) else np.vstack(pieces)
        return RowBlock(local, matrix.shape, groups.inner.share(rows).start, groups.inner)

    def run(self, jobs: Mapping[int, Assignment]) -> dict[int, Done]:
        groups, x, done = self._groups, None, Done()
        if blocks := {worker: job.x.T for worker, job in jobs.items() if job.x is not None}:
            pieces = groups.hand_out(blocks, self._part, int(self._fences[-1]))
            x = np.ascontiguousarray(np.hstack([piece.T for piece in pieces])) if pieces else None
        if groups.own in jobs:
            done = _do(self._systems, jobs[groups.own].work, x)
        note, block = (done, None) if x is None else (done._replace(value=None), done.value)
        found = groups.hand_back(note, block, self._fences)
        return {
            i: each if w is None else each._replace(value=w) for i, (each, w) in enumerate(found) if i in jobs
        }

    def close(self) -> None:
        self._systems.close()
        self._systems.M.close()
        self._systems.M.T.close()
        self._groups.close()


def _serve(systems: ShiftedSystems, inbox: SimpleQueue[Any]) -> None:
    """Run the assignments from the inbox until None arrives, and then close the systems."""
    while (order := inbox.get()) is not None:
        try:
            order[0].set_result(_do(systems, *order[1]))
        except BaseException as error:
            order[0].set_exception(error)
        del order  # It must not keep the workers alive.
    systems.close()


class _Thread:
    """The thread of one worker.

    It lives as long as the worker, since SciPy frees a SuperLU factor only on the thread that made it.
    """

    def __init__(self, systems: ShiftedSystems) -> None:
        self._systems = systems
        self._start()

    def _start(self) -> None:
        self._inbox: SimpleQueue[Any] = SimpleQueue()
        self._thread = threading.Thread(target=_serve, args=(self._systems, self._inbox), daemon=True)
        self._thread.start()
        weakref.finalize(self, self._inbox.put, None).atexit = False

    def submit(self, job: Assignment) -> Future[Done]:
        if not self._thread.is_alive():  # in a forked process
            self._start()
        self._inbox.put((future := Future[Done](), job))
        return future

    def close(self) -> None:
        self._inbox.put(None)
        self._thread.join()


class ThreadWorkers:
    """``Workers`` that are threads of this process. They share the entries of M."""

    def __init__(self, M: Operator, count: int, opener: Opener) -> None:
        self._threads = [_Thread(opener(M.for_a_thread())) for _ in range(count)]

    def run(self, jobs: Mapping[int, Assignment]) -> dict[int, Done]:
        futures = {worker: self._threads[worker].submit(job) for worker, job in jobs.items()}
        return {worker: future.result() for worker, future in futures.items()}

    def close(self) -> None:
        for thread in self._threads:
            thread.close()


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def allowed_threads() -> int:
    """Return how many threads may run as workers: as many as BLAS may use, or 1 on a rank of an MPI job.

    So whatever limits the threads of BLAS limits the workers too.
    """
    return min((pool["num_threads"] for pool in _blas().info()), default=1) if launched_as()[1] == 1 else 1
