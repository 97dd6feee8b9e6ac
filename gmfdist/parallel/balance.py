"""Splitting rows, or columns, into consecutive parts with about equally many entries. All is collective."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import replace

import numpy as np

from gmfdist.parallel import assembly
from gmfdist.parallel.comm import Comm
from gmfdist.parallel.rowblock import RowBlock

# These only tune speed.
_CANDIDATES = 32  # A cut is chosen from so many places for each rank.
_LINES_SHARE = 0.1  # The rows themselves weigh at most this share of their entries. Each costs vector work.
_WORTH_MOVING = 1.1  # A split is changed if its largest part weighs this many times the best split's.
_COPIES = 3  # Moving rows takes memory for so many copies of them.


def _filled(before: list[float], most: float, parts: int) -> list[int]:
    """Return the cuts that fill each part in turn up to the weight ``most``."""
    cuts = [0]
    for _ in range(parts):
        cuts.append(bisect_right(before, before[cuts[-1]] + most, cuts[-1]) - 1)
    return cuts


def best_cuts(before: np.ndarray, parts: int) -> np.ndarray:
    """Choose among places to cut, so that the heaviest part is as light as can be. This is not collective.

    ``before`` is the weight before each place, and includes the start and the end. Return the numbers of
    the ``parts`` + 1 places.
    """
    weights, low, high = before.tolist(), float(before[-1]) / parts, float(before[-1])
    while high - low > low / _CANDIDATES**2:
        middle = (low + high) / 2
        low, high = (
            (low, middle) if _filled(weights, middle, parts)[-1] == len(before) - 1 else (middle, high)
        )
    return np.array([*_filled(weights, high, parts)[:-1], len(before) - 1])


def line_weight(entries: float, lines: int) -> float:
    """Return the weight of a row's vector work, in units of one entry. This is not collective."""
    return min(_LINES_SHARE * entries / lines, 1.0) if entries else 1.0


def balanced_part(comm: Comm, lengths: np.ndarray, gain: float = 0.0) -> range:
    """Return this rank's lines in the best split, given the ``lengths`` of those that it has now.

    The lines are rows or columns. The present split stays unless its largest part is over ``gain`` times the
    best one's.
    """
    if comm.size == 1:
        return range(len(lengths))
    totals = np.array(comm.allgather((len(lengths), int(lengths.sum()))))
    (lines, entries), (first, earlier) = totals.sum(axis=0).tolist(), totals[: comm.rank].sum(axis=0).tolist()
    each = line_weight(entries, lines)
    after = (
        earlier + np.cumsum(lengths, dtype=np.int64) + each * np.arange(first + 1, first + len(lengths) + 1)
    )
    start, step = earlier + each * first, (entries + each * lines) / (_CANDIDATES * comm.size)
    marks = step * np.arange(np.ceil(start / step), after[-1] / step if len(after) else 0)
    at = np.searchsorted(after, marks)
    at = np.unique(np.concatenate([at - 1, at, [len(after) - 1]]))  # both sides of the line at each mark
    at = at[(at >= 0) & (at < len(after))]
    gathered = comm.alltoall([(first + at + 1, after[at]), *[None] * (comm.size - 1)])

    def choose() -> list[int] | None:
        places, before = (np.concatenate([[0], *parts]) for parts in zip(*gathered, strict=True))
        cuts = best_cuts(before, comm.size)
        worth_it = (totals @ [each, 1]).max() > gain * np.diff(before[cuts]).max()
        return places[cuts].tolist() if worth_it else None

    cuts = comm.once(choose)
    return range(first, first + len(lengths)) if cuts is None else range(*cuts[comm.rank : comm.rank + 2])


def balanced(A: RowBlock, column_lengths: np.ndarray, budget: float, hermitian: bool) -> RowBlock:
    """Return a sparse A with its rows and its columns split by entries, where that gains enough.

    Rows move only if their copies fit in the memory ``budget``. A ``hermitian`` A keeps one split for both.
    """
    comm, local = A.comm, A.local
    rows = balanced_part(comm, np.diff(local.indptr), _WORTH_MOVING)
    moving, size = comm.max([rows != A.rows, local.data.nbytes + local.indices.nbytes])
    if moving and _COPIES * size <= budget:
        local = assembly.deliver(comm, local, np.arange(A.rows.start, A.rows.stop), rows)
        A = replace(A, local=local, first_row=rows.start)
    return replace(A, column_part=A.rows if hermitian else balanced_part(comm, column_lengths, _WORTH_MOVING))
