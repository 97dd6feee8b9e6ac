"""Putting a vector's entries in the order of the matrix's ids, which no rank holds whole. Collective."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from gmfdist.io.exchange import scatter, to_owners
from gmfdist.io.lookalikes import folded
from gmfdist.io.text.cells import defused
from gmfdist.io.text.numbers import REAL
from gmfdist.parallel import Comm
from gmfdist.parallel.comm import start_of

_LONGEST_ID = 20  # digits of a 64-bit integer


class Mismatch(NamedTuple):
    """The number of ids that have one kind of fault, and the first of those ids."""

    number: int
    first: Any

    def __bool__(self) -> bool:
        return self.number > 0

    def __str__(self) -> str:
        return repr(self.first) + f" (and {self.number - 1:,} more)" * (self.number > 1)


class Comparison(NamedTuple):
    """The differences between a vector's ids and a matrix's, and the number of ids that they share."""

    shared: int
    unknown: Mismatch
    missing: Mismatch
    repeated: Mismatch
    ambiguous: Mismatch
    """Ids that the matrix has more than once."""

    @property
    def fault(self) -> str:
        """The reason why the vector cannot be matched to the matrix, or "" if it can."""
        unknown, missing = str(self.unknown.first), str(self.missing.first)
        alike = unknown != missing and folded(unknown) == folded(missing)
        faults = (
            f"it has an entry for {self.unknown}, which the matrix does not have" * bool(self.unknown),
            f"it has several entries for {self.repeated}" * bool(self.repeated),
            f"it has no entry for {self.missing}" * bool(self.missing),
            f"the matrix has {self.ambiguous} more than once" * bool(self.ambiguous),
            f"{unknown!a} and {missing!a} differ only in their Unicode form or their spaces" * alike,
        )
        return "; ".join(filter(None, faults))


def _as_integer(cell: str) -> str:
    """Return the plain spelling of a whole number, so that 007, 7.0 and 7e0 are all node 7.

    Any other cell is returned unchanged.
    """
    if REAL.fullmatch(cell):
        with suppress(ArithmeticError):
            if (value := Decimal(cell)).adjusted() < _LONGEST_ID and value == int(value):
                return str(int(value))
    return cell


def _keys(ids: Iterable[str], labels: np.ndarray) -> tuple[list[str], list[str]]:
    """Return the file's ids and the matrix's labels as texts that are equal if they name the same node."""
    if labels.dtype.kind in "iu":
        plain = re.compile(r"0|-?[1-9][0-9]*").fullmatch
        return [cell if plain(cell) else _as_integer(cell) for cell in ids], list(map(str, labels.tolist()))
    return [defused(cell) for cell in ids], [defused(str(label)) for label in labels.tolist()]


def count_known(ids: Sequence[str], labels: np.ndarray, comm: Comm) -> int:
    """Return how many of a few ids, which are the same on every rank, are among the matrix's labels."""
    own, wanted = _keys(ids, labels)
    return int(comm.sum(len(set(own).intersection(wanted))))


def _mismatch(found: list[tuple[Any, int]], comm: Comm) -> Mismatch:
    """Combine the faulty (id, place) pairs of all ranks into their number and the earliest id."""
    every = comm.allgather((len(found), found[:1]))
    first = min((item for _, some in every for item in some), key=lambda item: item[1], default=(None, 0))
    return Mismatch(sum(number for number, _ in every), first[0])


def compare(own: Sequence[Any], wanted: Sequence[Any], comm: Comm) -> tuple[Comparison, np.ndarray]:
    """Compare a vector's keys, ``own``, with the matrix's keys, ``wanted``.

    Return their differences, and this rank's share of the pairs (place in the vector, place in the matrix).
    Each rank gives a share of both lists, in order. On several ranks, the keys must be texts.
    """
    theirs, ours = (to_owners(zip(keys, count(start_of(len(keys), comm)[0])), comm) for keys in (own, wanted))
    source, target = dict(reversed(theirs)), dict(reversed(ours))
    pairs = np.array([(at, target[key]) for key, at in source.items() if key in target], np.int64)
    faults = (
        [item for item in theirs if item[0] not in target],
        [item for item in ours if item[0] not in source],
        [(key, at) for key, at in theirs if source[key] != at],
        [(key, at) for key, at in ours if target[key] != at],
    )
    return Comparison(comm.sum(len(pairs)), *(_mismatch(some, comm) for some in faults)), pairs.reshape(-1, 2)


def _differing_keys(ids: np.ndarray, labels: np.ndarray, comm: Comm) -> tuple[list[str], list[str]] | None:
    """Return the keys of the ids and of the labels, or None if they name the same nodes in the same order."""
    own, wanted = list(map(str, ids.tolist())), list(map(str, labels.tolist()))
    if comm.sum(int(own != wanted)):
        own, wanted = _keys(own, labels)
    return (own, wanted) if comm.sum(int(own != wanted)) else None


def in_another_order(own: np.ndarray, labels: np.ndarray, comm: Comm) -> bool:
    """Return whether ``own`` and ``labels`` hold the same ids in different orders."""
    if not comm.sum(int(not np.array_equal(own, labels))):
        return False
    keys = _differing_keys(own, labels, comm)
    return keys is not None and not compare(*keys, comm)[0].fault


def matched(ids: np.ndarray, values: np.ndarray, labels: np.ndarray, comm: Comm) -> np.ndarray | Comparison:
    """Return the rows of ``values`` for this rank's ``labels``, where ``ids`` names the rows as given.

    If the ids cannot be matched, return the ``Comparison`` that says why.
    """
    if (keys := _differing_keys(ids, labels, comm)) is None:
        return values
    own, wanted = keys
    comparison, pairs = compare(own, wanted, comm)
    if comparison.fault:
        return comparison
    return scatter(scatter(pairs[:, 0], pairs[:, 1], len(own), comm), values, len(wanted), comm)
